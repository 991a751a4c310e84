//! The two ways to send selectors, and the size of a query under each.

use std::fmt;
use std::str::FromStr;

use crate::query::keys::key::Key;

/// How queries carry their selectors. Plans, caches and answers are the same under either.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Queries {
    /// Each selector is sent as it is, so a query grows with the library.
    #[default]
    Bits,
    /// A key of a few hundred bytes stands for the selectors of each request and lane, wherever that is
    /// shorter. It needs the `compact` code on two databases, and privacy then rests on AES too.
    Keys,
}

/// A text that names no way to send selectors.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("write bits or keys")]
#[non_exhaustive]
pub struct UnknownQueries;

/// The public sizes that a query's own size follows from.
#[derive(Clone, Copy)]
pub(crate) struct QuerySize {
    pub(crate) requests: u64,
    /// Bits in the selectors of one request.
    pub(crate) request_bits: u64,
    pub(crate) lanes: u64,
    /// Messages in the longest lane of the width.
    pub(crate) positions: u32,
}

impl Queries {
    /// What a library gets if nothing is chosen. An indexed one may have far too many messages for bits.
    #[doc(hidden)]
    pub fn usual(is_indexed: bool) -> Self {
        if is_indexed { Self::Keys } else { Self::Bits }
    }
}

impl QuerySize {
    /// Bytes that its selectors take under `queries`.
    pub(crate) fn bytes(self, queries: Queries) -> u64 {
        match queries {
            Queries::Bits => (self.requests * self.request_bits).div_ceil(8),
            Queries::Keys => self.requests * self.lanes * Key::bytes(self.positions) as u64,
        }
    }

    /// Keys, if they take fewer bytes than bits.
    pub(crate) fn shorter(self) -> Queries {
        if self.bytes(Queries::Keys) < self.bytes(Queries::Bits) {
            Queries::Keys
        } else {
            Queries::Bits
        }
    }
}

impl FromStr for Queries {
    type Err = UnknownQueries;

    fn from_str(text: &str) -> Result<Self, UnknownQueries> {
        match text {
            "bits" => Ok(Self::Bits),
            "keys" => Ok(Self::Keys),
            _ => Err(UnknownQueries),
        }
    }
}

impl fmt::Display for Queries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Bits => "bits",
            Self::Keys => "keys",
        })
    }
}
