//! What `plan` and `measure` share: the flags of a sweep, and its table, CSV file and plot.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use mupir_client::internal::Output;
use mupir_core::internal::{ideal_load, optimum_without_privacy};
use mupir_core::{Fraction, Memory, Scheme};
use mupir_lab::internal::{Chart, MAGIC};
use mupir_lab::{Sample, Sweep};
use serde_json::{Value, json};

use crate::flags::{MEMORY_HELP, SCHEME_HELP, scheme_or_baseline};
use crate::process::Usage;
use crate::site::ArrayFlag;
use crate::table::table;
use crate::{report, show};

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
    #[arg(long = "memory", value_name = "M", allow_hyphen_values = true, value_parser = memories)]
    #[arg(help = format!("{MEMORY_HELP}, or a list [default: from 0 to K]"))]
    memories: Vec<Memories>,
    /// Without --memory, cut the range of M into this many steps
    #[arg(long, value_name = "COUNT", default_value = "6", value_parser = clap::value_parser!(u16).range(1..))]
    steps: u16,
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
        (sweep.databases, sweep.asking) = (list(&self.databases), list(&self.asking));
        sweep.memories = self.memories.iter().flat_map(|list| list.0.clone()).collect();
        (sweep.schemes, sweep.steps) = (self.schemes.clone(), self.steps);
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
            is_printed: printed > 0,
        })
    }
}

impl Files {
    pub(crate) fn write_csv(&mut self, samples: &[Sample]) -> Result<()> {
        self.csv.take().map_or(Ok(()), |sink| sink.write(&to_csv(samples)))
    }

    pub(crate) fn write_plot(&mut self, samples: &[Sample]) -> Result<()> {
        self.plot.take().map_or(Ok(()), |sink| sink.write(&Chart::new(samples).to_svg()?))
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

/// The first sample's site, and every point.
pub(crate) fn to_json(samples: &[Sample]) -> Value {
    let points = samples.iter().map(|sample| point(sample, |number| number.to_string().into()));
    let mut value = report::site_json(samples[0].plan.site());
    let more = json!({"message_bytes": samples[0].plan.message_bytes(), "points": Value::from_iter(points)});
    report::extend(&mut value, more);
    value
}

pub(crate) fn to_table(samples: &[Sample]) -> String {
    let is_measured = samples[0].trial.is_some();
    let mut header = vec!["scheme", "Ku", "ask", "N", "M"];
    let all_ask = |sample: &Sample| sample.plan.site().asking() == sample.plan.site().users();
    let planned = if samples.iter().all(all_ask) { "runnable" } else { "expected" };
    let planned = [planned, "formula", "lower bound", "no privacy"];
    header.extend(match is_measured {
        true => &["counted", "planned", "formula", "payload", "seconds"][..],
        false => &planned,
    });
    let row = |sample: &Sample| {
        let Sample { settings, plan, trial, .. } = sample;
        let site = plan.site();
        let memory = plan.memory();
        // The formulas are for a round in which all ask.
        let theory =
            |load: &Fraction| if all_ask(sample) { show::fraction(load) } else { "-".to_owned() };
        let formula = theory(&ideal_load(site, settings.scheme, &memory));
        let mut row = vec![settings.scheme.to_string()];
        row.extend([site.users(), site.asking(), site.databases()].map(|count| count.to_string()));
        row.extend([show::fraction(&memory), format!("{:.4}", sample.load())]);
        row.extend(match trial.as_ref().map(|trial| &trial.report) {
            Some(report) => {
                let seconds = format!("{:.3}", report.elapsed.as_secs_f64());
                vec![
                    show::fraction(&report.planned_load),
                    formula,
                    report.payload_bytes().to_string(),
                    seconds,
                ]
            }
            None => {
                let bounds = [plan.lower_bound(), optimum_without_privacy(site, &memory)];
                [formula].into_iter().chain(bounds.iter().map(theory)).collect()
            }
        });
        row
    };
    let mut rows: Vec<Vec<String>> = samples.iter().map(row).collect();

    // A setting that is not swept needs no column.
    let mut fixed = Vec::new();
    for column in ["N", "ask", "Ku"] {
        let index = header.iter().position(|name| *name == column).expect("it is in the header");
        if rows.iter().all(|row| row[index] == rows[0][index]) {
            fixed.insert(0, format!("{} = {}", header.remove(index), rows[0][index]));
            rows.iter_mut().for_each(|row| drop(row.remove(index)));
        } else if column == "ask" && rows.iter().all(|row| row[index] == row[index - 1]) {
            header.remove(index);
            rows.iter_mut().for_each(|row| drop(row.remove(index)));
        }
    }
    format!("{}\n\n{}", fixed.join(", "), table(&header, 1, rows)).trim_start().to_owned()
}

/// It has all its settings, so that the points of several runs can be joined.
fn point(sample: &Sample, number: fn(Fraction) -> Value) -> Value {
    let Sample { settings, plan, trial, .. } = sample;
    let site = plan.site();
    let memory = plan.memory();
    let mut value = json!({
        "scheme": settings.scheme.to_string(),
        "memory": number(memory.clone()),
        "load": sample.load(),
        "planned_load": number(trial.as_ref().map_or(plan.load(), |trial| trial.report.planned_load.clone())),
        "formula_load": number(ideal_load(site, settings.scheme, &memory)),
        "lower_bound": number(plan.lower_bound()),
    });
    if let Some(trial) = trial {
        report::extend(&mut value, report::totals_json(&trial.report.databases));
        let seconds = trial.report.elapsed.as_secs_f64();
        report::extend(
            &mut value,
            json!({"prefetch_bytes": trial.prefetch_bytes, "seconds": seconds}),
        );
    }
    value["optimum_without_privacy"] = number(optimum_without_privacy(site, &memory));
    report::extend(&mut value, report::site_json(site));
    let array = settings.array.as_ref();
    let more = json!({
        "message_bytes": plan.message_bytes(),
        "array_members": array.map_or(0, |array| array.members()),
        "array_blocks": array.map_or(0, |array| array.blocks()),
        "array_sums": array.map_or(0, |array| array.sums()),
    });
    report::extend(&mut value, more);
    value
}

/// Fractions become decimals, since a spreadsheet reads 1/3 as a date. No cell needs quotes: each is
/// a number or a scheme's name.
fn to_csv(samples: &[Sample]) -> String {
    let mut csv = String::new();
    for sample in samples {
        let Value::Object(point) = point(sample, |number| number.to_f64().into()) else { continue };
        if csv.is_empty() {
            csv = Vec::from_iter(point.keys().cloned()).join(",") + "\n";
        }
        let cells = point.values().map(|value| value.to_string().replace('"', ""));
        csv += &(Vec::from_iter(cells).join(",") + "\n");
    }
    csv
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
        "write a number with no thousands marks, a list as in 2,4,8, or a range as in 2..10 or 10..200:10".to_owned()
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

fn svg_name(text: &str) -> Result<PathBuf, String> {
    let path = PathBuf::from(text);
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
