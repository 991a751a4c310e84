//! A workload from a file: an access log, or a table of time, user and name.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use mupir_pack::access_log::{BadLines, Line, Lines, Request, name_of};
use mupir_pack::popular::{COMPRESSED, Name};

use crate::error::Error;
use crate::replay::rows::{Columns, Row};
use crate::replay::workload::{Read, Workload};

/// The first so many lines decide what kind of file it is.
const SAMPLE_LINES: usize = 100;
const SHOWN_CHARS: usize = 200;
/// The numbers that a spreadsheet has for the days of the years 2000 to 2049.
const SPREADSHEET_DAYS: Range<u64> = 36_526..54_789;
const FORMS: &str = "give an access log in Common or Combined Log Format, or a CSV of time, user \
                     and name, with times in seconds or as in 2024-03-01 13:05:09";

/// What the lines so far have given.
#[derive(Default)]
struct Recording {
    users: Vec<String>,
    places: HashMap<String, usize>,
    reads: Vec<Read>,
    other_lines: u64,
    bad_lines: BadLines,
}

impl Workload {
    /// Reads an access log, or a table of time, user and name. It blocks.
    pub fn read(path: &Path) -> Result<Self, Error> {
        let refuse = |why: String| Error::Workload(path.to_owned(), why);
        let unreadable = |error: io::Error| refuse(format!("{error}; check the path"));
        let mut file = BufReader::new(File::open(path).map_err(unreadable)?);
        let start = file.fill_buf().map_err(unreadable)?;
        if COMPRESSED.iter().any(|magic| start.starts_with(magic)) {
            let why = "it is compressed, or a spreadsheet; decompress it, or save it as CSV";
            return Err(refuse(why.to_owned()));
        }
        let Recording { users, reads, other_lines, bad_lines, .. } =
            Recording::of(file).map_err(unreadable)?;
        if !reads.is_empty() {
            if reads.iter().all(|read| SPREADSHEET_DAYS.contains(&read.time.as_secs())) {
                tracing::warn!(
                    "the times in {path:?} are taken as seconds; if they are a spreadsheet's days, save them as in 2024-03-01 13:05:09"
                );
            }
            return Ok(Self { other_lines, bad_lines, ..Self::new(users, reads) });
        }
        Err(refuse(match bad_lines.first {
            _ if other_lines > 0 => {
                "it has no successful GET; give a log of files that were read".to_owned()
            }
            Some(Line { number, text }) => {
                format!("it has no reads, and line {number} is {text:?}; {FORMS}")
            }
            None => format!("it has no reads; {FORMS}"),
        }))
    }
}

impl Recording {
    fn of(file: impl io::Read) -> io::Result<Self> {
        let mut lines = Lines::new(file)?;
        let sample: Vec<Line> = lines.by_ref().take(SAMPLE_LINES).collect::<io::Result<_>>()?;
        let is_log = sample.iter().any(|line| Request::parse(&line.text).is_some());
        let columns = if is_log { None } else { Columns::find(&sample) };
        let mut recording = Self::default();
        for line in sample.into_iter().map(Ok).chain(lines) {
            let Line { number, text } = line?;
            let is_understood = match &columns {
                Some(columns) => recording.add_row(columns, &text),
                None => recording.add_request(&text),
            };
            if !is_understood {
                let text = text.chars().take(SHOWN_CHARS).collect();
                recording.bad_lines.add(Line { number, text });
            }
        }
        Ok(recording)
    }

    fn add_request(&mut self, text: &str) -> bool {
        let Some(request) = Request::parse(text) else { return false };
        if request.is_read() {
            let user = request.user.unwrap_or(request.address);
            self.add(
                Duration::from_secs(request.time),
                user,
                Name::from_url(&name_of(&request.path)),
            );
        } else {
            self.other_lines += 1;
        }
        true
    }

    fn add_row(&mut self, columns: &Columns, text: &str) -> bool {
        let Some(Row { time, user, name }) = columns.row(text) else {
            return columns.is_no_row(text);
        };
        self.add(time, &user, Name::from_text(&name));
        true
    }

    fn add(&mut self, time: Duration, user: &str, Name { spellings }: Name) {
        let place = *self.places.entry(user.to_owned()).or_insert(self.users.len());
        if place == self.users.len() {
            self.users.push(user.to_owned());
        }
        self.reads.push(Read { time, user: place, spellings });
    }
}
