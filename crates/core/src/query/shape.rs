//! All of a query but its selectors. It is public, and it fixes the answer's size and its cost.
//!
//! A query's work is the bytes that a database could have to sum, with the expanding of its keys. Each packet
//! counts as at least 64 bytes, and each stripe as 64 KiB more. The limit is in passes. One pass is the size of
//! the library, with each message counted as at least 4 KiB, and 16 MiB more.

use std::sync::{Arc, OnceLock};

use crate::limits::{self, within};
use crate::query::encoding::{Queries, QuerySize};
use crate::query::error::QueryError;
use crate::query::roster::{Group, Roster};
use crate::query::rows::Rows;
use crate::query::segment::Segment;

/// With more symbols in a block, summing whole stripes for each would not pay.
pub(crate) const MULTIPLY_SYMBOLS: u32 = 8;
/// The widest query that shares a pass with narrower ones.
pub(crate) const WIDEST_NESTED: u32 = 64;
/// Touching a packet costs a cache line, however small the packet is.
const LINE_BYTES: u64 = 64;
/// A short message may be cut into this many tiny blocks, and every lane has to scatter them all.
const SMALL_BLOCKS: u32 = 2048;
/// Starting on a stripe costs about as much as adding this many bytes.
const STRIPE_OVERHEAD: u64 = 64 << 10;
/// Reading a byte of a key, or making a byte of its selectors, costs about as much as adding so many.
const KEY_BYTE_WORK: u64 = 16;
/// Each request's selectors pay for this many passes over the library.
const PASSES: u64 = 4;
/// A pass is allowed a page for each message, and this much more, so that tiny libraries work.
const PASS_MESSAGE_BYTES: u64 = 4096;
const PASS_ALLOWANCE: u64 = 16 << 20;

/// A segment, the requests on it, and the rows to answer for each sum.
#[derive(Clone)]
pub struct Shape {
    segment: Segment,
    roster: Roster,
    rows: Rows,
    every_sum: bool,
    queries: Queries,
    /// Listed on first use, so that a shape can be refused before its array's table is built.
    groups: Arc<OnceLock<Vec<Group>>>,
    sums: OnceLock<u64>,
}

impl Shape {
    /// Sums with no member that asks are answered only with `every_sum`. Nothing is built yet.
    pub fn new(
        segment: Segment,
        roster: Roster,
        rows: Rows,
        every_sum: bool,
    ) -> Result<Self, QueryError> {
        let layout = segment.layout();
        let requests = within("the number of users", roster.requests(), limits::USERS)?;
        within("the number of columns", rows.columns(), 2 * limits::MESSAGES)?;
        if roster.counts().len() != layout.array().members() as usize {
            return Err(QueryError::Malformed("each member of the array needs a request count"));
        }
        if requests == 0 || (layout.slots() == 0 && requests != 1) {
            return Err(QueryError::Malformed("a query needs a user, and only one without slots"));
        }
        if rows.has_empty_row() {
            return Err(QueryError::Malformed("every row must name a message"));
        }
        let sums = roster.fewest_sums(layout.array(), every_sum);
        within("the answer packets for a stripe", sums, limits::ANSWER_PACKETS)?;
        Ok(Self {
            segment,
            roster,
            rows,
            every_sum,
            queries: Queries::Bits,
            groups: Arc::default(),
            sums: OnceLock::new(),
        })
    }

    /// The same, with its selectors sent as keys.
    pub fn with_keys(self) -> Result<Self, QueryError> {
        let layout = self.segment.layout();
        if layout.slots() != 1 || layout.extras() || layout.field().is_some() {
            return Err(QueryError::Malformed("keys need one slot, no extras and no field"));
        }
        if !matches!(self.rows, Rows::Together(..)) {
            return Err(QueryError::Malformed("keys need rows that are `together`"));
        }
        Ok(Self { queries: Queries::Keys, ..self })
    }

    /// Checks it against a library, and that its cost is in proportion to its requests.
    pub fn check(&self, messages: u32, message_bytes: u64) -> Result<(), QueryError> {
        self.check_by_counting(messages, message_bytes)?;
        self.check_cost(self.sums(), messages.into(), message_bytes)
    }

    /// All of [`Self::check`] that builds nothing. Only the array's table tells exactly how many sums
    /// are sent, so this takes the fewest that they can be.
    pub fn check_by_counting(&self, messages: u32, message_bytes: u64) -> Result<(), QueryError> {
        self.segment.check(message_bytes)?;
        within("the highest message number, from 1,", self.rows.end(), messages.into())?;
        let sums = self.roster.fewest_sums(self.segment.layout().array(), self.every_sum);
        self.check_cost(sums, messages.into(), message_bytes)
    }

    /// Checks the size of the answer and the work for it, if `sums` sums are sent.
    fn check_cost(&self, sums: u64, messages: u64, message_bytes: u64) -> Result<(), QueryError> {
        let segment = &self.segment;
        let library_packets = messages * u64::from(segment.layout().packets());
        let most_packets = library_packets.min(limits::ANSWER_PACKETS);
        let packets = sums * self.sum_packets();
        within("the answer packets for a stripe", packets, most_packets)?;
        let bytes = packets * u64::from(segment.packet_bytes());
        within("the answer bytes for a stripe", bytes, limits::STRIPE_BYTES)?;

        let pass = messages * message_bytes.max(PASS_MESSAGE_BYTES) + PASS_ALLOWANCE;
        let allowed = pass.saturating_mul(PASSES * (self.selections() + 1));
        let stripe = self.least_work(sums).saturating_add(STRIPE_OVERHEAD + self.expanding_work());
        within("the work, in bytes,", stripe.saturating_mul(segment.stripe_count()), allowed)?;
        Ok(())
    }

