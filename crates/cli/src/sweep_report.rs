//! The points of a sweep, as a table, as JSON and as CSV.

use mupir_core::Fraction;
use mupir_core::internal::{Trust, optimum_without_privacy};
use mupir_lab::Sample;
use mupir_lab::internal::Sizes;
use serde_json::{Value, json};

use crate::table::table;
use crate::{report, show};

/// Says that loads are of one size class, if there are several, and what else there is to compare.
pub(crate) fn class_note(sizes: &Sizes) -> Option<String> {
    (sizes.classes.len() > 1).then(|| {
        format!(
            "The loads are for the largest of {} size classes alone. The bytes for every class\n\
         are those of a round that asks each, as --hide-size does. A plain mirror would\n\
         download all files once, which is {} bytes ({}).",
            sizes.classes.len(),
            sizes.mirror_bytes,
            show::size(sizes.mirror_bytes)
        )
    })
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
    let is_measured = samples[0].trial.is_some();
    let mut header = vec!["scheme", "Ku", "ask", "N", "T", "spare", "M"];
    let all_ask = |sample: &Sample| sample.plan.site().asking() == sample.plan.site().users();
    let planned = if samples.iter().all(all_ask) { "runnable" } else { "expected" };
    let planned = [planned, "formula", "lower bound", "no privacy"];
    header.extend(match is_measured {
        true => &["counted", "planned", "formula", "payload", "seconds"][..],
        false => &planned,
    });
    let has_classes = sizes.classes.len() > 1;
    header.extend(has_classes.then_some("every class"));
    let row = |sample: &Sample| {
        let Sample { settings, plan, trial, .. } = sample;
        let site = plan.site();
        let memory = plan.memory();
        // The formulas are for a round in which all ask.
        let theory =
            |load: &Fraction| if all_ask(sample) { show::fraction(load) } else { "-".to_owned() };
        let formula = theory(&plan.formula_load(settings.scheme));
        let mut row = vec![settings.scheme.to_string()];
        row.extend(
            [site.users(), site.asking(), site.databases(), settings.collude, settings.spare]
                .map(|count| count.to_string()),
        );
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
        row.extend(has_classes.then(|| sample.total_bytes.to_string()));
        row
    };
    let mut rows: Vec<Vec<String>> = samples.iter().map(row).collect();

    // A setting that is not swept needs no column.
    let mut fixed = Vec::new();
    let is_usual = samples.iter().all(|sample| sample.settings.trust() == Trust::USUAL);
    for column in ["spare", "T", "N", "ask", "Ku"] {
        let index = header.iter().position(|name| *name == column).expect("it is in the header");
        if rows.iter().all(|row| row[index] == rows[0][index]) {
            let setting = format!("{} = {}", header.remove(index), rows[0][index]);
            fixed.splice(..0, (!is_usual || !["spare", "T"].contains(&column)).then_some(setting));
            rows.iter_mut().for_each(|row| drop(row.remove(index)));
        } else if column == "ask" && rows.iter().all(|row| row[index] == row[index - 1]) {
            header.remove(index);
            rows.iter_mut().for_each(|row| drop(row.remove(index)));
        }
    }
    let note = class_note(sizes).unwrap_or_default();
    format!("{}\n\n{}\n\n{note}", fixed.join(", "), table(&header, 1, rows)).trim().to_owned()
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
