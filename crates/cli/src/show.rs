//! Text for a terminal.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Result, anyhow};
use mupir_core::internal::{Point, Trust};
use mupir_core::{Fraction, Site};

/// The width of a narrow terminal.
pub(crate) const COLUMNS: usize = 80;
/// The most characters in a fraction that is still easy to read.
const FRACTION_CHARS: usize = 15;
const ERASE_LINE: &[u8] = b"\r\x1b[2K";

/// Whether a progress bar is on the terminal's last line.
pub(crate) static HAS_BAR: AtomicBool = AtomicBool::new(false);

/// Whether standard output has a result, or is kept for a file.
static IS_OUTPUT_TAKEN: AtomicBool = AtomicBool::new(false);

/// Keeps any later failure's JSON off standard output.
pub(crate) fn take_output() {
    IS_OUTPUT_TAKEN.store(true, Relaxed);
}

pub(crate) fn is_output_taken() -> bool {
    IS_OUTPUT_TAKEN.load(Relaxed)
}

/// The reader of standard output has left.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub(crate) struct ClosedPipe;

/// Lets `write` use standard output, where a closed pipe is no panic.
pub(crate) fn output(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    take_output();
    let mut out = io::BufWriter::new(io::stdout().lock());
    write(&mut out).and_then(|()| out.flush()).map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => ClosedPipe.into(),
        _ => anyhow!("cannot write to standard output: {error}; check where it leads"),
    })
}

/// A result.
pub(crate) fn print(text: impl Display) -> Result<()> {
    output(|out| writeln!(out, "{text}"))
}

/// A result, as one JSON object.
pub(crate) fn json(value: &impl serde::Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)?)
}

/// A line on standard error.
pub(crate) fn note(text: impl Display) {
    let _ = writeln!(stderr(), "{text}");
}

/// Standard error, at the start of a clear line.
pub(crate) fn stderr() -> io::Stderr {
    if HAS_BAR.load(Relaxed) {
        let _ = io::stderr().write_all(ERASE_LINE);
    }
    io::stderr()
}

/// Text from outside, without the characters that could steer a terminal or reorder a line.
pub(crate) fn escape(text: &str) -> String {
    let mut plain = String::new();
    for c in text.chars() {
        if steers(c) { plain.extend(c.escape_default()) } else { plain.push(c) }
    }
    plain
}

fn steers(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// One word of a shell command.
pub(crate) fn quote(word: impl Display) -> String {
    let word = escape(&word.to_string());
    shlex::try_quote(&word).map(String::from).unwrap_or_default()
}

pub(crate) fn size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

/// `3 users`, or `1 user`.
pub(crate) fn count(number: impl Into<u64>, noun: &str) -> String {
    let number = number.into();
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Exact where that is short enough to read. JSON always has it exact.
pub(crate) fn fraction(number: &Fraction) -> String {
    let exact = number.to_string();
    if exact.len() <= FRACTION_CHARS { exact } else { format!("~{:.4}", number.to_f64()) }
}

pub(crate) fn site(site: Site) -> String {
    let trust = if site.trust() == Trust::USUAL {
        String::new()
    } else {
        format!(" with {}", site.trust())
    };
    format!("(K, Ku, N) = ({}, {}, {}){trust}", site.messages(), site.users(), site.databases())
}

/// A code with its array and its groups. The paper's array goes by its t.
pub(crate) fn point(point: &Point) -> String {
    let code = point.code();
    let array = point.layout().array();
    let name = if array.is_plain() { format!("t = {}", array.copies()) } else { array.to_string() };
    match point.groups() {
        _ if !code.has_selectors() => code.to_string(),
        1 => format!("{code}, {name}"),
        groups => format!("{code}, {name}, {groups} groups of {}", array.members()),
    }
}
