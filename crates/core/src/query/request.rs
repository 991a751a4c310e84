//! What a database is asked: the paper's coefficient matrix, in factored form.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;

use crate::limits::{self, TooLarge, within};
use crate::query::segment::Segment;
use crate::query::selectors::{self, Selectors};

/// Rows of messages, and one selector for each user and each message that a row names.
///
/// For each stripe, group, subset S and row, the answer has one packet: the sum, over the row's
/// messages, of the extra packet of S and of each member u's selected slot in the block of S − u.
/// Selector 0 selects nothing.
#[derive(Clone)]
pub struct Query {
    pub(crate) segment: Segment,
    pub(crate) users: u32,
    pub(crate) rows: Rows,
    pub(crate) selectors: Selectors,
}

/// Which messages each row names. Row after row, these are the query's columns.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Rows {
    /// One row with all these messages.
    Together(Range<u32>),
    /// One row for each of these messages.
    Apart(Range<u32>),
    /// Any rows.
    Listed(Vec<Vec<u32>>),
}

/// A query that a database will not run.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum QueryError {
    /// Its parts do not fit together.
    #[error("{0}")]
    Malformed(&'static str),
    /// It passes a limit.
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
}

impl Query {
    /// Checks that `selectors` holds exactly one selector in range for each user and column.
    pub fn new(
        segment: Segment,
        users: u32,
        rows: Rows,
        selectors: Bytes,
    ) -> Result<Self, QueryError> {
        let layout = segment.layout();
        within("the number of users", users.into(), limits::USERS)?;
        within("the number of columns", rows.columns(), 2 * limits::FILES)?;
        within("the bytes of selectors", selectors.len() as u64, limits::QUERY_BYTES)?;
        if users < layout.group() || (layout.slots() == 0 && users != 1) {
            return Err(QueryError::Malformed("users must fill a group, and be 1 without slots"));
        }
        if rows.iter().any(|row| row.len() == 0) {
            return Err(QueryError::Malformed("every row must name a message"));
        }
        let width = selectors::width(layout.slots());
        let count = u64::from(users) * rows.columns();
        if selectors.len() as u64 != (count * u64::from(width)).div_ceil(8) {
            return Err(QueryError::Malformed("selectors must have one value per user and column"));
        }
        let selectors = Selectors { width, bytes: selectors };
        let all_valid = (layout.slots() + 1).is_power_of_two();
        if !all_valid && (0..count as usize).any(|i| selectors.get(i) > layout.slots()) {
            return Err(QueryError::Malformed("a selector is larger than the number of slots"));
        }
        Ok(Self { segment, users, rows, selectors })
    }

    /// Checks the query against a library, and that its cost is in proportion to its size.
    pub fn check(&self, messages: u32, message_bytes: u64) -> Result<(), QueryError> {
        let (segment, layout) = (self.segment, self.segment.layout());
        segment.check(message_bytes)?;
        within("the highest message number, from 1,", self.rows.end(), messages.into())?;

        let packets = self.answer_packets();
        let library = u64::from(messages) * u64::from(layout.packets());
        within("the answer packets for a stripe", packets, library.min(limits::ANSWER_PACKETS))?;
        let bytes = packets * u64::from(segment.packet_bytes());
        within("the answer bytes for a stripe", bytes, limits::STRIPE_BYTES)?;

        // A user's selectors pay for a few passes over the library, and no more.
        let pass = u64::from(messages) * message_bytes.max(4096) + (1 << 24);
        let allowed = pass.saturating_mul(4 * (u64::from(self.users) + 1));
        let packet_bytes = u64::from(segment.packet_bytes()).min(segment.packet_total());
        let stripe = self.stripe_work(packet_bytes).saturating_add(1 << 16);
        within("the work, in bytes,", stripe.saturating_mul(segment.stripe_count()), allowed)?;
        Ok(())
    }

    /// The most bytes that one stripe's answer adds up. A packet costs at least a cache line.
    pub fn stripe_work(&self, packet_bytes: u64) -> u64 {
        let layout = self.segment.layout();
        let members = if layout.slots() == 0 { 0 } else { layout.copies() + 1 };
        (layout.answered_subsets(self.users) * u64::from(members + u32::from(layout.extras())))
            .saturating_mul(self.rows.columns())
            .saturating_mul(packet_bytes.max(64))
    }

    /// Packets in the answer for each stripe.
    pub fn answer_packets(&self) -> u64 {
        self.segment.layout().answered_subsets(self.users) * self.rows.count()
    }

    /// The same query, for what is left after the first `stripes` stripes.
    pub fn skip(&self, stripes: u64) -> Self {
        Self { segment: self.segment.skip(stripes), ..self.clone() }
    }

    /// The range and layout that it applies to.
    pub fn segment(&self) -> Segment {
        self.segment
    }

    /// Users with selectors, over all groups.
    pub fn users(&self) -> u32 {
        self.users
    }

    /// Its rows.
    pub fn rows(&self) -> &Rows {
        &self.rows
    }

    /// The packed selectors: user after user, column after column.
    pub fn selectors(&self) -> &Bytes {
        &self.selectors.bytes
    }
}

impl fmt::Debug for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Query").field("segment", &self.segment).finish_non_exhaustive()
    }
}

impl Rows {
    /// How many rows there are.
    pub fn count(&self) -> u64 {
        match self {
            Self::Together(_) => 1,
            Self::Apart(messages) => messages.len() as u64,
            Self::Listed(rows) => rows.len() as u64,
        }
    }

    /// How many messages the rows name, with repeats.
    pub fn columns(&self) -> u64 {
        match self {
            Self::Together(messages) | Self::Apart(messages) => messages.len() as u64,
            Self::Listed(rows) => rows.iter().map(|row| row.len() as u64).sum(),
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Row<'_>> {
        (0..self.count() as u32).map(move |row| match self {
            Self::Together(messages) => Row::Run(messages.clone()),
            Self::Apart(messages) => Row::Run(messages.start + row..messages.start + row + 1),
            Self::Listed(rows) => Row::List(&rows[row as usize]),
        })
    }

    /// One more than the highest message named.
    fn end(&self) -> u64 {
        match self {
            Self::Together(messages) | Self::Apart(messages) => messages.end.into(),
            Self::Listed(rows) => {
                rows.iter().flatten().map(|&message| u64::from(message) + 1).max().unwrap_or(0)
            }
        }
    }
}

/// The messages of one row.
pub(crate) enum Row<'a> {
    Run(Range<u32>),
    List(&'a [u32]),
}

impl Row<'_> {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Run(messages) => messages.len(),
            Self::List(messages) => messages.len(),
        }
    }

    pub(crate) fn message(&self, index: usize) -> usize {
        match self {
            Self::Run(messages) => messages.start as usize + index,
            Self::List(messages) => messages[index] as usize,
        }
    }
}
