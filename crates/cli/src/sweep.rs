//! What `plan` and `measure` share: the flags of a sweep, and the files that it writes.

use std::ops::{Range, RangeInclusive};
use std::path::PathBuf;

use anyhow::{Result, bail};
use mupir_core::internal::parse_size;
use mupir_core::{Fraction, Memory, ParseError, Queries, Scheme};
use mupir_lab::internal::{Chart, Frame, Quantity};
use mupir_lab::{Sample, Sweep};

use crate::flags::{
    self, COLLUDE_HELP, MEMORY_HELP, QUERIES_HELP, SCHEME_HELP, SPARE_HELP, scheme_or_baseline,
};
use crate::process::Usage;
use crate::show;
use crate::sinks::Sinks;
use crate::site::{ARRAY_HELP, read_array};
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
#[derive(Clone, Default)]
pub(crate) struct CountList(pub(crate) Vec<u32>);

/// Sizes, as in `4KiB,1MiB`.
#[derive(Clone)]
pub(crate) struct SizeList(pub(crate) Vec<u64>);

#[derive(Clone, Copy, clap::ValueEnum)]
enum YAxis {
    /// The load R
    Load,
    /// The bytes that a round sends to the databases
    Upload,
    /// The packets L in a stripe
    #[value(alias = "L")]
    Packets,
}

/// Memories, as in `10%,25%`.
#[derive(Clone)]
struct Memories(Vec<Memory>);

#[derive(clap::Args)]
pub(crate) struct SweepFlags {
    /// Users of the site; to sweep, list them as in 2,4,8 or 2..10 or 10..200:10
    #[arg(long, value_name = "KU", value_parser = counts)]
    users: Option<CountList>,
    /// Independently run databases, or a list
    #[arg(long, value_name = "N", value_parser = counts)]
    databases: Option<CountList>,
    /// How many users ask, while the rest are skipped, or a list [default: all]
    #[arg(long, value_name = "P", value_parser = counts)]
    asking: Option<CountList>,
    #[arg(long, value_name = "T", value_parser = counts, help = format!("{COLLUDE_HELP}, or a list [default: 1]"))]
    collude: Option<CountList>,
    #[arg(long, value_name = "S", value_parser = counts, help = format!("{SPARE_HELP}, or a list [default: 0]"))]
    spare: Option<CountList>,
    #[arg(long = "memory", value_name = "M", allow_hyphen_values = true, value_parser = memories)]
    #[arg(help = format!("{MEMORY_HELP}, or a list [default: from 0 to K]"))]
    memories: Vec<Memories>,
    /// Without --memory, cut the range of M into this many steps [default: 6, and Theorem 1's corners]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..))]
    steps: Option<u16>,
    #[arg(long = "scheme", value_name = "S", value_delimiter = ',', value_parser = scheme_or_baseline)]
    #[arg(help = format!("{SCHEME_HELP}, no-privacy, or a list"))]
    schemes: Vec<Scheme>,
    #[arg(long, value_name = "bits|keys", value_delimiter = ',', help = format!("{QUERIES_HELP}; or a list"))]
    queries: Vec<Queries>,
    #[arg(long = "array", value_name = "FILE", help = format!("{ARRAY_HELP}; repeat it to compare arrays"))]
    arrays: Vec<PathBuf>,
    /// Write the points as CSV; - is standard output
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Draw the points over the theory's curves, as SVG; - is standard output
    #[arg(long, value_name = "FILE.svg", value_parser = svg_name)]
    plot: Option<PathBuf>,
    /// What the plot shows [default: load]
    #[arg(long, value_name = "WHAT", requires = "plot")]
    y_axis: Option<YAxis>,
    /// The title of the plot; an empty one leaves it out
    #[arg(long, value_name = "TEXT", requires = "plot")]
    title: Option<String>,
    /// The size of the plot in pixels, as in 900x500
    #[arg(long, value_name = "WxH", requires = "plot", value_parser = pixels)]
    plot_size: Option<(u32, u32)>,
    /// The range along the plot, as in 0..1.5
    #[arg(long, value_name = "FROM..TO", requires = "plot", value_parser = axis_range)]
    x_range: Option<Range<f64>>,
    /// The range up it
    #[arg(long, value_name = "FROM..TO", requires = "plot", value_parser = axis_range)]
    y_range: Option<Range<f64>>,
    /// Replace those files even if mupir did not write them
    #[arg(long)]
    force: bool,
    /// Print one JSON object
    #[arg(long)]
    pub(crate) json: bool,
}

/// The files of a sweep, and how its plot is drawn.
pub(crate) struct SweepFiles {
    pub(crate) sinks: Sinks,
    quantity: Quantity,
    frame: Frame,
}

impl SweepFlags {
    /// `users` stands in for a missing --users, unless an array says how many there are.
    pub(crate) fn sweep(&self, users: Option<u32>) -> Result<Sweep> {
        let mut sweep = Sweep::new(0);
        for path in &self.arrays {
            sweep.arrays.push(read_array(path)?);
        }
        sweep.users = match (&self.users, &sweep.arrays[..], users) {
            (Some(CountList(users)), ..) => users.clone(),
            (None, [array], _) => vec![array.members()],
            (None, [_, ..], _) => Vec::new(),
            (None, [], Some(users)) => vec![users],
            (None, [], None) => {
                bail!(Usage("give --users, the number of users of the site".to_owned()))
            }
        };
        sweep.databases = self.databases.clone().unwrap_or_default().0;
        sweep.asking = self.asking.clone().unwrap_or_default().0;
        sweep.collude = self.collude.clone().unwrap_or_default().0;
        sweep.spare = self.spare.clone().unwrap_or_default().0;
        sweep.memories = self.memories.iter().flat_map(|list| list.0.clone()).collect();
        sweep.schemes = self.schemes.clone();
        sweep.queries = self.queries.clone();
        sweep.steps = self.steps.unwrap_or(sweep.steps);
        sweep.corners = self.steps.is_none();
        Ok(sweep)
    }

