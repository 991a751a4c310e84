//! A code on an array at a site, and what it costs.

use crate::array::family::Array;
use crate::code::Code;
use crate::code::trust::Trust;
use crate::fraction::{Fraction, ratio};
use crate::limits::{self, within};
use crate::plan::site::Site;
use crate::query::encoding::{Queries, QuerySize};
use crate::query::error::QueryError;
use crate::query::layout::Layout;

/// One (memory, load) pair.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Point {
    pub(crate) site: Site,
    pub(crate) code: Code,
    pub(crate) layout: Layout,
    /// Answer packets for each stripe, from all databases, when every user asks.
    pub(crate) answers: u64,
    /// The part of those that is for the first group, which is the largest.
    pub(crate) group_answers: u64,
}

impl Point {
    /// `code` on `array`. The codes without selectors have one layout each, and ignore the array.
    pub fn new(site: Site, code: Code, array: Array) -> Result<Self, QueryError> {
        if !code.can_meet(site.trust) {
            return Err(QueryError::Malformed("the code cannot hold against so many databases"));
        }
        if code.has_selectors() && array.sums() == 0 {
            return Err(QueryError::Malformed("a code needs a block to deliver"));
        }
        let rules = code.rules();
        let layout = rules.layout(site.scope(), array)?;
        let array = layout.array();
        let rows = rules.total_rows(site.scope(), &layout);
        if layout.extras() && array.members() > site.users {
            return Err(QueryError::Malformed("a code with extras needs a user for each member"));
        }
        rules.check_users(site.users)?;

        // The last group may be short. Its sums of missing members are sent only for their extras.
        let users = if code.has_selectors() { site.users } else { 1 };
        let full_groups = u64::from(users / array.members());
        let rest = users % array.members();
        let last_sums = if layout.extras() && rest > 0 {
            array.sums().into()
        } else {
            array.sums_of_first(rest)
        };
        let last_answers = rows * last_sums;
        let group_answers =
            if full_groups > 0 { rows * u64::from(array.sums()) } else { last_answers };
        within("the answer packets for a stripe", group_answers, limits::ANSWER_PACKETS)?;

        let answers = full_groups * group_answers + last_answers;
        let point = Self { site, code, layout, answers, group_answers };
        within("the bytes in a query", point.selector_bytes(), rules.selector_limit())?;
        Ok(point)
    }

    /// The point that caches nothing and sends every message. It fails at a site with spare databases.
    pub(crate) fn broadcast(site: Site) -> Result<Self, QueryError> {
        Self::new(site, Code::Broadcast, Array::plain(1, 0)?)
    }

    /// The point that caches everything.
    pub(crate) fn cached(site: Site) -> Self {
        let array = Array::plain(1, 0).expect("it is the smallest array");
        Self::new(site, Code::Cached, array).expect("the limits on a site leave room for it")
    }

    /// The site that it is for.
    pub fn site(&self) -> Site {
        self.site
    }

    /// Its code.
    pub fn code(&self) -> Code {
        self.code
    }

    /// Whether it needs the threshold code, or was planned for a site that does.
    pub(crate) fn needs_threshold(&self) -> bool {
        self.code.combines_answers() || self.site.trust != Trust::USUAL
    }

    /// Its layout.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// How many groups the users form when all ask.
    pub fn groups(&self) -> u32 {
        let users = if self.code.has_selectors() { self.site.users } else { 1 };
        users.div_ceil(self.layout.array().members())
    }

    /// M, in messages.
    pub fn memory(&self) -> Fraction {
        let cached = u64::from(self.site.messages) * u64::from(self.layout.cached_packets());
        Fraction(ratio(cached, self.packets_per_cached()))
    }

    /// What the cached packets are over, in M / K. A coded cache holds one set for all K messages.
    pub(crate) fn packets_per_cached(&self) -> u32 {
        self.layout.packets() * if self.layout.is_coded() { self.site.messages } else { 1 }
    }

    /// R when all ask, in messages.
    pub fn load(&self) -> Fraction {
        Fraction(ratio(self.answers, self.layout.packets()))
    }

    /// Bytes of selectors for one database, when all ask. They are counted as bits, so that a plan is the
    /// same however its queries are sent.
    pub fn selector_bytes(&self) -> u64 {
        self.query_size().bytes(Queries::Bits)
    }

    /// That of a query in which each user asks for one message.
    pub(crate) fn query_size(&self) -> QuerySize {
        QuerySize {
            requests: self.site.users.into(),
            request_bits: self.selector_bits(),
            lanes: 1,
            positions: self.site.messages,
        }
    }

    /// Bits of one request's selectors at one database.
    pub(crate) fn selector_bits(&self) -> u64 {
        self.code.rules().selector_bits(self.site.scope(), &self.layout)
    }

    /// The packets that all databases send for one sum and one lane.
    pub(crate) fn total_rows(&self) -> u64 {
        self.code.rules().total_rows(self.site.scope(), &self.layout)
    }

    /// The most packets that all databases may be asked for in one stripe of a batch.
    pub(crate) fn answer_limit(&self) -> u64 {
        self.code.rules().answer_limit(self.site.scope(), &self.layout)
    }
}
