//! `mupir measure`: a real round for each scheme and memory.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use mupir_client::internal::Output;
use mupir_client::{Address, Fraction, Memory, Scheme};
use mupir_core::internal::{ideal_corners, ideal_load};
use mupir_lab::internal::Series;
use mupir_lab::{Bed, Measurement, Sweep, Trial};
use serde_json::{Value, json};

use crate::bed::BedFlags;
use crate::flags::{Dial, scheme_or_baseline};
use crate::progress::Bar;
use crate::report::{self, site_json};
use crate::{plot, show};

/// How a CSV file starts, so that a later one may replace it.
const CSV_MAGIC: &[u8] = b"scheme,memory,load,";

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    bed: BedFlags,
    /// Measure these running databases, and start none; the demands are made up, and the
    /// no-privacy baseline shows them
    #[arg(long = "db", value_name = "ADDR", value_delimiter = ',')]
    #[arg(conflicts_with_all = ["library", "databases", "messages", "message_size"])]
    addresses: Vec<Address>,
    /// Cut the range of M, from 0 to K, into this many steps
    #[arg(long, value_name = "COUNT", default_value = "6", value_parser = clap::value_parser!(u16).range(1..))]
    steps: u16,
    /// Measure at this M in place of the steps; it may repeat
    #[arg(long = "memory", value_name = "M", allow_hyphen_values = true)]
    memories: Vec<Memory>,
    /// Measure only this scheme, or no-privacy; it may repeat [default: all]
    #[arg(long = "scheme", value_name = "S", value_parser = scheme_or_baseline)]
    schemes: Vec<Scheme>,
    /// Write the points as CSV
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Draw the measured points over the theory's curves
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Replace those files even if mupir did not write them
    #[arg(long)]
    force: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    dial: Dial,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let csv =
        args.csv.as_ref().map(|path| Output::replacing(path, args.force, CSV_MAGIC)).transpose()?;
    let svg = args.plot.as_ref().map(|path| plot::create(path, args.force)).transpose()?;
    let bed = match args.addresses.is_empty() {
        true => args.bed.start().await?,
        false => Bed::at(args.addresses.clone(), args.dial.options())?,
    };
    let mut sweep = Sweep::new(args.bed.users);
    (sweep.asking, sweep.steps) = (args.bed.asking, args.steps);
    (sweep.schemes, sweep.memories) = (args.schemes, args.memories);
    let bar = Bar::steps("measuring");
    let measurements = sweep.run(&bed, &*bar.callback()).await?;
    drop(bar);
    let trials: Vec<(Scheme, Trial)> =
        measurements.into_iter().map(|Measurement { scheme, trial, .. }| (scheme, trial)).collect();
    let (site, size) = (trials[0].1.plan.site(), trials[0].1.report.message_bytes);

    let points = |number| trials.iter().map(move |(scheme, trial)| point(*scheme, trial, number));
    if let Some(output) = csv {
        // Decimals, since a spreadsheet reads 1/3 as a date.
        let text = to_csv(points(|number| number.to_f64().into()));
        output.file().write_all(text.as_bytes()).map_err(|error| output.failed(error))?;
        output.commit()?;
    }
    if let Some(output) = svg {
        let series = trials.chunk_by(|a, b| a.0 == b.0).map(|trials| Series {
            scheme: trials[0].0,
            corners: ideal_corners(site, trials[0].0),
            measured: trials
                .iter()
                .map(|(_, one)| (one.plan.memory().to_f64(), one.report.load()))
                .collect(),
        });
        plot::write(
            output,
            site,
            "Counted load (rings) on the theory (lines)",
            &Vec::from_iter(series),
        )?;
    }
    if args.json {
        let points = Value::from_iter(points(|number| number.to_string().into()));
        let mut value = site_json(site);
        report::extend(&mut value, json!({"message_bytes": size, "points": points}));
        return show::json(&value);
    }
    let header = [
        "scheme",
        "M",
        "load",
        "planned",
        "theory",
        "payload",
        "wire down",
        "upload",
        "prefetch",
        "seconds",
    ];
    let table = show::table(header, 1, trials.iter().map(|(scheme, trial)| row(*scheme, trial)));
    show::print(format!("{}, messages of {}\n\n{table}", show::site(site), show::size(size)))
}

fn point(scheme: Scheme, trial: &Trial, number: fn(Fraction) -> Value) -> Value {
    let Trial { plan, report, prefetch_bytes, .. } = trial;
    let mut value = json!({
        "scheme": scheme.to_string(),
        "memory": number(plan.memory()),
        "load": report.load(),
        "planned_load": number(report.planned_load.clone()),
        "formula_load": number(ideal_load(plan.site(), scheme, &plan.memory())),
        "lower_bound": number(plan.lower_bound()),
    });
    report::extend(&mut value, report::totals_json(&report.databases));
    report::extend(
        &mut value,
        json!({"prefetch_bytes": prefetch_bytes, "seconds": report.elapsed.as_secs_f64()}),
    );
    value
}

fn row(scheme: Scheme, Trial { plan, report, prefetch_bytes, .. }: &Trial) -> [String; 10] {
    let theory = ideal_load(plan.site(), scheme, &plan.memory());
    let [memory, planned, theory] =
        [plan.memory(), report.planned_load.clone(), theory].map(|f| show::fraction(&f));
    let [payload, down, up] = report::totals(&report.databases).map(|bytes| bytes.to_string());
    let (load, seconds) =
        (format!("{:.4}", report.load()), format!("{:.3}", report.elapsed.as_secs_f64()));
    [
        scheme.to_string(),
        memory,
        load,
        planned,
        theory,
        payload,
        down,
        up,
        prefetch_bytes.to_string(),
        seconds,
    ]
}

/// No cell needs quotes: each is a number or a scheme's name.
fn to_csv(points: impl Iterator<Item = Value>) -> String {
    let mut csv = String::new();
    for point in points {
        let Value::Object(point) = point else { continue };
        if csv.is_empty() {
            csv = Vec::from_iter(point.keys().cloned()).join(",") + "\n";
        }
        let cells = point.values().map(|value| value.to_string().replace('"', ""));
        csv += &(Vec::from_iter(cells).join(",") + "\n");
    }
    csv
}
