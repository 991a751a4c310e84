//! What `plan` and `measure` share: the flags of a sweep, and the files that it writes.

use std::io::Write;
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};

use anyhow::Result;
use mupir_client::internal::Output;
use mupir_core::{Fraction, Memory, Scheme};
use mupir_lab::internal::{Chart, Frame, MAGIC, Sizes};
use mupir_lab::{Sample, Sweep};

use crate::flags::{self, COLLUDE_HELP, MEMORY_HELP, SCHEME_HELP, SPARE_HELP, scheme_or_baseline};
use crate::process::Usage;
use crate::show;
use crate::site::ArrayFlag;
use crate::sweep_report::to_csv;

/// The width and the height that a plot may have.
const PLOT_PIXELS: RangeInclusive<u32> = 200..=10_000;
/// How a CSV file starts, so that a later one may replace it.
const CSV_MAGIC: &[u8] = b"scheme,memory,load,";
/// Names that promise another format than SVG.
const OTHER_FORMATS: [&str; 11] =
    ["png", "pdf", "eps", "ps", "jpg", "jpeg", "gif", "webp", "tif", "tiff", "bmp"];
/// No setting has more values than there can be users.
const MOST_VALUES: u32 = mupir_core::limits::USERS as u32;

/// The values of one setting, as in `2,4,8`, `2..10` or `10..200:10`.
#[derive(Clone)]
pub(crate) struct Counts(pub(crate) Vec<u32>);

/// Memories, as in `10%,25%`.
#[derive(Clone)]
struct Memories(Vec<Memory>);

#[derive(clap::Args)]
pub(crate) struct SweepFlags {
    /// Users of the site; to sweep, list them as in 2,4,8 or 2..10 or 10..200:10
    #[arg(long, value_name = "KU", value_parser = counts)]
    users: Option<Counts>,
    /// Independently run databases, or a list
    #[arg(long, value_name = "N", value_parser = counts)]
    databases: Option<Counts>,
    /// How many users ask, while the rest are skipped, or a list [default: all]
    #[arg(long, value_name = "P", value_parser = counts)]
    asking: Option<Counts>,
    #[arg(long, value_name = "T", value_parser = counts, help = format!("{COLLUDE_HELP}, or a list [default: 1]"))]
    collude: Option<Counts>,
    #[arg(long, value_name = "S", value_parser = counts, help = format!("{SPARE_HELP}, or a list [default: 0]"))]
    spare: Option<Counts>,
    #[arg(long = "memory", value_name = "M", allow_hyphen_values = true, value_parser = memories)]
    #[arg(help = format!("{MEMORY_HELP}, or a list [default: from 0 to K]"))]
    memories: Vec<Memories>,
    /// Without --memory, cut the range of M into this many steps [default: 6, and Theorem 1's corners]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..))]
    steps: Option<u16>,
    #[arg(long = "scheme", value_name = "S", value_delimiter = ',', value_parser = scheme_or_baseline)]
    #[arg(help = format!("{SCHEME_HELP}, no-privacy, or a list"))]
    schemes: Vec<Scheme>,
    #[command(flatten)]
    array: ArrayFlag,
    /// Write the points as CSV; - is standard output
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Draw the points over the theory's curves, as SVG; - is standard output
    #[arg(long, value_name = "FILE.svg", value_parser = svg_name)]
    plot: Option<PathBuf>,
    /// The title of the plot; an empty one leaves it out
    #[arg(long, value_name = "TEXT", requires = "plot")]
    title: Option<String>,
    /// The size of the plot in pixels, as in 900x500
    #[arg(long, value_name = "WxH", requires = "plot", value_parser = pixels)]
    plot_size: Option<(u32, u32)>,
    /// The range along the plot, as in 0..1.5
    #[arg(long, value_name = "FROM..TO", requires = "plot", value_parser = axis_range)]
    x_range: Option<Range<f64>>,
    /// The range of its loads
    #[arg(long, value_name = "FROM..TO", requires = "plot", value_parser = axis_range)]
    y_range: Option<Range<f64>>,
    /// Replace those files even if mupir did not write them
    #[arg(long)]
    force: bool,
    /// Print one JSON object
    #[arg(long)]
    pub(crate) json: bool,
}