    /// Keys are expanded anew for each stripe.
    fn expanding_work(&self) -> u64 {
        match self.queries {
            Queries::Bits => 0,
            Queries::Keys => KEY_BYTE_WORK * (self.selector_bytes() + self.expanded_bytes()),
        }
    }

    /// The work for one stripe by the cheaper way.
    fn least_work(&self, sums: u64) -> u64 {
        let gathering = self.gathering_work(sums);
        if self.can_multiply() { gathering.min(self.multiplying_work(sums)) } else { gathering }
    }

    /// About the most bytes that are added up for one stripe, if each packet gathers its terms.
    pub(crate) fn gathering_work(&self, sums: u64) -> u64 {
        let layout = self.segment.layout();
        let packet_bytes = u64::from(self.segment.tight().packet_bytes());
        let members = if layout.slots() == 0 { 0 } else { layout.array().sum_members() };
        let terms =
            sums * u64::from(members * layout.column_selectors() + u32::from(layout.extras()));
        let planes = u64::from(layout.symbol_packets());
        (planes * terms * (planes * packet_bytes).max(LINE_BYTES))
            .saturating_mul(self.rows.columns())
    }

    /// The same, if each request sums whole stripes of a row and scatters the result.
    pub(crate) fn multiplying_work(&self, sums: u64) -> u64 {
        let layout = self.segment.layout();
        let requests = self.selections();
        let packet_bytes = u64::from(self.segment.tight().packet_bytes());
        let symbol_bytes = packet_bytes * u64::from(layout.symbol_packets());
        let stripe_bytes = u64::from(layout.packets()) * packet_bytes;
        let passes = requests * u64::from(layout.symbols().div_ceil(4));
        let summing = (passes * stripe_bytes.max(LINE_BYTES)).saturating_mul(self.rows.columns());

        let extras = if layout.extras() { sums } else { 0 };
        let terms = requests * u64::from(layout.array().lacking_blocks()) + extras;
        let is_short = self.segment.stripe_count() == 1 && layout.array().blocks() <= SMALL_BLOCKS;
        let term_bytes = if is_short { symbol_bytes } else { symbol_bytes.max(LINE_BYTES) };
        summing.saturating_add((terms * term_bytes).saturating_mul(self.rows.count()))
    }

    /// Whether each request's selection can be summed over whole stripes, whatever the packets.
    pub(crate) fn can_multiply(&self) -> bool {
        matches!(self.rows, Rows::Together(..))
            && (1..=MULTIPLY_SYMBOLS).contains(&self.segment.layout().symbols())
    }

    /// Whether it can share a pass with queries of other widths. The pass then takes the lanes of the widest
    /// one by one, and every query pays a little for each, so none may be very wide.
    pub(crate) fn nests(&self) -> bool {
        self.rows.nests()
            && self.rows.width() <= WIDEST_NESTED
            && self.segment.layout().column_bits() == 1
    }

    /// How many sums over the library it takes: one for each request, and over a field one for each bit
    /// of an element.
    pub fn selections(&self) -> u64 {
        self.roster.requests() * u64::from(self.segment.layout().symbol_packets())
    }

    /// Packets in the answer for each sum that is sent: a symbol for each row.
    pub fn sum_packets(&self) -> u64 {
        self.rows.count() * u64::from(self.segment.layout().symbol_packets())
    }

    /// Packets in the answer for each stripe: for each group, each sum that is sent, and each row.
    pub fn answer_packets(&self) -> u64 {
        self.sums() * self.sum_packets()
    }

    /// Bytes in the whole answer.
    pub fn answer_bytes(&self) -> u64 {
        self.answer_packets() * self.segment.packet_total()
    }

    /// Bytes that its selectors take as they are sent.
    pub fn selector_bytes(&self) -> u64 {
        self.size().bytes(self.queries)
    }

    /// Bytes that its keys expand to. Bits need no expanding.
    pub fn expanded_bytes(&self) -> u64 {
        match self.queries {
            Queries::Bits => 0,
            Queries::Keys => self.size().bytes(Queries::Bits),
        }
    }

    /// How its selectors are sent.
    pub fn queries(&self) -> Queries {
        self.queries
    }

    pub(crate) fn size(&self) -> QuerySize {
        QuerySize {
            requests: self.roster.requests(),
            request_bits: self.rows.columns() * u64::from(self.segment.layout().column_bits()),
            lanes: self.rows.count(),
            positions: self.rows.positions(),
        }
    }

    /// The range and layout that it applies to.
    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    /// Which members ask.
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// Its rows.
    pub fn rows(&self) -> &Rows {
        &self.rows
    }

    /// Whether sums with no member that asks are answered too.
    pub fn every_sum(&self) -> bool {
        self.every_sum
    }

    /// The group and the sum of each of its answer's runs of rows, in order.
    pub fn sent_sums(&self) -> impl Iterator<Item = (u32, u32)> {
        let groups = (0..).zip(self.groups());
        groups.flat_map(|(index, group)| group.sums().iter().map(move |&sum| (index, sum)))
    }

    pub(crate) fn groups(&self) -> &[Group] {
        let array = self.segment.layout().array();
        self.groups.get_or_init(|| self.roster.groups(array, self.every_sum).collect())
    }

    pub(crate) fn skip(&self, stripes: u64) -> Self {
        Self { segment: self.segment.skip(stripes), ..self.clone() }
    }

    /// How many sums are sent, over all groups.
    pub(crate) fn sums(&self) -> u64 {
        *self.sums.get_or_init(|| self.roster.sums(self.segment.layout().array(), self.every_sum))
    }
}
