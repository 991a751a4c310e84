//! Cache sizes, byte sizes and schemes, as people type them.

use std::fmt;
use std::str::FromStr;

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{ToPrimitive, Zero};

use crate::fraction::{Fraction, ratio, whole};
use crate::plan::error::PlanError;
use crate::plan::scheme::Scheme;

/// The size of each user's cache: the paper's M.
///
/// It parses from a number of messages (`1/3`, `0.5`), a size (`200MiB`, `1.5 GB`) or a share of
/// the library (`25%`).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Memory(Amount);

#[derive(Debug, Clone, PartialEq, Eq)]
enum Amount {
    Messages(BigRational),
    Bytes(TypedSize),
    Percent(BigRational),
    OfArray,
}

/// Bytes, and the unit that they were given in. Sizes are compared by their bytes alone.
#[derive(Debug, Clone, Eq)]
struct TypedSize {
    bytes: u64,
    unit: Unit,
}

/// A name, and the bytes that it stands for.
type Unit = (&'static str, u64);

const UNITS: [Unit; 9] = [
    ("B", 1),
    ("kB", 1_000),
    ("MB", 1_000_000),
    ("GB", 1_000_000_000),
    ("TB", 1_000_000_000_000),
    ("KiB", 1 << 10),
    ("MiB", 1 << 20),
    ("GiB", 1 << 30),
    ("TiB", 1 << 40),
];

/// Text that is not a cache size or a byte size.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// A comma, which could be a decimal mark or a thousands mark.
    #[error("a comma is ambiguous; write a decimal point (0.5) and no thousands marks (1000)")]
    Comma,
    /// A number below zero.
    #[error("it cannot be negative")]
    Negative,
    /// A fraction over zero.
    #[error("it divides by zero")]
    ZeroDenominator,
    /// More digits than 64 bits hold.
    #[error("it has too many digits; use at most 18")]
    TooLong,
    /// An unknown unit.
    #[error("{0:?} is not a unit; use B, kB, MB, GB, TB, KiB, MiB, GiB or TiB")]
    Unit(String),
    /// No number at the start.
    #[error("it must start with a number, as in 1/3, 0.5 or 200MiB")]
    Number,
}

impl Memory {
    /// M in messages, checked to lie from 0 to K.
    pub(crate) fn resolve(&self, messages: u32, bytes: Option<u64>) -> Result<Fraction, PlanError> {
        let memory = match &self.0 {
            Amount::Messages(count) => count.clone(),
            Amount::Percent(percent) => percent * ratio(messages, 100),
            Amount::OfArray => return Err(PlanError::SizeNeeded),
            Amount::Bytes(size) => ratio(size.bytes, bytes.ok_or(PlanError::SizeNeeded)?.max(1)),
        };
        if memory > whole(messages) {
            return Err(self.too_much(messages, bytes.unwrap_or(0).saturating_mul(messages.into())));
        }
        Ok(Fraction(memory))
    }

    fn too_much(&self, messages: u32, library_bytes: u64) -> PlanError {
        let memory = match &self.0 {
            Amount::Bytes(TypedSize { bytes, unit }) => {
                format!("{} of {}", in_unit(*bytes, *unit), in_unit(library_bytes, *unit))
            }
            Amount::Percent(percent) => format!("{}%", Fraction(percent.clone()).to_f64()),
            _ => self.to_string(),
        };
        PlanError::Memory { memory, messages }
    }

    /// Whatever a given array caches.
    #[doc(hidden)]
    pub const OF_ARRAY: Self = Self(Amount::OfArray);

    /// This share of any library.
    #[doc(hidden)]
    pub fn share(share: Fraction) -> Self {
        Self(Amount::Percent(share.0 * whole(100)))
    }

    /// In bytes, for messages of `message_bytes`, unless it is a share, which grows with the library.
    pub(crate) fn fixed_bytes(&self, message_bytes: u64) -> Option<u64> {
        match &self.0 {
            Amount::Messages(count) => {
                Some((Fraction(count.clone()).to_f64() * message_bytes as f64) as u64)
            }
            Amount::Bytes(size) => Some(size.bytes),
            Amount::Percent(_) | Amount::OfArray => None,
        }
    }

