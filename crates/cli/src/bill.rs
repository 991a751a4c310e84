//! A month's bill, in words and as JSON.

use anyhow::Result;
use mupir_lab::internal::Bill;
use serde_json::json;

use crate::plans::Printout;
use crate::show;

/// A site that reaches a mirror's bytes only later than this never does, for any practical purpose.
const MOST_MONTHS: f64 = 1200.0;

/// It warns if the rounds cannot serve the reads.
pub(crate) fn describe(bill: &Bill) -> Result<Printout> {
    if let Some(share) = bill.lane_share.filter(|&share| share > 1.0) {
        tracing::warn!(
            "these reads need {share:.2} times the lanes that the rounds have; raise --steady"
        );
    }
    let clock = match bill.running_share {
        Some(share) => format!(", with the clock running {} of the time", percent(share)),
        None => ", each of which shows that someone read".to_owned(),
    };
    let text = format!(
        "A month of {:.0} reads, by a model of the database links\n\
         rounds            {:.0}{clock}\n\
         download          {}\n\
         upload            {}\n\
         fills, once       {} for the whole site\n\
         in all            {}\n\
         each database     answers {:.4} rounds a second, reading {}/s\n\n{}",
        bill.reads,
        bill.rounds,
        show::size(bill.download_bytes),
        show::size(bill.upload_bytes),
        show::size(bill.fill_bytes),
        show::size(bill.total_bytes),
        bill.database_rounds_per_second,
        show::size(bill.database_read_bytes_per_second as u64),
        beside_mirror(bill),
    );
    Ok(Printout { text, value: json!({"bill": serde_json::to_value(bill)?}) })
}

fn beside_mirror(bill: &Bill) -> String {
    let mirror = show::size(bill.mirror_bytes);
    let share = bill.total_bytes as f64 / bill.mirror_bytes.max(1) as f64;
    if bill.mirror_is_cheaper {
        let advice = if bill.fill_bytes > bill.mirror_bytes {
            "The fills alone are more. Use a mirror if the site can share one."
        } else if bill.running_share == Some(1.0) {
            "Use a mirror, lower --steady, or stop the clock with a short --linger."
        } else {
            "Use a mirror if the site can store one."
        };
        return format!(
            "A mirror is cheaper, and perfectly private. It downloads {mirror} once,\n\
             and the first month here moves {share:.1} times that.\n{advice}"
        );
    }
    let mut text = format!("The first month moves {} of a mirror's {mirror}.", percent(share));
    if let Some(months) = bill.months_to_mirror.filter(|&months| months < MOST_MONTHS) {
        text += &format!("\nA mirror that is never updated is cheaper after {months:.1} months.");
    }
    text
}

fn percent(share: f64) -> String {
    format!("{:.2}%", 100.0 * share)
}
