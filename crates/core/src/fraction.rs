//! Exact numbers for memory and load.

use std::fmt;

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{Signed, ToPrimitive};

/// An exact, non-negative number. It prints in lowest terms, as `3/2` or `2`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fraction(pub(crate) BigRational);

impl Fraction {
    /// Panics if `denominator` is zero.
    #[doc(hidden)]
    pub fn new(numerator: u64, denominator: u64) -> Self {
        Self(ratio(numerator, denominator))
    }

    /// Reads what `Display` writes.
    #[doc(hidden)]
    pub fn parse(text: &str) -> Option<Self> {
        text.parse().ok().filter(|number: &BigRational| !number.is_negative()).map(Self)
    }

    /// The sum of this and `other` times `above` over `below`, which is not zero.
    #[doc(hidden)]
    pub fn plus_scaled(&self, other: &Self, above: u64, below: u64) -> Self {
        Self(&self.0 + &other.0 * ratio(above, below))
    }

    /// The nearest floating-point number.
    pub fn to_f64(&self) -> f64 {
        self.0.to_f64().unwrap_or(f64::NAN)
    }
}

impl fmt::Display for Fraction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.to_string())
    }
}

/// The caller knows that `denominator` is not zero.
pub(crate) fn ratio(numerator: impl Into<BigInt>, denominator: impl Into<BigInt>) -> BigRational {
    BigRational::new(numerator.into(), denominator.into())
}

pub(crate) fn whole(number: impl Into<BigInt>) -> BigRational {
    BigRational::from_integer(number.into())
}
