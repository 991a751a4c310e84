//! Tables that fit a narrow terminal.

use mupir_core::Fraction;

use crate::show::COLUMNS;

const GAP: &str = "  ";
/// In a table that is too wide, a longer fraction becomes a decimal.
const SHORT_FRACTION_CHARS: usize = 7;

/// Columns, of which the first `text_columns` are flush left and the rest flush right. If they are
/// too wide, long fractions are rounded, and then a long first cell gets a line of its own.
pub(crate) fn table(
    header: &[&str],
    text_columns: usize,
    rows: impl IntoIterator<Item = impl IntoIterator<Item = String>>,
) -> String {
    let cells = cells(header, rows);
    let mut widths = widths(&cells);
    if text_columns > 0 {
        widths[0] = widths[0].saturating_sub(excess(&widths)).max(header[0].len());
    }
    let lines: Vec<String> = cells.iter().map(|row| line(row, &widths, text_columns)).collect();
    lines.join("\n")
}

/// Whether [`table`] keeps each row on one line of a narrow terminal.
pub(crate) fn fits(header: &[&str], rows: &[Vec<String>]) -> bool {
    excess(&widths(&cells(header, rows.iter().cloned()))) == 0
}

fn cells(
    header: &[&str],
    rows: impl IntoIterator<Item = impl IntoIterator<Item = String>>,
) -> Vec<Vec<String>> {
    let mut cells: Vec<Vec<String>> = vec![header.iter().map(|&name| name.to_owned()).collect()];
    cells.extend(rows.into_iter().map(Vec::from_iter));
    if excess(&widths(&cells)) > 0 {
        for cell in cells.iter_mut().flatten() {
            round(cell);
        }
    }
    cells
}

fn line(row: &[String], widths: &[usize], text_columns: usize) -> String {
    let mut cells = Vec::new();
    for (column, (text, &width)) in row.iter().zip(widths).enumerate() {
        cells.push(if text.chars().count() > width {
            format!("{text}\n{:width$}", "")
        } else if column < text_columns {
            format!("{text:<width$}")
        } else {
            format!("{text:>width$}")
        });
    }
    cells.join(GAP).trim_end().to_owned()
}

fn widths(rows: &[Vec<String>]) -> Vec<usize> {
    let mut widths = vec![0; rows[0].len()];
    for row in rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().max(*width);
        }
    }
    widths
}

fn excess(widths: &[usize]) -> usize {
    (widths.iter().sum::<usize>() + GAP.len() * (widths.len() - 1)).saturating_sub(COLUMNS)
}

fn round(cell: &mut String) {
    if cell.contains('/')
        && cell.len() > SHORT_FRACTION_CHARS
        && let Some(number) = Fraction::parse(cell)
    {
        *cell = format!("~{:.4}", number.to_f64());
    }
}