    pub(crate) fn files(&self) -> Result<SweepFiles> {
        let (csv, plot) = (self.csv.as_deref(), self.plot.as_deref());
        Ok(SweepFiles {
            sinks: Sinks::claim(csv, CSV_MAGIC, plot, self.json, self.force)?,
            quantity: match self.y_axis {
                None | Some(YAxis::Load) => Quantity::Load,
                Some(YAxis::Upload) => Quantity::Upload,
                Some(YAxis::Packets) => Quantity::Packets,
            },
            frame: Frame {
                title: self.title.as_deref().map(show::escape),
                size: self.plot_size,
                x: self.x_range.clone(),
                y: self.y_range.clone(),
            },
        })
    }
}

impl SweepFiles {
    pub(crate) fn write_csv(&mut self, samples: &[Sample]) -> Result<()> {
        let Some(sink) = self.sinks.csv.take() else { return Ok(()) };
        sink.write(&to_csv(samples))
    }

    pub(crate) fn write_plot(&mut self, samples: &[Sample]) -> Result<()> {
        let Some(sink) = self.sinks.plot.take() else { return Ok(()) };
        sink.write(&Chart::new(samples, self.quantity).to_svg(&self.frame)?)
    }
}

pub(crate) fn counts(text: &str) -> Result<CountList, &'static str> {
    const ADVICE: &str = "write a number with no thousands marks, a list as in 2,4,8, or a rising range as in 2..10 or 10..200:10";
    let mut counts = Vec::new();
    for (index, item) in text.split(',').enumerate() {
        // A thousands mark would pass for two numbers.
        if index > 0 && item.len() == 3 && item.starts_with('0') {
            return Err(ADVICE);
        }
        counts.extend(count_range(item).ok_or(ADVICE)?);
    }
    Ok(CountList(counts))
}

/// One number, or a range with or without a step.
fn count_range(item: &str) -> Option<Vec<u32>> {
    let (range, step) = item.split_once(':').unwrap_or((item, "1"));
    let (first, last) = range
        .split_once("..=")
        .or(range.split_once(".."))
        .or(range.split_once('-'))
        .unwrap_or((range, range));
    let first: u32 = first.trim().parse().ok()?;
    let last: u32 = last.trim().parse().ok()?;
    let step: u32 = step.trim().parse().ok()?;
    if step == 0 || last < first || (last - first) / step >= MOST_VALUES {
        return None;
    }
    Some((first..=last).step_by(step as usize).collect())
}

/// One comma between digits could be a decimal mark, so it is refused unless a unit tells it is not.
fn memories(text: &str) -> Result<Memories, ParseError> {
    let items: Vec<&str> = text.split(',').collect();
    let is_decimal = matches!(items[..], [units, decimals]
        if units.trim().bytes().all(|byte| byte.is_ascii_digit())
            && decimals.starts_with(|c: char| c.is_ascii_digit())
            && !decimals.contains(['/', '.']));
    let items = if is_decimal { vec![text] } else { items };
    items.into_iter().map(str::parse).collect::<Result<_, _>>().map(Memories)
}

/// A comma could also be a decimal mark or a thousands mark, and is then refused as one.
pub(crate) fn sizes(text: &str) -> Result<SizeList, ParseError> {
    let is_bare = |item: &str| item.bytes().all(|byte| byte.is_ascii_digit());
    let items: Vec<&str> = text.split(',').map(str::trim).collect();
    let is_mark = items.windows(2).any(|pair| {
        is_bare(pair[0]) && pair[0].len() <= 3 && (!is_bare(pair[1]) || pair[1].len() <= 3)
    });
    let items = if is_mark { vec![text] } else { items };
    items.into_iter().map(parse_size).collect::<Result<_, _>>().map(SizeList)
}

fn pixels(text: &str) -> Result<(u32, u32), String> {
    if let Some((width, height)) = text.split_once(['x', 'X', '×'])
        && let (Ok(width), Ok(height)) = (width.trim().parse(), height.trim().parse())
        && PLOT_PIXELS.contains(&width)
        && PLOT_PIXELS.contains(&height)
    {
        return Ok((width, height));
    }
    let (least, most) = PLOT_PIXELS.into_inner();
    Err(format!("write a width and a height from {least} to {most}, as in 900x500"))
}

fn axis_range(text: &str) -> Result<Range<f64>, &'static str> {
    if let Some((from, to)) = text.split_once("..").or(text.split_once(':'))
        && let (Some(from), Some(to)) = (decimal_or_fraction(from), decimal_or_fraction(to))
        && (1e-6..1e12).contains(&(to - from))
        && from.abs() < 1e9
    {
        return Ok(from..to);
    }
    Err("write a lower and a higher number, as in 0..1.5")
}

fn decimal_or_fraction(text: &str) -> Option<f64> {
    match text.trim().parse() {
        Ok(number) => Some(number),
        Err(_) => Some(Fraction::parse(text.trim())?.to_f64()),
    }
}

pub(crate) fn svg_name(text: &str) -> Result<PathBuf, String> {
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