/// The files of a sweep. They are claimed before the work, so that a bad path costs none.
pub(crate) struct Files {
    pub(crate) csv: Option<Sink>,
    pub(crate) plot: Option<Sink>,
    frame: Frame,
    /// Whether one of them takes standard output.
    is_printed: bool,
}

pub(crate) enum Sink {
    File(Output),
    StandardOutput,
}

impl SweepFlags {
    /// `users` stands in for a missing --users, unless an array says how many there are.
    pub(crate) fn sweep(&self, users: Option<u32>) -> Result<Sweep> {
        let list =
            |counts: &Option<Counts>| counts.clone().map(|counts| counts.0).unwrap_or_default();
        let mut sweep = Sweep::new(0);
        sweep.array = self.array.read()?;
        let usual = sweep.array.as_ref().map(|array| array.members()).or(users);
        sweep.users = self
            .users
            .clone()
            .map(|counts| counts.0)
            .or(usual.map(|users| vec![users]))
            .ok_or_else(|| Usage("give --users, the number of users of the site".to_owned()))?;
        sweep.databases = list(&self.databases);
        sweep.asking = list(&self.asking);
        sweep.collude = list(&self.collude);
        sweep.spare = list(&self.spare);
        sweep.memories = self.memories.iter().flat_map(|list| list.0.clone()).collect();
        sweep.schemes = self.schemes.clone();
        sweep.steps = self.steps.unwrap_or(sweep.steps);
        sweep.corners = self.steps.is_none();
        Ok(sweep)
    }

    pub(crate) fn files(&self) -> Result<Files> {
        let is_dash = |path: &&PathBuf| *path == Path::new("-");
        let printed = self.csv.iter().chain(&self.plot).filter(is_dash).count();
        if printed + usize::from(self.json) > 1 {
            let text =
                "only one of --json, --csv - and --plot - can have standard output; name a file";
            return Err(Usage(text.to_owned()).into());
        }
        if let Some((csv, plot)) = self.csv.as_ref().zip(self.plot.as_ref())
            && real(csv) == real(plot)
        {
            return Err(Usage(format!(
                "--csv and --plot both name {csv:?}; give each its own file"
            ))
            .into());
        }
        let open = |path: &Option<PathBuf>, magic: &[u8]| -> Result<Option<Sink>> {
            let Some(path) = path else { return Ok(None) };
            Ok(Some(if is_dash(&path) {
                Sink::StandardOutput
            } else {
                Sink::File(Output::replacing(path, self.force, magic)?)
            }))
        };
        Ok(Files {
            csv: open(&self.csv, CSV_MAGIC)?,
            plot: open(&self.plot, MAGIC.as_bytes())?,
            frame: Frame {
                title: self.title.as_deref().map(show::escape),
                size: self.plot_size,
                x: self.x_range.clone(),
                y: self.y_range.clone(),
            },
            is_printed: printed > 0,
        })
    }
}

impl Files {
    pub(crate) fn write_csv(&mut self, samples: &[Sample], sizes: &Sizes) -> Result<()> {
        self.csv.take().map_or(Ok(()), |sink| sink.write(&to_csv(samples, sizes)))
    }

    pub(crate) fn write_plot(&mut self, samples: &[Sample], sizes: &Sizes) -> Result<()> {
        self.plot
            .take()
            .map_or(Ok(()), |sink| sink.write(&Chart::new(samples, sizes).to_svg(&self.frame)?))
    }

    /// Prints a command's result, unless a file has taken its place.
    pub(crate) fn print(&self, text: impl std::fmt::Display) -> Result<()> {
        if self.is_printed { Ok(()) } else { show::print(text) }
    }
}

