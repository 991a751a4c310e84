//! The families of codes that a user can name.

use std::fmt;

use crate::code::coding::Code;

/// The codes that a plan may use. Each scheme may also send a segment whole, or cache it whole.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// Whichever of the others gives the lowest load.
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
}

impl Scheme {
    pub(crate) fn codes(self) -> &'static [Code] {
        match self {
            Self::Best => &[Code::Aligned, Code::Compact, Code::Product],
            Self::Aligned => &[Code::Aligned],
            Self::Compact => &[Code::Compact],
            Self::Product => &[Code::Product],
            Self::Broadcast => &[],
            Self::NoPrivacy => &[Code::NoPrivacy],
        }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.codes() {
            [] => Code::Broadcast.fmt(f),
            [code] => code.fmt(f),
            _ => f.pad("best"),
        }
    }
}
