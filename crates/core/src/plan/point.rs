//! A code on an array at a site, and what it costs.

use crate::array::family::Array;
use crate::code::coding::{Code, Coding};
use crate::code::trust::Trust;
use crate::fraction::{Fraction, ratio};
use crate::limits::{self, within};
use crate::plan::site::Site;
use crate::query::error::QueryError;
use crate::query::lanes::Lanes;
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
        let coding = coding(site, code);
        let layout = coding.layout(array)?;
        let array = layout.array();
        let rows = coding.total_rows(&layout);
        if layout.extras() && array.members() > site.users {
            return Err(QueryError::Malformed("a code with extras needs a user for each member"));
        }

        if code == Code::Cia && site.users != 2 {
            return Err(QueryError::Malformed("it is for two messages and two users"));
        }

        // The last group may be short. Its sums of missing members are sent only for their extras.
        let users = if code.has_selectors() { site.users } else { 1 };
        let sums_for = |users: u32| match layout.extras() && users > 0 {
            true => array.sums().into(),
            false => array.sums_of_first(users),
        };
        let full_groups = u64::from(users / array.members());
        let rest = users % array.members();
        let last_answers = rows * sums_for(rest);
        let group_answers =
            if full_groups > 0 { rows * u64::from(array.sums()) } else { last_answers };
        within("the answer packets for a stripe", group_answers, limits::ANSWER_PACKETS)?;

        let answers = full_groups * group_answers + last_answers;
        let point = Self { site, code, layout, answers, group_answers };
        within("the bytes in a query", point.selector_bytes(), coding.selector_limit())?;
        Ok(point)
    }

    /// A code without selectors, which can meet the trust of `site`.
    pub(crate) fn plain(site: Site, code: Code) -> Self {
        let array = Array::plain(1, 0).expect("it is the smallest array");
        Self::new(site, code, array).expect("the limits on a site leave room for it")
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
    pub(crate) fn is_threshold(&self) -> bool {
        self.code == Code::Threshold || self.site.trust != Trust::USUAL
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

    /// Bytes of selectors for one database, when all ask.
    pub fn selector_bytes(&self) -> u64 {
        (self.coding().selector_bits(&self.layout) * u64::from(self.site.users)).div_ceil(8)
    }

    pub(crate) fn coding(&self) -> Coding {
        coding(self.site, self.code)
    }
}

/// `code` at width 1.
fn coding(site: Site, code: Code) -> Coding {
    let Site { messages, databases, trust, .. } = site;
    Coding { code, messages, databases, trust, lanes: Lanes::ONE }
}
