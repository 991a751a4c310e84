//! A replay, as text, as JSON and as CSV. `docs/measuring.md` defines each key and column.

use std::borrow::Cow;

use mupir_lab::internal::{Failure, Outcome, Read, Reply, Workload};
use serde_json::{Value, json};

use crate::report::round_id;
use crate::show;
use crate::table::table;

const CSV_HEADER: &str = "time,user,name,file_bytes,latency_seconds,round_ids,round_bytes,error\n";
/// How a CSV file starts, so that a later one may replace it, and a workload is never replaced.
pub(crate) const CSV_MAGIC: &[u8] = b"time,user,name,file_bytes,";

pub(crate) struct Report<'a> {
    pub(crate) workload: &'a Workload,
    pub(crate) outcome: &'a Outcome,
}

impl Report<'_> {
    pub(crate) fn warn_of_failures(&self) {
        for is_missing in [true, false] {
            let mut alike = self
                .failures()
                .filter(|(_, failure)| matches!(failure, Failure::Missing) == is_missing);
            if let Some((read, failure)) = alike.next() {
                let count = show::count(1 + alike.count() as u64, "request");
                let (name, cause) = (&read.spellings[0], show::escape(&failure.to_string()));
                show::note(format!("warning: {count} failed, first that for {name:?}: {cause}"));
            }
        }
    }

    pub(crate) fn to_json(&self) -> Value {
        let Outcome { replies, setup, total, skipped, mirror_bytes, stores } = self.outcome;
        let [p50, p90, p99, longest] = self.percentiles();
        let (plain_bytes, plain_stored_bytes) = self.plain_bytes();
        let missing = self.failures().filter(|(_, failure)| matches!(failure, Failure::Missing));
        json!({
            "requests": replies.len(),
            "failed": self.failures().count(),
            "missing": missing.count(),
            "without_round": self.without_round(),
            "users": self.workload.users.len(),
            "p50_seconds": p50,
            "p90_seconds": p90,
            "p99_seconds": p99,
            "max_seconds": longest,
            "wire_bytes_down": total.databases.down,
            "wire_bytes_up": total.databases.up,
            "site_bytes_down": total.site.down,
            "site_bytes_up": total.site.up,
            "setup_bytes_down": setup.databases.down,
            "setup_bytes_up": setup.databases.up,
            "setup_site_bytes_down": setup.site.down,
            "setup_site_bytes_up": setup.site.up,
            "plain_bytes": plain_bytes,
            "plain_stored_bytes": plain_stored_bytes,
            "mirror_bytes": mirror_bytes,
            "store_bytes": stores.iter().map(|store| store.stored_bytes).sum::<u64>(),
            "workload_seconds": self.workload.span().as_secs_f64(),
            "skipped_seconds": skipped.as_secs_f64(),
            "bad_lines": self.workload.bad_lines.count,
            "other_lines": self.workload.other_lines,
        })
    }

    pub(crate) fn to_text(&self) -> String {
        let Outcome { replies, total, skipped, mirror_bytes, stores, .. } = self.outcome;
        let mut text = format!(
            "{} of {} in {}: {} failed, and {} needed no round",
            show::count(replies.len() as u64, "request"),
            show::count(self.workload.users.len() as u64, "user"),
            rough_time(self.workload.span().as_secs_f64()),
            self.failures().count(),
            self.without_round(),
        );
        if let [Some(p50), Some(p90), Some(p99), Some(longest)] = self.percentiles() {
            text += &format!(
                "\nlatency: median {p50:.3} s, 90% {p90:.3} s, 99% {p99:.3} s, longest {longest:.3} s"
            );
        }
        let (plain, stored) = self.plain_bytes();
        let moved = total.databases.both();
        text += &format!(
            "\n\n{}\n\nThe database links carried {}, which is {:.2}% of a mirror's {}.\n\
             A plain download of the same files is {}, or {} as stored.",
            self.links(),
            show::size(moved),
            100.0 * moved as f64 / (*mirror_bytes).max(1) as f64,
            show::size(*mirror_bytes),
            show::size(plain),
            show::size(stored),
        );
        if let Some(store) = stores.iter().min_by_key(|store| store.stored_bytes) {
            let [has, wants] = [store.stored_bytes, store.wanted_bytes].map(show::size);
            text += &format!("\nAt the end each store had at least {has} of its {wants}.");
        }
        if skipped.as_secs() > 0 {
            let time = rough_time(skipped.as_secs_f64());
            text += &format!("\nIdle gaps of {time} were skipped; --keep-gaps counts their bytes.");
        }
        text
    }

    pub(crate) fn to_csv(&self) -> String {
        let mut csv = CSV_HEADER.to_owned();
        for (read, Reply { file, latency, rounds, .. }) in self.requests() {
            let (name, bytes, error) = match file {
                Ok(file) => (&file.name, file.bytes.to_string(), String::new()),
                Err(failure) => (&read.spellings[0], String::new(), failure.to_string()),
            };
            let ids = Vec::from_iter(rounds.iter().map(round_id));
            let sizes = Vec::from_iter(rounds.iter().map(|round| round.payload_bytes.to_string()));
            csv += &format!(
                "{:.3},{},{},{bytes},{:.4},{},{},{}\n",
                read.time.as_secs_f64(),
                text_cell(&self.workload.users[read.user]),
                text_cell(name),
                latency.as_secs_f64(),
                ids.join(" "),
                sizes.join(" "),
                text_cell(&error),
            );
        }
        csv
    }

    fn links(&self) -> String {
        let Outcome { setup, total, .. } = self.outcome;
        let mut rows = Vec::new();
        for (link, setup, total) in [
            ("database links", setup.databases, total.databases),
            ("site link", setup.site, total.site),
        ] {
            for (part, moved) in [("set-up", setup), ("reading", total - setup), ("in all", total)]
            {
                if total.both() > 0 {
                    rows.push([
                        format!("{link}, {part}"),
                        moved.down.to_string(),
                        moved.up.to_string(),
                    ]);
                }
            }
        }
        table(&["counted bytes", "wire down", "wire up"], 1, rows)
    }

    fn requests(&self) -> impl Iterator<Item = (&Read, &Reply)> {
        self.workload.reads.iter().zip(&self.outcome.replies)
    }

    fn failures(&self) -> impl Iterator<Item = (&Read, &Failure)> {
        self.requests().filter_map(|(read, reply)| Some((read, reply.file.as_ref().err()?)))
    }

    fn without_round(&self) -> usize {
        let replies = self.outcome.replies.iter();
        replies.filter(|reply| reply.file.is_ok() && reply.rounds.is_empty()).count()
    }

    /// The seconds within which 50, 90, 99 and 100% of the files came.
    fn percentiles(&self) -> [Option<f64>; 4] {
        let latencies = self.outcome.latencies();
        [50, 90, 99, 100].map(|percent| {
            let place = (latencies.len() * percent).div_ceil(100).checked_sub(1)?;
            Some(latencies[place].as_secs_f64())
        })
    }

    /// The files' own bytes, and those that they take in the library.
    fn plain_bytes(&self) -> (u64, u64) {
        let files = || self.outcome.files();
        (files().map(|file| file.bytes).sum(), files().map(|file| file.stored_bytes).sum())
    }
}

fn rough_time(seconds: f64) -> String {
    let units = [(86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")];
    let (unit, name) =
        units.into_iter().find(|(unit, _)| seconds >= 2.0 * unit).unwrap_or((1.0, "s"));
    format!("{:.1} {name}", seconds / unit)
}

/// Text from outside, which stays one cell, and which no spreadsheet takes for a formula.
fn text_cell(text: &str) -> Cow<'_, str> {
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']);
    let escaped = show::escape(text);
    if !is_formula && escaped == text && !text.contains([',', ';', '"']) {
        return text.into();
    }
    format!("\"{}{}\"", if is_formula { "'" } else { "" }, escaped.replace('"', "\"\"")).into()
}
