//! The rows of a table of time, user and name, however a spreadsheet saved it.

use std::time::{Duration, UNIX_EPOCH};

use mupir_pack::access_log::{self, Line};
use mupir_pack::popular::fields;

const SEPARATORS: [char; 4] = ['\t', ';', ',', '|'];
/// What a header may call each column.
const TIME_TITLES: [&str; 3] = ["time", "timestamp", "date"];
const USER_TITLES: [&str; 4] = ["user", "client", "address", "ip"];
const NAME_TITLES: [&str; 4] = ["name", "path", "url", "file"];
/// A larger number is of milliseconds or less, and would put its reads years apart.
const MOST_SECONDS: f64 = 1e11;

/// How the lines of one table are laid out.
#[derive(PartialEq)]
pub(super) struct Columns {
    separator: char,
    count: usize,
    time: usize,
    user: usize,
    name: usize,
}

/// One line of a table.
pub(super) struct Row {
    pub(super) time: Duration,
    pub(super) user: String,
    pub(super) name: String,
}

impl Columns {
    /// Those that a header among the first `lines` names, or else those of a row in the usual order.
    pub(super) fn find(lines: &[Line]) -> Option<Self> {
        let tries = || lines.iter().flat_map(|line| SEPARATORS.map(|mark| (&line.text, mark)));
        tries()
            .find_map(|(text, separator)| Self::of_header(text, separator))
            .or_else(|| tries().find_map(|(text, separator)| Self::of_row(text, separator)))
    }

    /// Whether `text` is the header, or what a spreadsheet writes for an empty row or for its separator.
    pub(super) fn is_no_row(&self, text: &str) -> bool {
        cells(text, self.separator).is_empty()
            || text.starts_with("sep=")
            || Self::of_header(text, self.separator).as_ref() == Some(self)
    }

    /// A line with too many cells may have a name that lacks its quotes, and is refused.
    pub(super) fn row(&self, text: &str) -> Option<Row> {
        let cells = cells(text, self.separator);
        let cell = |place: usize| cells.get(place).filter(|cell| !cell.is_empty());
        if cells.len() > self.count || text.contains(char::REPLACEMENT_CHARACTER) {
            return None;
        }
        let time = match self.separator {
            ',' => parse_time(cell(self.time)?),
            _ => parse_time(&cell(self.time)?.replace(',', ".")),
        };
        Some(Row { time: time?, user: cell(self.user)?.clone(), name: cell(self.name)?.clone() })
    }

    fn of_header(text: &str, separator: char) -> Option<Self> {
        let cells = cells(&text.to_lowercase(), separator);
        let place = |titles: &[&str]| {
            titles.iter().find_map(|title| cells.iter().position(|cell| cell == title))
        };
        Some(Self {
            separator,
            count: cells.len(),
            time: place(&TIME_TITLES)?,
            user: place(&USER_TITLES)?,
            name: place(&NAME_TITLES)?,
        })
    }

    fn of_row(text: &str, separator: char) -> Option<Self> {
        let usual = Self { separator, count: 3, time: 0, user: 1, name: 2 };
        usual.row(text).map(|_| usual)
    }
}

/// Without the empty ones at the end.
fn cells(text: &str, separator: char) -> Vec<String> {
    let mut cells = fields(text, separator);
    while cells.pop_if(|cell| cell.is_empty()).is_some() {}
    cells
}

/// Seconds, a date that starts with its year, or the time of a log. `01/02/2024` could be either of two days.
fn parse_time(text: &str) -> Option<Duration> {
    if let Ok(seconds) = text.parse::<f64>() {
        return Duration::try_from_secs_f64(seconds).ok().filter(|_| seconds < MOST_SECONDS);
    }
    let of_log = access_log::parse_time(text.trim_matches(['[', ']']));
    of_log.map(Duration::from_secs).or_else(|| parse_date(text))
}

/// Reads `2024-03-01T13:05:09.5+01:00`, where the seconds and the zone may be missing.
fn parse_date(text: &str) -> Option<Duration> {
    let (day, rest) = text.split_once(['T', ' '])?;
    let (clock, zone) = rest.split_at(rest.find(['+', '-', 'Z', 'U']).unwrap_or(rest.len()));
    let clock = clock.trim();
    let hour = if clock.find(':') == Some(1) { "0" } else { "" };
    let seconds = if clock.matches(':').count() == 1 { ":00" } else { "" };
    let local = format!("{}T{hour}{clock}{seconds}Z", day.replace('/', "-"));
    let local = humantime::parse_rfc3339(&local).ok()?.duration_since(UNIX_EPOCH).ok()?;
    if matches!(zone, "" | "Z" | "UTC") {
        return Some(local);
    }
    let digits: u16 = format!("{:0<4}", zone[1..].replace(':', "")).parse().ok()?;
    let offset = Duration::from_secs(60 * u64::from(digits / 100 * 60 + digits % 100));
    if zone.starts_with('+') { local.checked_sub(offset) } else { local.checked_add(offset) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_time_gives_the_same() {
        for text in [
            "1709284500",
            "1.7092845E+09",
            "2024-03-01T09:15:00Z",
            "2024-03-01 09:15:00.000",
            "2024/03/01 9:15",
            "2024-03-01 09:15:00 UTC",
            "2024-03-01T14:45:00+05:30",
            "2024-03-01 04:15:00-05",
            "[01/Mar/2024:10:15:00 +0100]",
        ] {
            assert_eq!(parse_time(text), Some(Duration::from_secs(1_709_284_500)), "{text}");
        }
    }

    #[test]
    fn a_time_that_could_be_misread_is_refused() {
        for text in ["01/03/2024 09:15", "2024-03-01 9:15 PM", "1709284500000", "-1", "NaN", "1,5"]
        {
            assert_eq!(parse_time(text), None, "{text}");
        }
    }
}
