//! The codes, and what each costs. `round.rs` draws their selectors.

use std::fmt;

use crate::code::product;
use crate::fraction::{Fraction, ratio};
use crate::limits::{self, within};
use crate::plan::site::Site;
use crate::query::layout::Layout;
use crate::query::request::{QueryError, Rows};
use crate::query::selectors;

/// How one segment is cached and delivered. The numbers are stored in cache files.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Code {
    /// Nothing is cached, and every message is sent.
    Broadcast = 0,
    /// Everything is cached, and nothing is sent.
    Cached = 1,
    /// The paper's scheme (Section V), for any K and t.
    Aligned = 2,
    /// `Aligned` without extras, so its load does not grow with K.
    Compact = 3,
    /// Each user runs the Sun–Jafar code on the Maddah-Ali–Niesen placement.
    Product = 4,
    /// Maddah-Ali–Niesen coded caching. It shows the demands to the first database.
    NoPrivacy = 5,
}

/// A code with its layout at a site: one (memory, load) pair.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Point {
    pub(crate) site: Site,
    pub(crate) code: Code,
    pub(crate) layout: Layout,
    /// Answer packets for each stripe, from all databases.
    pub(crate) answers: u64,
}

impl Point {
    /// The code run in groups of `group` users, with t = `copies`. `Broadcast` and `Cached` have
    /// one layout each, and ignore both.
    pub fn new(site: Site, code: Code, group: u32, copies: u32) -> Result<Self, QueryError> {
        let (messages, databases) = (u64::from(site.messages), u64::from(site.databases));
        let (layout, rows) = match code {
            Code::Broadcast => (Layout::new(1, 0, 0, true)?, messages),
            Code::Cached => (Layout::new(1, 1, 1, false)?, 0),
            _ if copies >= group || group > site.users => {
                return Err(QueryError::Malformed("a code needs copies < group <= users"));
            }
            Code::Aligned => {
                (Layout::new(group, copies, site.databases - 1, true)?, databases - 1 + messages)
            }
            Code::Compact => (Layout::new(group, copies, site.databases - 1, false)?, databases),
            Code::Product => {
                let slots = databases.saturating_pow(site.messages);
                within("the number of packets in a block, N^K,", slots, limits::PACKETS)?;
                let rows = databases * (slots - 1) / (databases - 1);
                (Layout::new(group, copies, slots as u32, false)?, rows)
            }
            Code::NoPrivacy => (Layout::new(group, copies, 1, false)?, 1),
        };
        let mut point = Self { site, code, layout, answers: 0 };
        point.answers = rows * layout.answered_subsets(point.query_users());
        within("the answer packets for a stripe", point.answers, limits::ANSWER_PACKETS)?;
        let limit =
            if code == Code::Product { limits::PRODUCT_QUERY_BYTES } else { limits::QUERY_BYTES };
        within("the bytes in a query", point.selector_bytes(), limit)?;
        Ok(point)
    }

    /// The site that it is for.
    pub fn site(self) -> Site {
        self.site
    }

    /// Its code.
    pub fn code(self) -> Code {
        self.code
    }

    /// Its layout.
    pub fn layout(self) -> Layout {
        self.layout
    }

    /// How many groups the users form.
    pub fn groups(self) -> u32 {
        self.query_users().div_ceil(self.layout.group())
    }

    /// M, in messages.
    pub fn memory(self) -> Fraction {
        let cached = u64::from(self.site.messages) * u64::from(self.layout.cached_packets());
        Fraction(ratio(cached, self.layout.packets()))
    }

    /// R, in messages.
    pub fn load(self) -> Fraction {
        Fraction(ratio(self.answers, self.layout.packets()))
    }

    /// Bytes of selectors in a query to one database.
    pub fn selector_bytes(self) -> u64 {
        let slots = self.layout.slots();
        let repeats = match self.code {
            Code::Cached => 0,
            Code::Product => slots / self.site.databases,
            _ => 1,
        };
        let columns = u64::from(self.site.messages) * u64::from(repeats);
        (columns * u64::from(self.site.users * selectors::width(slots))).div_ceil(8)
    }

    /// Users with selectors. A broadcast is sent once for all, as if to one user.
    pub(crate) fn query_users(self) -> u32 {
        if matches!(self.code, Code::Broadcast | Code::Cached) { 1 } else { self.site.users }
    }

    /// The rows of the query to `database`. They are the same in every round.
    pub(crate) fn rows(self, database: u32) -> Rows {
        let Site { messages, databases, .. } = self.site;
        match self.code {
            Code::Broadcast => {
                Rows::Apart(messages * database / databases..messages * (database + 1) / databases)
            }
            Code::Aligned if database == databases - 1 => Rows::Apart(0..messages),
            Code::Aligned | Code::Compact => Rows::Together(0..messages),
            Code::Product => Rows::Listed(product::rows(self.site)),
            Code::NoPrivacy if database == 0 => Rows::Together(0..messages),
            Code::NoPrivacy | Code::Cached => Rows::Apart(0..0),
        }
    }

    /// How many rows each database gets.
    pub(crate) fn row_counts(self) -> Vec<usize> {
        let count = |database: u32| match self.code {
            Code::Product => ((self.layout.slots() - 1) / (self.site.databases - 1)) as usize,
            _ => self.rows(database).count() as usize,
        };
        (0..self.site.databases).map(count).collect()
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Broadcast => "broadcast",
            Self::Cached => "cached",
            Self::Aligned => "aligned",
            Self::Compact => "compact",
            Self::Product => "product",
            Self::NoPrivacy => "no-privacy",
        })
    }
}
