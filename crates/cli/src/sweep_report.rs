//! The points of a sweep, as a table, as JSON and as CSV.

use mupir_core::Fraction;
use mupir_core::internal::{Trust, optimum_without_privacy};
use mupir_lab::Sample;
use mupir_lab::internal::{Baselines, Sizes};
use serde_json::{Value, json};

use crate::table::table;
use crate::{report, show};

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

/// The first sample's site, and every point.
pub(crate) fn to_json(samples: &[Sample], sizes: &Sizes) -> Value {
    let points =
        samples.iter().map(|sample| point(sample, sizes, |number| number.to_string().into()));
    let mut value = report::site_json(samples[0].plan.site());
    let more = json!({"message_bytes": samples[0].plan.message_bytes(), "points": Value::from_iter(points)});
    report::extend(&mut value, more);
    value
}

pub(crate) fn to_table(samples: &[Sample], sizes: &Sizes) -> String {
    let (swept, fixed) = split_settings(samples);
    let is_measured = samples[0].trial.is_some();
    let mut header = vec!["scheme"];
    header.extend(swept.iter().map(|setting| setting.name()));
    header.push("M");
    if is_measured {
        header.extend(["counted", "planned", "formula", "baseline", "payload", "seconds"]);
    } else {
        header.push(if samples.iter().all(all_ask) { "runnable" } else { "expected" });
        header.extend(["formula", "lower bound", "no privacy"]);
    }
    if sizes.classes.len() > 1 {
        header.push("every class");
    }
    let rows = samples.iter().map(|sample| row(sample, &swept, sizes));

    let mut paragraphs = vec![fixed.join(", "), table(&header, 1, rows)];
    paragraphs.extend(class_note(sizes));
    if is_measured {
        paragraphs.push(BASELINE_NOTE.to_owned());
    }
    if sizes.is_sized {
        paragraphs.push(mirror_note(sizes));
    }
    paragraphs.join("\n\n").trim().to_owned()
}

/// A setting that may have a column in the table.
#[derive(Clone, Copy, PartialEq)]
enum Setting {
    Users,
    Asking,
    Databases,
    Collude,
    Spare,
}

impl Setting {
    const ALL: [Self; 5] = [Self::Users, Self::Asking, Self::Databases, Self::Collude, Self::Spare];

    fn name(self) -> &'static str {
        match self {
            Self::Users => "Ku",
            Self::Asking => "ask",
            Self::Databases => "N",
            Self::Collude => "T",
            Self::Spare => "spare",
        }
    }

    fn value(self, Sample { settings, plan, .. }: &Sample) -> u32 {
        match self {
            Self::Users => plan.site().users(),
            Self::Asking => plan.site().asking(),
            Self::Databases => plan.site().databases(),
            Self::Collude => settings.collude,
            Self::Spare => settings.spare,
        }
    }
}

/// The settings that need a column, and the text of the fixed ones that do not go without saying.
fn split_settings(samples: &[Sample]) -> (Vec<Setting>, Vec<String>) {
    let has_usual_trust = samples.iter().all(|sample| sample.settings.trust() == Trust::USUAL);
    let mut swept = Vec::new();
    let mut fixed = Vec::new();
    for setting in Setting::ALL {
        if has_usual_trust && matches!(setting, Setting::Collude | Setting::Spare) {
            continue;
        }
        let first = setting.value(&samples[0]);
        if samples.iter().all(|sample| setting.value(sample) == first) {
            fixed.push(format!("{} = {first}", setting.name()));
        } else if setting != Setting::Asking || !samples.iter().all(all_ask) {
            swept.push(setting);
        }
    }
    (swept, fixed)
}

fn row(sample: &Sample, swept: &[Setting], sizes: &Sizes) -> Vec<String> {
    let Sample { settings, plan, trial, .. } = sample;
    let memory = plan.memory();
    let mut row = vec![settings.scheme.to_string()];
    row.extend(swept.iter().map(|setting| setting.value(sample).to_string()));
    row.extend([show::fraction(&memory), format!("{:.4}", sample.load())]);
    let formula = theory_cell(sample, &plan.formula_load(settings.scheme));
    match trial {
        Some(trial) => row.extend([
            show::fraction(&trial.report.planned_load),
            formula,
            format!("{:.4}", Baselines::new(plan, sizes.is_sized).best()),
            trial.report.payload_bytes().to_string(),
            format!("{:.3}", trial.report.elapsed.as_secs_f64()),
        ]),
        None => row.extend([
            formula,
            theory_cell(sample, &plan.lower_bound()),
            theory_cell(sample, &optimum_without_privacy(plan.site(), &memory)),
        ]),
    }
    if sizes.classes.len() > 1 {
        row.push(sample.total_bytes.to_string());
    }
    row
}

/// The formulas are for a round in which all ask.
fn theory_cell(sample: &Sample, load: &Fraction) -> String {
    if all_ask(sample) { show::fraction(load) } else { "-".to_owned() }
}

fn all_ask(sample: &Sample) -> bool {
    sample.plan.site().asking() == sample.plan.site().users()
}

/// It has all its settings, so that the points of several runs can be joined.
fn point(sample: &Sample, sizes: &Sizes, number: fn(Fraction) -> Value) -> Value {
    let Sample { settings, plan, trial, .. } = sample;
    let site = plan.site();
    let memory = plan.memory();
    let mut value = json!({
        "scheme": settings.scheme.to_string(),
        "memory": number(memory.clone()),
        "load": sample.load(),
        "planned_load": number(trial.as_ref().map_or(plan.load(), |trial| trial.report.planned_load.clone())),
        "formula_load": number(plan.formula_load(settings.scheme)),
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
    let array = settings.array.as_ref();
    let baselines = Baselines::new(plan, sizes.is_sized);
    // A program may read the columns of a CSV file by their places, so new ones go last.
    let more = json!({
        "messages": site.messages(),
        "users": site.users(),
        "asking": site.asking(),
        "databases": site.databases(),
        "message_bytes": plan.message_bytes(),
        "array_members": array.map_or(0, |array| array.members()),
        "array_blocks": array.map_or(0, |array| array.blocks()),
        "array_sums": array.map_or(0, |array| array.sums()),
        "collude": site.collude(),
        "spare": site.spare(),
        "size_classes": sizes.classes.len(),
        "total_bytes": sample.total_bytes,
        "mirror_bytes": sizes.mirror_bytes,
        "baseline_load": baselines.best(),
        "naive_load": number(baselines.naive),
    });
    report::extend(&mut value, more);
    value
}

/// Fractions become decimals, since a spreadsheet reads 1/3 as a date. No cell needs quotes: each is
/// a number or a scheme's name.
pub(crate) fn to_csv(samples: &[Sample], sizes: &Sizes) -> String {
    let mut csv = String::new();
    for sample in samples {
        let Value::Object(point) = point(sample, sizes, |number| number.to_f64().into()) else {
            continue;
        };
        if csv.is_empty() {
            csv = Vec::from_iter(point.keys().cloned()).join(",") + "\n";
        }
        let cells = point.values().map(|value| value.to_string().replace('"', ""));
        csv += &(Vec::from_iter(cells).join(",") + "\n");
    }
    csv
}