impl Sink {
    fn write(self, text: &str) -> Result<()> {
        let Self::File(output) = self else {
            return show::output(|out| out.write_all(text.as_bytes()));
        };
        output.file().write_all(text.as_bytes()).map_err(|error| output.failed(error))?;
        Ok(output.commit()?)
    }
}

/// One spelling for all paths to a file, which need not exist yet.
fn real(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or(path.into());
    let resolve =
        |folder: &Path| Some(folder.canonicalize().ok()?.join(path.strip_prefix(folder).ok()?));
    path.ancestors().find_map(resolve).unwrap_or(path.clone())
}

fn counts(text: &str) -> Result<Counts, String> {
    let number = |text: &str| text.trim().parse::<u32>().ok();
    let values = |item: &str| -> Option<Vec<u32>> {
        let (range, step) = item.split_once(':').unwrap_or((item, "1"));
        let (first, last) = range
            .split_once("..=")
            .or(range.split_once(".."))
            .or(range.split_once('-'))
            .unwrap_or((range, range));
        let first = number(first)?;
        let last = number(last)?;
        let step = number(step).filter(|&step| step > 0)?;
        (last.checked_sub(first)? / step < MOST_VALUES)
            .then(|| (first..=last).step_by(step as usize).collect())
    };
    // A thousands mark would pass for two numbers.
    let has_thousands =
        text.split(',').skip(1).any(|item| item.len() == 3 && item.starts_with('0'));
    let lists: Option<Vec<Vec<u32>>> = text.split(',').map(values).collect();
    lists.filter(|_| !has_thousands).map(|lists| Counts(lists.concat())).ok_or_else(|| {
        "write a number with no thousands marks, a list as in 2,4,8, or a rising range as in 2..10 or 10..200:10".to_owned()
    })
}

/// One comma between digits could be a decimal mark, so it is refused unless a unit tells it is not.
fn memories(text: &str) -> Result<Memories, mupir_core::ParseError> {
    let items: Vec<&str> = text.split(',').collect();
    let is_decimal = matches!(items[..], [units, decimals]
        if units.trim().bytes().all(|byte| byte.is_ascii_digit())
            && decimals.starts_with(|c: char| c.is_ascii_digit())
            && !decimals.contains(['/', '.']));
    let items = if is_decimal { vec![text] } else { items };
    items.into_iter().map(str::parse).collect::<Result<_, _>>().map(Memories)
}

fn pixels(text: &str) -> Result<(u32, u32), String> {
    let side = |text: &str| text.trim().parse().ok().filter(|side| PLOT_PIXELS.contains(side));
    let size =
        text.split_once(['x', 'X', '×']).and_then(|(width, height)| side(width).zip(side(height)));
    size.ok_or_else(|| {
        format!(
            "write a width and a height from {} to {}, as in 900x500",
            PLOT_PIXELS.start(),
            PLOT_PIXELS.end()
        )
    })
}

fn axis_range(text: &str) -> Result<Range<f64>, &'static str> {
    let number = |text: &str| {
        text.trim().parse().ok().or(Fraction::parse(text.trim()).map(|exact| exact.to_f64()))
    };
    let range = text
        .split_once("..")
        .or(text.split_once(':'))
        .and_then(|(from, to)| Some(number(from)?..number(to)?));
    let is_usable = |range: &Range<f64>| {
        (1e-6..1e12).contains(&(range.end - range.start)) && range.start.abs() < 1e9
    };
    range.filter(is_usable).ok_or("write a lower and a higher number, as in 0..1.5")
}

fn svg_name(text: &str) -> Result<PathBuf, String> {
    let path = flags::path(text.into());
    let format = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    if !OTHER_FORMATS.contains(&&*format) {
        return Ok(path);
    }
    let format = if ["pdf", "eps", "ps"].contains(&&*format) { &*format } else { "png" };
    let [svg, other] =
        ["svg", format].map(|format| show::quote(path.with_extension(format).display()));
    Err(format!(
        "plots are SVG; give {svg}, and convert it with `rsvg-convert -f {format} -o {other} {svg}`"
    ))
}
