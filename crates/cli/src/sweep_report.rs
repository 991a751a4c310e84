//! The points of a sweep, as a table, as JSON and as CSV.

use mupir_core::internal::{Point, Trust, optimum_without_privacy};
use mupir_core::{Fraction, Queries};
use mupir_lab::Sample;
use mupir_lab::internal::{Baselines, Points, Sizes};
use serde_json::{Map, Value, json};

use crate::table::{fits, table};
use crate::{report, show};

/// The keys whose values are exact fractions, as text.
const EXACT_KEYS: [&str; 10] = [
    "memory",
    "load",
    "planned_load",
    "formula_load",
    "runnable_load",
    "paper_load",
    "naive_load",
    "lower_bound",
    "optimum_without_privacy",
    "share",
];
/// A table that is too wide does without these columns, in this order.
const SPARE_COLUMNS: [&str; 4] = ["no privacy", "planned", "seconds", "formula"];
const UPLOAD_NOTE: &str = "The upload is counted at the sockets. With few messages, most of it is HTTP/2's\nheaders and flow control.";
const BASELINE_NOTE: &str = "The baseline is the lower of K - M, for sending all that is not cached, and the\n\
    load of a private retrieval for each user who asks.";

/// Says that loads are of one size class, if there are several.
pub(crate) fn class_note(sizes: &Sizes) -> Option<String> {
    if sizes.classes.len() <= 1 {
        return None;
    }
    Some(format!(
        "The loads are for the largest of {} size classes alone. The bytes for every class\n\
         are those of a round that asks each, as --hide-size does.",
        sizes.classes.len()
    ))
}

pub(crate) fn mirror_note(sizes: &Sizes) -> String {
    let size = show::size(sizes.mirror_bytes);
    format!("A plain mirror would download all files once, which is {size}.")
}

/// Gives each exact value in `value`, at any depth, a twin that is a number. Its key ends in `_decimal`.
pub(crate) fn with_decimals(value: Value) -> Value {
    match value {
        Value::Array(items) => items.into_iter().map(with_decimals).collect(),
        Value::Object(object) => {
            let mut twinned = Map::new();
            for (key, value) in object {
                let twin = EXACT_KEYS.contains(&&*key).then(|| decimal(&value));
                twinned.insert(key.clone(), with_decimals(value));
                if let Some(twin) = twin {
                    twinned.insert(format!("{key}_decimal"), twin);
                }
            }
            twinned.into()
        }
        other => other,
    }
}

fn decimal(value: &Value) -> Value {
    match value.as_str().and_then(Fraction::parse) {
        Some(exact) => exact.to_f64().into(),
        None => value.clone(),
    }
}

/// The first sample's site, and every point.
pub(crate) fn to_json(points: &Points) -> Value {
    let plan = &points.samples[0].plan;
    let mut value = report::site_json(plan.site());
    let more = json!({
        "message_bytes": plan.message_bytes(),
        "skipped": points.skipped(),
        "points": Value::from_iter(points.samples.iter().map(point)),
    });
    report::extend(&mut value, more);
    value
}

pub(crate) fn to_table(samples: &[Sample]) -> String {
    let Sample { sizes, trial, .. } = &samples[0];
    let (swept, fixed) = split_settings(samples);
    let mut header = Vec::new();
    let mut rows: Vec<Vec<String>> = Vec::new();
    for sample in samples {
        let (names, cells) = row(sample, &swept).into_iter().unzip();
        header = names;
        rows.push(cells);
    }
    for spare in SPARE_COLUMNS {
        if let Some(place) = header.iter().position(|&name| name == spare)
            && !fits(&header, &rows)
        {
            header.remove(place);
            for row in &mut rows {
                row.remove(place);
            }
        }
    }

    let mut paragraphs = vec![fixed.join(", "), table(&header, 1, rows)];
    paragraphs.extend(class_note(sizes));
    if trial.is_some() {
        paragraphs.push(format!("{BASELINE_NOTE}\n{UPLOAD_NOTE}"));
    }
    if sizes.is_sized && has_one_library(samples) {
        paragraphs.push(mirror_note(sizes));
    }
    paragraphs.join("\n\n").trim().to_owned()
}

