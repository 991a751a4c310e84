//! The lines of a text file, however an editor, a shell or a spreadsheet saved it.

use std::io::{self, BufReader, Bytes, Chain, Cursor, Read};

/// The most bytes, or UTF-16 units, that are kept of a line.
const LINE_UNITS: usize = 1 << 16;

const CR: u16 = b'\r' as u16;
const LF: u16 = b'\n' as u16;

/// A line that is not blank.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    /// Its place in the file, from 1.
    pub number: u64,
    /// Without its end. U+FFFD stands for invalid bytes, and for the rest of a very long line.
    pub text: String,
}

/// Reads UTF-8 or UTF-16, with or without a byte order mark, whose lines end in LF, CRLF or CR.
pub struct Lines<R> {
    bytes: Bytes<BufReader<Chain<Cursor<Vec<u8>>, R>>>,
    encoding: Encoding,
    number: u64,
    is_after_cr: bool,
}

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
}

impl<R: Read> Lines<R> {
    /// Tells the encoding from the first two bytes. `input` needs no buffer.
    pub fn new(mut input: R) -> io::Result<Self> {
        let mut start = Vec::new();
        input.by_ref().take(2).read_to_end(&mut start)?;
        let encoding = match start[..] {
            [0xff, 0xfe] | [1..=0xff, 0] => Encoding::Utf16(u16::from_le_bytes),
            [0xfe, 0xff] | [0, 1..=0xff] => Encoding::Utf16(u16::from_be_bytes),
            _ => Encoding::Utf8,
        };
        let bytes = BufReader::new(Cursor::new(start).chain(input)).bytes();
        Ok(Self { bytes, encoding, number: 0, is_after_cr: false })
    }

    fn next_line(&mut self) -> io::Result<Option<Line>> {
        while let Some(units) = self.next_units()? {
            self.number += 1;
            let mut text = match self.encoding {
                Encoding::Utf8 => {
                    let bytes: Vec<u8> = units.iter().map(|unit| *unit as u8).collect();
                    String::from_utf8_lossy(&bytes).into_owned()
                }
                Encoding::Utf16(_) => String::from_utf16_lossy(&units),
            };
            if units.len() == LINE_UNITS {
                text.push(char::REPLACEMENT_CHARACTER);
            }
            // Files that were joined have a mark at the start of each.
            let text = text.trim_start_matches('\u{feff}');
            if !text.trim().is_empty() {
                return Ok(Some(Line { number: self.number, text: text.to_owned() }));
            }
        }
        Ok(None)
    }

    fn next_units(&mut self) -> io::Result<Option<Vec<u16>>> {
        let mut units = Vec::new();
        while let Some(unit) = self.next_unit()? {
            let was_after_cr = std::mem::replace(&mut self.is_after_cr, unit == CR);
            match unit {
                LF if was_after_cr => {}
                CR | LF => return Ok(Some(units)),
                _ if units.len() < LINE_UNITS => units.push(unit),
                _ => {}
            }
        }
        Ok(if units.is_empty() { None } else { Some(units) })
    }

    fn next_unit(&mut self) -> io::Result<Option<u16>> {
        let Some(first) = self.bytes.next().transpose()? else { return Ok(None) };
        let Encoding::Utf16(join) = self.encoding else { return Ok(Some(first.into())) };
        Ok(Some(match self.bytes.next().transpose()? {
            Some(second) => join([first, second]),
            None => char::REPLACEMENT_CHARACTER as u16,
        }))
    }
}

impl<R: Read> Iterator for Lines<R> {
    type Item = io::Result<Line>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_line().transpose()
    }
}

/// The lines that could not be understood.
#[derive(Debug, Default)]
pub struct BadLines {
    /// How many there are.
    pub count: u64,
    /// The first of them.
    pub first: Option<Line>,
}

impl BadLines {
    /// Counts one more.
    pub fn add(&mut self, line: Line) {
        self.count += 1;
        self.first.get_or_insert(line);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(bytes: &[u8]) -> Vec<String> {
        let lines = Lines::new(bytes).unwrap().map(Result::unwrap);
        lines.map(|line| format!("{}:{}", line.number, line.text)).collect()
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_lines() {
        for mark in ["", "\u{feff}"] {
            for end in ["\n", "\r\n", "\r"] {
                let text = format!("{mark}a b{end}{end} {end}Ċafé ⛵𝄞{end}last");
                let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [text.into_bytes(), little, big] {
                    assert_eq!(lines(&bytes), ["1:a b", "4:Ċafé ⛵𝄞", "5:last"]);
                }
            }
        }
    }

    #[test]
    fn what_is_lost_of_a_line_is_marked() {
        assert_eq!(lines(b"caf\xe9\nb\n"), ["1:caf\u{fffd}", "2:b"]);
        assert_eq!(lines(b"\xff\xfea\0b"), ["1:a\u{fffd}"]);
        let kept = "a".repeat(LINE_UNITS);
        let expected = [format!("1:{kept}\u{fffd}"), "2:b".to_owned()];
        assert_eq!(lines(format!("{kept}{kept}\nb").as_bytes()), expected);
        assert!(lines(b"").is_empty());
    }
}