    /// As a share of a library of `bytes`, whose largest messages have `message_bytes`.
    pub(crate) fn to_share(&self, bytes: u64, message_bytes: u64) -> Result<Self, PlanError> {
        let bytes = bytes.max(1);
        let message_bytes = message_bytes.max(1);
        let share = match &self.0 {
            Amount::Messages(count) => count * ratio(message_bytes, bytes),
            Amount::Percent(percent) => percent / whole(100),
            Amount::Bytes(size) => ratio(size.bytes, bytes),
            Amount::OfArray => return Ok(self.clone()),
        };
        if share > whole(1) {
            return Err(
                self.too_much((bytes / message_bytes).try_into().unwrap_or(u32::MAX), bytes)
            );
        }
        Ok(Self::share(Fraction(share)))
    }
}

/// No cache.
impl Default for Memory {
    fn default() -> Self {
        Self(Amount::Messages(BigRational::zero()))
    }
}

impl From<Fraction> for Memory {
    fn from(messages: Fraction) -> Self {
        Self(Amount::Messages(messages.0))
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Amount::Messages(count) => write!(f, "{count}"),
            Amount::Bytes(size) => write!(f, "{}B", size.bytes),
            Amount::Percent(percent) => write!(f, "{percent}%"),
            Amount::OfArray => f.write_str("the array's"),
        }
    }
}

impl FromStr for Memory {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (number, unit) = split(text)?;
        Ok(Self(match unit {
            "" => Amount::Messages(number),
            "%" => Amount::Percent(number),
            _ => Amount::Bytes(text.parse()?),
        }))
    }
}

impl FromStr for Scheme {
    type Err = PlanError;

    fn from_str(text: &str) -> Result<Self, PlanError> {
        Self::NAMED
            .into_iter()
            .find(|scheme| scheme.to_string().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| PlanError::UnknownScheme(text.to_owned()))
    }
}

/// A number of bytes, with or without a unit. `MB` is 10^6 and `MiB` is 2^20, in any letter case. `M` and
/// `Mi` stand for `MiB`, as they do for `ls` and `dd`.
pub fn parse_size(text: &str) -> Result<u64, ParseError> {
    text.parse().map(|size: TypedSize| size.bytes)
}

impl FromStr for TypedSize {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (number, name) = split(text)?;
        let is_bytes = ["", "byte", "bytes"].iter().any(|word| word.eq_ignore_ascii_case(name));
        let spellings = [name.to_owned(), format!("{name}B"), format!("{name}iB")];
        let is_named =
            |unit: &Unit| spellings.iter().any(|spelling| unit.0.eq_ignore_ascii_case(spelling));
        let unit = if is_bytes { Some(UNITS[0]) } else { UNITS.into_iter().rfind(is_named) };
        let unit = unit.ok_or_else(|| ParseError::Unit(name.to_owned()))?;
        let bytes = (number * whole(unit.1)).to_integer().to_u64().ok_or(ParseError::TooLong)?;
        Ok(Self { bytes, unit })
    }
}

impl PartialEq for TypedSize {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

/// Rounded down, so that a limit can be typed back in, to the fewest decimals that show four digits.
fn in_unit(bytes: u64, (name, scale): Unit) -> String {
    const FOUR_DIGITS: u128 = 1000;
    let mut scaled = u128::from(bytes);
    let mut shift = 1_u64;
    while scaled % u128::from(scale) != 0 && scaled / u128::from(scale) < FOUR_DIGITS {
        (scaled, shift) = (10 * scaled, 10 * shift);
    }
    format!("{} {name}", (scaled / u128::from(scale)) as f64 / shift as f64)
}

/// The leading decimal or fraction, and what follows it.
fn split(text: &str) -> Result<(BigRational, &str), ParseError> {
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    if text.contains(',') {
        return Err(ParseError::Comma);
    }
    if text.starts_with(['-', '\u{2212}']) {
        return Err(ParseError::Negative);
    }
    let numeric = |c: char| c.is_ascii_digit() || c.is_whitespace() || c == '.' || c == '/';
    let (number, unit) = text.split_at(text.find(|c| !numeric(c)).unwrap_or(text.len()));
    let (above, below) = number.split_once('/').unwrap_or((number, "1"));
    let above = decimal(above.trim())?;
    let below = decimal(below.trim())?;
    if below.is_zero() {
        return Err(ParseError::ZeroDenominator);
    }
    Ok((above / below, unit))
}

fn decimal(text: &str) -> Result<BigRational, ParseError> {
    let (units, decimals) = text.split_once('.').unwrap_or((text, ""));
    let digits = format!("{units}{decimals}");
    if digits.len() > 18 {
        return Err(ParseError::TooLong);
    }
    let number: u64 = digits.parse().map_err(|_| ParseError::Number)?;
    Ok(ratio(number, BigInt::from(10).pow(decimals.len() as u32)))
}
