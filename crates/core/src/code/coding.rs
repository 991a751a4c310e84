//! The public side of each code: its layout and its rows, which are the same in every round.

use std::fmt;

use crate::array::family::Array;
use crate::code::product;
use crate::code::threshold::Threshold;
use crate::code::trust::Trust;
use crate::limits::{self, within};
use crate::query::error::QueryError;
use crate::query::lanes::Lanes;
use crate::query::layout::Layout;
use crate::query::rows::Rows;

/// How one segment is cached and delivered. The numbers are stored in cache files.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Code {
    /// Nothing is cached, and every message is sent.
    Broadcast = 0,
    /// Everything is cached, and nothing is sent.
    Cached = 1,
    /// The paper's scheme (Section V), for any K and any array.
    Aligned = 2,
    /// `Aligned` without extras, so its load does not grow with K.
    Compact = 3,
    /// Each user runs the Sun–Jafar code.
    Product = 4,
    /// Plain coded caching. It shows the demands to the first database.
    NoPrivacy = 5,
    /// `Aligned`'s queries for two messages and two users, who cache the sum of both messages' blocks.
    Cia = 6,
    /// Coded caching on selectors that a user's one-time ticket has made uniform.
    Sealed = 7,
    /// Ramp secret sharing, which holds against databases that collude, are silent or lie.
    Threshold = 8,
}

/// A code for a number of messages and databases, in some lanes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Coding {
    pub(crate) code: Code,
    pub(crate) messages: u32,
    pub(crate) databases: u32,
    pub(crate) trust: Trust,
    /// Only a code with lanes, and messages that are sent whole, have others than the one of width 1.
    pub(crate) lanes: Lanes,
}

impl Code {
    /// Whether its queries depend on requests. The others serve any number at one cost.
    pub fn has_selectors(self) -> bool {
        !matches!(self, Self::Broadcast | Self::Cached)
    }

    /// Whether one request can bring a message in each of several lanes. The other codes make a
    /// request for each piece.
    pub fn has_lanes(self) -> bool {
        matches!(self, Self::Compact | Self::Threshold)
    }

    /// Whether it can hold against all that `trust` names.
    pub(crate) fn can_meet(self, trust: Trust) -> bool {
        match self {
            // The baseline promises nothing, and only the instruments can run it.
            Self::Threshold | Self::Cached | Self::NoPrivacy => true,
            Self::Broadcast | Self::Sealed => trust.spare == 0,
            _ => trust == Trust::USUAL,
        }
    }
}

impl Coding {
    /// Its arithmetic, if it is the threshold code.
    pub(crate) fn threshold(self) -> Option<Threshold> {
        Threshold::new(self.databases, self.trust).filter(|_| self.code == Code::Threshold)
    }

    /// Its layout on `array`. The codes without selectors have one layout each, and ignore it.
    pub(crate) fn layout(self, array: Array) -> Result<Layout, QueryError> {
        match self.code {
            Code::Broadcast => Layout::new(Array::plain(1, 0)?, 0, true),
            Code::Cached => Layout::new(Array::plain(1, 1)?, 1, false),
            _ if array.sums() == 0 => Err(QueryError::Malformed("a code needs a block to deliver")),
            Code::Aligned => Layout::new(array, self.databases - 1, true),
            Code::Compact => Layout::new(array, self.databases - 1, false),
            Code::Cia if self.messages == 2 && array == Array::crossed() => {
                Ok(Layout::new(array, self.databases - 1, true)?.coded())
            }
            Code::Cia => Err(QueryError::Malformed("it is for two messages and two users")),
            Code::NoPrivacy | Code::Sealed => Layout::new(array, 1, false),
            Code::Threshold => {
                let field = Threshold::field_for(self.databases, self.trust);
                let field =
                    field.ok_or(QueryError::Malformed("it takes from 2 to 16 databases"))?;
                let symbols = self.trust.symbols(self.databases);
                Layout::new(array, symbols * field.bits(), false)?.over(field)
            }
            Code::Product => {
                let slots = u64::from(self.databases).saturating_pow(self.messages);
                within("the number of packets in a block, N^K,", slots, limits::PACKETS)?;
                Layout::new(array, slots as u32, false)
            }
        }
    }

    /// The rows of the query to `database`.
    pub(crate) fn rows(self, database: u32) -> Rows {
        let Self { messages, databases, lanes, .. } = self;
        match self.code {
            Code::Broadcast => {
                let start = |database: u32| {
                    lanes.range().start + lanes.columns(messages) * database / databases
                };
                Rows::Apart(start(database)..start(database + 1))
            }
            Code::Aligned | Code::Cia if database == databases - 1 => Rows::Apart(0..messages),
            Code::Aligned | Code::Cia | Code::Compact | Code::Threshold => {
                Rows::Together(0..messages, lanes)
            }
            Code::Product => Rows::Listed(product::rows(messages, databases)),
            Code::NoPrivacy | Code::Sealed if database == 0 => {
                Rows::Together(0..messages, Lanes::ONE)
            }
            Code::NoPrivacy | Code::Sealed | Code::Cached => Rows::Apart(0..0),
        }
    }

    /// The packets that all databases send for one sum and one lane, counted without listing the rows.
    pub(crate) fn total_rows(self, layout: &Layout) -> u64 {
        let messages = u64::from(self.messages);
        let databases = u64::from(self.databases);
        match self.code {
            Code::Broadcast => messages,
            Code::Cached => 0,
            Code::Aligned | Code::Cia => databases - 1 + messages,
            Code::Compact | Code::Threshold => databases * u64::from(layout.symbol_packets()),
            Code::Product => databases * u64::from(layout.slots() - 1) / (databases - 1),
            Code::NoPrivacy | Code::Sealed => 1,
        }
    }

    /// Bits of one request's selectors at one database.
    pub(crate) fn selector_bits(self, layout: &Layout) -> u64 {
        let repeats = match self.code {
            Code::Cached => 0,
            Code::Product => layout.slots() / self.databases,
            _ => 1,
        };
        u64::from(self.messages) * u64::from(repeats * layout.column_bits())
    }

    /// The most bytes of selectors in one query.
    pub(crate) fn selector_limit(self) -> u64 {
        if self.code == Code::Product { limits::PRODUCT_QUERY_BYTES } else { limits::QUERY_BYTES }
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
            Self::Cia => "cia",
            Self::Sealed => "sealed",
            Self::Threshold => "threshold",
        })
    }
}