pub(crate) fn has_one_library(samples: &[Sample]) -> bool {
    samples.iter().all(|sample| sample.sizes.classes == samples[0].sizes.classes)
}

/// A setting that may have a column in the table.
#[derive(Clone, Copy, PartialEq)]
enum Setting {
    Messages,
    MessageSize,
    Users,
    Asking,
    Databases,
    Collude,
    Spare,
    Array,
    Queries,
}

impl Setting {
    const ALL: [Self; 9] = [
        Self::Messages,
        Self::MessageSize,
        Self::Users,
        Self::Asking,
        Self::Databases,
        Self::Collude,
        Self::Spare,
        Self::Array,
        Self::Queries,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::Messages => "K",
            Self::MessageSize => "size",
            Self::Users => "Ku",
            Self::Asking => "ask",
            Self::Databases => "N",
            Self::Collude => "T",
            Self::Spare => "spare",
            Self::Array => "array",
            Self::Queries => "queries",
        }
    }

    fn value(self, Sample { settings, plan, queries, array_number, .. }: &Sample) -> String {
        match self {
            Self::Messages => plan.site().messages().to_string(),
            Self::MessageSize => plan.message_bytes().to_string(),
            Self::Users => plan.site().users().to_string(),
            Self::Asking => plan.site().asking().to_string(),
            Self::Databases => plan.site().databases().to_string(),
            Self::Collude => settings.collude.to_string(),
            Self::Spare => settings.spare.to_string(),
            Self::Array => array_number.unwrap_or(0).to_string(),
            Self::Queries => queries.to_string(),
        }
    }

    /// Whether it needs no mention, where all points share it with `sample`.
    fn goes_without_saying(self, sample: &Sample) -> bool {
        match self {
            Self::Messages | Self::MessageSize | Self::Array => true,
            Self::Users | Self::Asking | Self::Databases => false,
            Self::Collude | Self::Spare => sample.settings.trust() == Trust::USUAL,
            Self::Queries => sample.queries == Queries::Bits,
        }
    }
}

/// The settings that need a column, and the text of the fixed ones that do not go without saying.
fn split_settings(samples: &[Sample]) -> (Vec<Setting>, Vec<String>) {
    let mut swept = Vec::new();
    let mut fixed = Vec::new();
    for setting in Setting::ALL {
        let first = setting.value(&samples[0]);
        if samples.iter().any(|sample| setting.value(sample) != first) {
            if setting != Setting::Asking || !samples.iter().all(all_ask) {
                swept.push(setting);
            }
        } else if !setting.goes_without_saying(&samples[0]) {
            fixed.push(format!("{} = {first}", setting.name()));
        }
    }
    (swept, fixed)
}

/// Each cell, with the name of its column.
fn row(sample: &Sample, swept: &[Setting]) -> Vec<(&'static str, String)> {
    let Sample { settings, plan, trial, sizes, round, .. } = sample;
    let memory = plan.memory();
    let load = format!("{:.4}", sample.load());
    let formula = show::fraction(&sample.formula_load());
    let mut row = vec![("scheme", settings.scheme.to_string())];
    row.extend(swept.iter().map(|setting| (setting.name(), setting.value(sample))));
    row.push(("M", show::fraction(&memory)));
    let has_classes = sizes.classes.len() > 1;
    if let Some(trial) = trial {
        let upload: u64 = trial.report.databases.iter().map(|link| link.wire_bytes_up).sum();
        row.extend([
            ("counted", load),
            ("planned", show::fraction(sample.planned_load())),
            ("formula", formula),
            ("baseline", format!("{:.4}", Baselines::new(plan, sizes.is_sized).best())),
            ("payload", trial.report.payload_bytes().to_string()),
            ("upload", upload.to_string()),
            ("seconds", format!("{:.3}", trial.report.elapsed.as_secs_f64())),
        ]);
    } else {
        row.push(("runnable", load));
        if settings.asking.is_some() {
            row.push(("expected", format!("{:.4}", plan.expected_load())));
        }
        row.extend([
            ("formula", formula),
            ("lower bound", show::fraction(&sample.lower_bound())),
            ("no privacy", show::fraction(&optimum_without_privacy(plan.site(), &memory))),
        ]);
        if sizes.is_sized && !has_classes {
            row.push(("download", sample.total_bytes.to_string()));
        }
        row.push(("upload", round.query_bytes.to_string()));
    }
    if has_classes {
        row.push(("every class", sample.total_bytes.to_string()));
    }
    row
}

