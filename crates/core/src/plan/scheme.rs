//! The sets of codes that a user can name.

use std::fmt;

use crate::code::Code;
use crate::code::trust::Trust;

/// The codes that a plan may use. Each scheme may also send a segment whole, or cache it whole.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// Whichever of `Aligned`, `Compact` and `Product` gives the lowest load. Where databases may collude or
    /// some are spare, it is `Threshold`.
    #[default]
    Best,
    /// The paper's scheme.
    Aligned,
    /// The scheme for large libraries.
    Compact,
    /// The product design that the paper compares against.
    Product,
    /// Send all that is not cached.
    Broadcast,
    /// The baseline, which shows the demands. No text, file or coordinator can select it.
    #[doc(hidden)]
    NoPrivacy,
    /// For two messages and two users, with coded caches. `Best` leaves it out.
    Cia,
    /// Private against every other party together, at the price of one-time tickets. One database is
    /// enough. `Best` leaves it out.
    Sealed,
    /// Holds against as many colluding, silent and lying databases as the site names.
    Threshold,
}

impl Scheme {
    /// Those that can be named in text.
    pub(crate) const NAMED: [Self; 8] = [
        Self::Best,
        Self::Aligned,
        Self::Compact,
        Self::Product,
        Self::Broadcast,
        Self::Sealed,
        Self::Cia,
        Self::Threshold,
    ];

    /// The scheme that it stands for at a site with `trust`.
    pub(crate) fn under(self, trust: Trust) -> Self {
        if self == Self::Best && trust != Trust::USUAL { Self::Threshold } else { self }
    }

    /// Its codes with selectors.
    pub(crate) fn codes(self) -> &'static [Code] {
        match self {
            Self::Best => &[Code::Aligned, Code::Compact, Code::Product],
            Self::Aligned => &[Code::Aligned],
            Self::Compact => &[Code::Compact],
            Self::Product => &[Code::Product],
            Self::Broadcast => &[],
            Self::NoPrivacy => &[Code::NoPrivacy],
            Self::Cia => &[Code::Cia, Code::Aligned],
            Self::Sealed => &[Code::Sealed],
            Self::Threshold => &[Code::Threshold],
        }
    }

    /// The code that it is named after, or the first that `Best` tries.
    pub(crate) fn main_code(self) -> Code {
        self.codes().first().copied().unwrap_or(Code::Broadcast)
    }
}

#[doc(hidden)]
impl Scheme {
    /// Whether its requests are made on tickets, and never name a message.
    pub fn is_sealed(self) -> bool {
        self.main_code().uses_tickets()
    }

    /// Whether it has plans that a peer of the first release can run.
    pub fn suits_first_release(self) -> bool {
        self.main_code().is_in_first_release()
    }

    /// Whether a peer must know the threshold code for it, whatever the site's trust.
    pub fn needs_threshold(self) -> bool {
        self.main_code().combines_answers()
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::Best { f.pad("best") } else { self.main_code().fmt(f) }
    }
}
