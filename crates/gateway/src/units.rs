//! Numbers as people read them.

use std::time::Duration;

/// As in `48 B` or `1.5 GB`. The units are decimal, as those of a data plan are.
pub(crate) fn size(bytes: u64) -> String {
    if bytes < 1000 {
        return format!("{bytes} B");
    }
    let mut value = bytes as f64;
    for unit in ["kB", "MB", "GB", "TB"] {
        value /= 1000.0;
        if value < 999.95 {
            return format!("{value:.1} {unit}");
        }
    }
    format!("{:.1} PB", value / 1000.0)
}

/// As in `3 hours`, rounded down.
pub(crate) fn time(time: Duration) -> String {
    let (count, unit) = match time.as_secs() {
        seconds @ ..120 => (seconds, "second"),
        seconds @ ..7200 => (seconds / 60, "minute"),
        seconds @ ..172_800 => (seconds / 3600, "hour"),
        seconds => (seconds / 86_400, "day"),
    };
    format!("{count} {unit}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_number_takes_the_unit_that_keeps_it_short() {
        let sizes = [0, 999, 1000, 999_949, 999_950, 1_500_000_000].map(size);
        assert_eq!(sizes, ["0 B", "999 B", "1.0 kB", "999.9 kB", "1.0 MB", "1.5 GB"]);
        let times = [1, 119, 120, 7200, 172_800].map(Duration::from_secs).map(time);
        assert_eq!(times, ["1 second", "119 seconds", "2 minutes", "2 hours", "2 days"]);
    }
}