fn all_ask(sample: &Sample) -> bool {
    sample.plan.site().asking() == sample.plan.site().users()
}

/// It has all its settings, so that the points of several runs can be joined. `docs/measuring.md` defines
/// each key.
fn point(sample: &Sample) -> Value {
    let Sample { settings, plan, trial, sizes, .. } = sample;
    let site = plan.site();
    let memory = plan.memory();
    let mut value = json!({
        "scheme": settings.scheme.to_string(),
        "memory": memory.to_string(),
        "load": sample.load(),
        "planned_load": sample.planned_load().to_string(),
        "formula_load": sample.formula_load().to_string(),
        "lower_bound": sample.lower_bound().to_string(),
    });
    if let Some(trial) = trial {
        report::extend(&mut value, report::totals_json(&trial.report.databases));
        let seconds = trial.report.elapsed.as_secs_f64();
        report::extend(
            &mut value,
            json!({"prefetch_bytes": trial.prefetch_bytes, "seconds": seconds}),
        );
    }
    let parts = sample.parts();
    let (main, share) = &parts[0];
    let other: Option<&Point> = parts.get(1).map(|part| part.0);
    let array = settings.array.as_ref().unwrap_or(main.layout().array());
    let baselines = Baselines::new(plan, sizes.is_sized);
    // A program may read the columns of a CSV file by their places, so new ones go last.
    let more = json!({
        "optimum_without_privacy": optimum_without_privacy(site, &memory).to_string(),
        "messages": site.messages(),
        "users": site.users(),
        "asking": site.asking(),
        "databases": site.databases(),
        "message_bytes": plan.message_bytes(),
        "array_members": array.members(),
        "array_blocks": array.blocks(),
        "array_sums": array.sums(),
        "collude": settings.collude,
        "spare": site.spare(),
        "size_classes": sizes.classes.len(),
        "total_bytes": sample.total_bytes,
        "mirror_bytes": sizes.mirror_bytes,
        "baseline_load": baselines.best(),
        "naive_load": baselines.naive.to_string(),
        "separate_load": baselines.separate,
        "expected_load": plan.expected_load(),
        "queries": sample.queries.to_string(),
        "query_bytes": sample.round.query_bytes,
        "array_number": sample.array_number,
        "code": main.code().to_string(),
        "copies": main.layout().array().copies(),
        "packets": main.layout().packets(),
        "share": share.to_string(),
        "other_code": other.map(|point| point.code().to_string()),
        "other_copies": other.map(|point| point.layout().array().copies()),
        "other_packets": other.map(|point| point.layout().packets()),
    });
    report::extend(&mut value, more);
    value
}

/// Fractions become decimals, since a spreadsheet reads 1/3 as a date. No cell needs quotes: each is
/// a number, one of mupir's own names, or empty.
pub(crate) fn to_csv(samples: &[Sample]) -> String {
    let mut csv = String::new();
    for sample in samples {
        let Value::Object(point) = point(sample) else { continue };
        if csv.is_empty() {
            csv = Vec::from_iter(point.keys().cloned()).join(",") + "\n";
        }
        let cells = point.values().map(|value| match decimal(value) {
            Value::Null => String::new(),
            Value::String(name) => name,
            number => number.to_string(),
        });
        csv += &(Vec::from_iter(cells).join(",") + "\n");
    }
    csv
}
