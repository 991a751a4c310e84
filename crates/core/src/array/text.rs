//! Reading an array as it is copied from a paper, its LaTeX source or a spreadsheet.

use std::sync::Arc;

use crate::array::error::ArrayError;
use crate::array::family::{Array, Family};
use crate::array::listed::Listed;
use crate::limits::{self, within};

const STARS: [char; 6] = ['*', '∗', '⋆', '★', '＊', '⁎'];
const STAR_COMMANDS: [&str; 3] = ["ast", "star", "bigstar"];
/// LaTeX that only draws rules, brackets or space, or sets a font.
const IDLE_COMMANDS: [&str; 11] = [
    "hline",
    "hdashline",
    "toprule",
    "midrule",
    "bottomrule",
    "left",
    "right",
    "quad",
    "mathbf",
    "textbf",
    "text",
];
/// Beside white space, these stand between cells or around them.
const SEPARATORS: &str = ",;&|$\"'()[]{}\u{feff}\u{200b}";

impl Array {
    /// Reads a file with a row for each block and a column for each member: a star if the member
    /// caches the block, and else the number of a sum.
    pub fn parse(bytes: &[u8]) -> Result<Self, ArrayError> {
        within("the bytes in the array's file", bytes.len() as u64, limits::LISTED_FILE_BYTES)?;
        let mut rows: Vec<Vec<Option<u32>>> = Vec::new();
        for row in without_latex(&decode(bytes)?).lines() {
            let words = row.split(|c: char| c.is_whitespace() || SEPARATORS.contains(c));
            let words = words.filter(|word| !word.is_empty()).enumerate();
            let cells = words.map(|(column, word)| cell(word, rows.len(), column));
            let cells: Vec<Option<u32>> = cells.collect::<Result<_, _>>()?;
            if cells.is_empty() {
                continue;
            }
            if let Some(first) = rows.first()
                && first.len() != cells.len()
            {
                let row = rows.len() + 1;
                let expected = first.len();
                let found = cells.len();
                return Err(ArrayError::Invalid(format!(
                    "row 1 has {expected} cells and row {row} has {found}; each needs one for every member"
                )));
            }
            rows.push(cells);
        }
        let members = rows.first().map_or(0, Vec::len) as u32;
        Self::new(Family::Listed(Arc::new(Listed::new(members, &rows.concat())?)))
    }
}

/// UTF-8, or UTF-16 with a byte-order mark.
fn decode(bytes: &[u8]) -> Result<String, ArrayError> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit))).ok()
    };
    let text = match bytes {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => str::from_utf8(bytes).ok().map(str::to_owned),
    };
    text.ok_or(ArrayError::Malformed("it is not text; save it as UTF-8"))
}

/// The text with a line for each row, and without comments or the commands that hold no cell.
fn without_latex(text: &str) -> String {
    let lines = text.split(['\r', '\n']).filter_map(|line| line.split(['%', '#']).next());
    let lines: Vec<&str> = lines.filter(|line| !line.trim().is_empty()).collect();
    let rows = match &lines[..] {
        // Where `\\` ends the rows, lines may break anywhere.
        _ if lines.iter().any(|line| line.contains("\\\\")) => {
            lines.join(" ").replace("\\\\", "\n")
        }
        // As in [* 1; 1 *].
        [only] => only.replace(';', "\n"),
        _ => lines.join("\n"),
    };

    let mut pieces = rows.split('\\');
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let (command, rest) =
            piece.split_at(piece.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(piece.len()));
        let kept = match command {
            "begin" | "end" => after_environment(rest).to_owned(),
            _ if STAR_COMMANDS.contains(&command) => format!("*{rest}"),
            _ if command.is_empty() || IDLE_COMMANDS.contains(&command) => rest.to_owned(),
            _ => format!("\\{piece}"),
        };
        plain = plain + " " + &kept;
    }
    plain
}

/// What follows the name of an environment, and its list of columns if it has one.
fn after_environment(text: &str) -> &str {
    let Some((name, mut rest)) = text.split_once('}') else { return text };
    if name.ends_with("array") || name.ends_with("tabular") {
        let columns =
            rest.trim_start_matches(' ').strip_prefix('{').and_then(|list| list.split_once('}'));
        rest = columns.map_or(rest, |(_, after)| after);
    }
    rest
}

/// `row` and `column` count from 0.
fn cell(word: &str, row: usize, column: usize) -> Result<Option<u32>, ArrayError> {
    if word.strip_prefix(STARS) == Some("") {
        return Ok(None);
    }
    word.parse().map(Some).map_err(|_| {
        let row = row + 1;
        let column = column + 1;
        ArrayError::Invalid(format!(
            "row {row}, column {column} has {word:.20?}; write * or the number of a sum"
        ))
    })
}
