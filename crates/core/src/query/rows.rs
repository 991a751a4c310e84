//! The rows of a query.

use std::ops::Range;

use crate::query::lanes::Lanes;

/// Which messages each row names. Row after row, these are the query's columns.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Rows {
    /// One row for each of these lanes, with all of the messages that lie in it. Lanes count from the
    /// first of the messages.
    Together(Range<u32>, Lanes),
    /// One row for each of these messages.
    Apart(Range<u32>),
    /// Any rows.
    Listed(Vec<Vec<u32>>),
}

impl Rows {
    /// Those of a database that is asked nothing.
    pub(crate) const NONE: Self = Self::Apart(0..0);

    /// How many rows there are.
    pub fn count(&self) -> u64 {
        match self {
            Self::Together(_, lanes) => lanes.count().into(),
            Self::Apart(messages) => messages.len() as u64,
            Self::Listed(rows) => rows.len() as u64,
        }
    }

    /// How many lanes the messages are spread over.
    pub fn width(&self) -> u32 {
        match self {
            Self::Together(_, lanes) => lanes.width(),
            Self::Apart(_) | Self::Listed(_) => 1,
        }
    }

    /// How many messages the longest lane of the width has. Other rows have no lanes.
    pub fn positions(&self) -> u32 {
        match self {
            Self::Together(messages, lanes) => (messages.len() as u32).div_ceil(lanes.width()),
            Self::Apart(_) | Self::Listed(_) => 0,
        }
    }

    /// How many messages the rows name, with repeats.
    pub fn columns(&self) -> u64 {
        match self {
            Self::Together(messages, lanes) => lanes.columns(messages.len() as u32).into(),
            Self::Apart(messages) => messages.len() as u64,
            Self::Listed(rows) => rows.iter().map(|row| row.len() as u64).sum(),
        }
    }

    /// Whether any row names no message.
    pub(crate) fn has_empty_row(&self) -> bool {
        match self {
            // No lane is shorter than the last.
            Self::Together(_, lanes) => self.row(lanes.count() - 1).len() == 0,
            Self::Apart(_) => false,
            Self::Listed(rows) => rows.iter().any(Vec::is_empty),
        }
    }

    /// Whether it has all lanes of a width that is a power of two. Such lanes nest: each is made of whole
    /// lanes of any larger such width.
    pub(crate) fn nests(&self) -> bool {
        matches!(self, Self::Together(_, lanes) if *lanes == Lanes::all(lanes.width()))
            && self.width().is_power_of_two()
    }

    /// Each of `rows`, with the number of its first column.
    pub(crate) fn some(&self, rows: Range<usize>) -> impl Iterator<Item = (Row<'_>, usize)> {
        let mut next_column = self.first_column(rows.start as u32);
        rows.map(move |row| {
            let (row, first_column) = (self.row(row as u32), next_column);
            next_column += row.len();
            (row, first_column)
        })
    }

    /// How many columns the rows before `row` have.
    pub(crate) fn first_column(&self, row: u32) -> usize {
        match self {
            Self::Together(messages, lanes) => {
                let first = lanes.range().start;
                let before = Lanes::new(lanes.width(), first..first + row);
                before.map_or(0, |lanes| lanes.columns(messages.len() as u32) as usize)
            }
            Self::Apart(_) => row as usize,
            Self::Listed(rows) => rows[..row as usize].iter().map(Vec::len).sum(),
        }
    }

    fn row(&self, row: u32) -> Row<'_> {
        match self {
            Self::Together(messages, lanes) => {
                let first = messages.start.saturating_add(lanes.range().start + row);
                Row::Run(first..messages.end, lanes.width())
            }
            Self::Apart(messages) => Row::Run(messages.start + row..messages.start + row + 1, 1),
            Self::Listed(rows) => Row::List(&rows[row as usize]),
        }
    }

    /// The row of `Apart` that names `message`.
    pub(crate) fn alone(&self, message: u32) -> Option<u32> {
        let Self::Apart(messages) = self else { return None };
        messages.contains(&message).then(|| message - messages.start)
    }

    /// One more than the highest message named.
    pub(crate) fn end(&self) -> u64 {
        match self {
            Self::Together(messages, _) | Self::Apart(messages) => messages.end.into(),
            Self::Listed(rows) => {
                rows.iter().flatten().map(|&message| u64::from(message) + 1).max().unwrap_or(0)
            }
        }
    }
}

/// The messages of one row.
#[derive(Clone)]
pub(crate) enum Row<'a> {
    /// A range, and the step from one of the row's messages to the next.
    Run(Range<u32>, u32),
    List(&'a [u32]),
}

impl Row<'_> {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Run(messages, step) => messages.len().div_ceil(*step as usize),
            Self::List(messages) => messages.len(),
        }
    }

    /// The places in the row that name one of `messages`, each with its message.
    pub(crate) fn within(&self, messages: Range<u32>) -> impl Iterator<Item = (usize, u32)> {
        let named = self.places(messages.clone()).map(|place| (place, self.message(place)));
        named.filter(move |(_, message)| messages.contains(message))
    }

    /// The places in the row that may name one of `messages`.
    pub(crate) fn places(&self, messages: Range<u32>) -> Range<usize> {
        match self {
            Self::Run(run, step) => {
                let place =
                    |message: u32| message.min(run.end).saturating_sub(run.start).div_ceil(*step);
                place(messages.start) as usize..place(messages.end) as usize
            }
            Self::List(list) => 0..list.len(),
        }
    }

    fn message(&self, place: usize) -> u32 {
        match self {
            Self::Run(messages, step) => messages.start + place as u32 * step,
            Self::List(messages) => messages[place],
        }
    }
}
