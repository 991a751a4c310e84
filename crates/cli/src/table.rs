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
    let names = header.iter().map(|&name| name.to_owned()).collect();
    let mut rows: Vec<Vec<String>> =
        [names].into_iter().chain(rows.into_iter().map(Vec::from_iter)).collect();
    if excess(&widths(&rows)) > 0 {
        rows.iter_mut().flatten().for_each(round);
    }
    let mut widths = widths(&rows);
    if text_columns > 0 {
        widths[0] = widths[0].saturating_sub(excess(&widths)).max(header[0].len());
    }

    let cell = |column: usize, text: &str| match widths[column] {
        width if text.chars().count() > width => format!("{text}\n{:width$}", ""),
        width if column < text_columns => format!("{text:<width$}"),
        width => format!("{text:>width$}"),
    };
    let line = |row: &Vec<String>| {
        let cells: Vec<String> =
            row.iter().enumerate().map(|(column, text)| cell(column, text)).collect();
        cells.join(GAP).trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<String>>().join("\n")
}

fn widths(rows: &[Vec<String>]) -> Vec<usize> {
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    (0..rows[0].len()).map(width).collect()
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
