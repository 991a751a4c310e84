//! Rates, as people type them.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

/// Below this range a few datagrams take so long that listeners would pass for deaf.
pub(super) const BITS_PER_SECOND: RangeInclusive<f64> = 1e5..=1e12;

const BIT_UNITS: [&str; 6] = ["bit", "bits", "bit/s", "bits/s", "bps", "b/s"];

/// A rate on the link, frame headers included, such as `100Mbit` or `1.5 Gbit/s`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub(super) u64);

/// Text that is not a rate.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum RateError {
    #[error("a rate starts with a number, as in 100Mbit")]
    Number,
    #[error("a rate is in bits and needs a unit, as in 100Mbit, 100Mbps or 1.5 Gbit/s")]
    Unit,
    #[error("a rate must be from 100kbit to 1000Gbit")]
    Range,
}

impl Rate {
    /// The rate in bits per second.
    pub fn bits_per_second(self) -> u64 {
        self.0
    }
}

impl FromStr for Rate {
    type Err = RateError;

    fn from_str(text: &str) -> Result<Self, RateError> {
        let text = text.trim();
        let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
        let (number, unit) = text.split_at(digits);
        let number: f64 = number.parse().map_err(|_| RateError::Number)?;

        // A capital B stands for bytes, as in MBps.
        let in_bytes = unit.ends_with("Bps") || unit.ends_with("B/s");
        let unit = unit.trim_start().to_ascii_lowercase();
        let prefix = BIT_UNITS.iter().find_map(|ending| unit.strip_suffix(ending));
        let scale = match prefix.unwrap_or(&unit) {
            _ if in_bytes => return Err(RateError::Unit),
            "" if prefix.is_some() => 1.0,
            "k" => 1e3,
            "m" => 1e6,
            "g" => 1e9,
            _ => return Err(RateError::Unit),
        };
        let bits = (number * scale).round();
        BITS_PER_SECOND.contains(&bits).then_some(Self(bits as u64)).ok_or(RateError::Range)
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} Mbit/s", (self.0 / 1000) as f64 / 1e3)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_read_as_people_type_them() {
        for (text, expected) in [
            ("100Mbit", Ok(100_000_000)),
            (" 1.5 GBIT/s ", Ok(1_500_000_000)),
            ("250kbits", Ok(250_000)),
            ("100Mbps", Ok(100_000_000)),
            ("8M", Ok(8_000_000)),
            ("100MBps", Err(RateError::Unit)),
            ("", Err(RateError::Number)),
            ("-1Mbit", Err(RateError::Number)),
            ("100", Err(RateError::Unit)),
            ("100MB/s", Err(RateError::Unit)),
            ("0Mbit", Err(RateError::Range)),
            ("9999Gbit", Err(RateError::Range)),
        ] {
            assert_eq!(text.parse().map(Rate::bits_per_second), expected, "{text}");
        }
        assert_eq!(Rate(1_500_000).to_string().parse(), Ok(Rate(1_500_000)));
    }
}
