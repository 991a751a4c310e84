//! What a site runs: one or two codes, each on a segment of every message.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use num_bigint::BigUint;
use num_rational::BigRational;
use num_traits::{One, Zero};

use crate::fraction::{Fraction, ratio, whole};
use crate::limits::{self, TooLarge, within};
use crate::plan::memory::Memory;
use crate::plan::point::{Code, Point};
use crate::plan::site::Site;
use crate::plan::{planner, theory};
use crate::query::segment::Segment;
use crate::reader::Reader;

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

/// How a site caches and retrieves a library. Equal inputs give equal plans on any machine.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Plan {
    memory: Fraction,
    /// One or two, by rising memory.
    parts: Vec<Part>,
}

/// A code and the segment that it runs on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Part {
    pub(crate) point: Point,
    pub(crate) segment: Segment,
}

/// Why there is no plan.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum PlanError {
    #[error(
        "privacy needs at least two independently run databases, and this has {0}; add another"
    )]
    TooFewDatabases(u32),
    #[error("{0} must be at least 1")]
    Zero(&'static str),
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
    #[error(
        "memory is out of range: M = {memory} messages, and the library has {messages}; \
         choose from 0 to {messages}, or from 0% to 100%"
    )]
    Memory { memory: String, messages: u32 },
    #[error("a memory in bytes needs the message size; give that, or M in messages or percent")]
    SizeNeeded,
    #[error("the {scheme} scheme cannot run at this size: {reason}; use the {instead} scheme")]
    CannotRun { scheme: Scheme, reason: String, instead: Scheme },
    #[error("{0:?} is not a scheme; choose best, aligned, compact, product or broadcast")]
    UnknownScheme(String),
}

impl Plan {
    /// The plan of `scheme` with the lowest load for a cache of `memory`.
    ///
    /// With `message_bytes`, padding and query bytes count too, and packets are kept large enough
    /// to be fast. Without it, messages are taken to be as long as the limits allow.
    pub fn new(
        site: Site,
        scheme: Scheme,
        memory: Memory,
        message_bytes: Option<u64>,
    ) -> Result<Self, PlanError> {
        within("the message size", message_bytes.unwrap_or(0), limits::MESSAGE_BYTES)?;
        let memory = memory.resolve(site.messages, message_bytes)?;
        let parts = planner::choose(site, scheme, &memory, message_bytes)?;
        Ok(Self { memory, parts })
    }

    /// The site that it is for.
    pub fn site(&self) -> Site {
        self.parts[0].point.site
    }

    /// M, in messages.
    pub fn memory(&self) -> Fraction {
        self.memory.clone()
    }

    /// R: answer bytes from all databases over the message size, without padding.
    pub fn load(&self) -> Fraction {
        let loads = self.parts.iter().zip(self.shares());
        Fraction(loads.map(|(part, share)| part.point.load().0 * share.0).sum())
    }

    /// The load that no scheme with uncoded prefetching can go below.
    pub fn lower_bound(&self) -> Fraction {
        theory::lower_bound(self.site(), &self.memory)
    }
}

#[doc(hidden)]
impl Plan {
    /// One point on whole messages, whatever its load.
    pub fn of_point(point: Point, message_bytes: u64, packet_bytes: u32) -> Option<Self> {
        let part = Part::new(point, 0, message_bytes, packet_bytes)?;
        Some(Self { memory: point.memory(), parts: vec![part] })
    }

    /// Its segments, in the order of their bytes. One may be empty.
    pub fn parts(&self) -> &[Part] {
        &self.parts
    }

    /// The share of a message that each part takes, before rounding to bytes.
    pub fn shares(&self) -> Vec<Fraction> {
        match self.parts[..] {
            [low, high] => {
                let (low, high) = (low.point.memory().0, high.point.memory().0);
                let share = (&self.memory.0 - &low) / (high - low);
                vec![Fraction(BigRational::one() - &share), Fraction(share)]
            }
            _ => vec![Fraction(BigRational::one())],
        }
    }

    /// Bytes in a message.
    pub fn message_bytes(&self) -> u64 {
        self.parts.iter().map(|part| part.segment.length()).sum()
    }

    /// Answer bytes that a round will need, padding included. Reports count theirs instead.
    pub fn answer_bytes(&self) -> u64 {
        self.parts.iter().map(|part| part.point.answers * part.segment.packet_total()).sum()
    }

    /// Bytes of packets in each user's cache.
    pub fn cache_bytes(&self) -> u64 {
        self.parts.iter().map(|part| part.cache_bytes()).sum()
    }

    /// The stored form, which `docs/formats.md` describes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let site = self.site();
        let mut bytes = Vec::new();
        let put = |bytes: &mut Vec<u8>, numbers: &[u32]| {
            bytes.extend(numbers.iter().flat_map(|number| number.to_le_bytes()));
        };
        put(&mut bytes, &[site.messages, site.users, site.databases]);
        for number in [self.memory.0.numer(), self.memory.0.denom()] {
            let digits = number.magnitude().to_bytes_le();
            put(&mut bytes, &[digits.len() as u32]);
            bytes.extend(digits);
        }
        for Part { point, segment } in &self.parts {
            let layout = point.layout;
            put(&mut bytes, &[point.code as u32, layout.group(), layout.copies()]);
            put(&mut bytes, &[segment.packet_bytes()]);
            bytes.extend(segment.length().to_le_bytes());
        }
        bytes
    }

    /// Reads the stored form. It refuses the no-privacy code, so that neither a cache file nor a
    /// coordinator can turn privacy off.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let site = Site::new(reader.u32()?, reader.u32()?, reader.u32()?).ok()?;
        let mut number = || {
            let length = reader.u32().filter(|&length| length <= 64)?;
            reader.take(length.into()).map(BigUint::from_bytes_le)
        };
        let memory = ratio(number()?, number().filter(|below| !below.is_zero())?);
        let mut parts: Vec<Part> = Vec::new();
        while !reader.0.is_empty() && parts.len() <= 2 {
            let codes =
                [Code::Broadcast, Code::Cached, Code::Aligned, Code::Compact, Code::Product];
            let code = *codes.get(reader.u32()? as usize)?;
            let point = Point::new(site, code, reader.u32()?, reader.u32()?).ok()?;
            let (packet_bytes, length) = (reader.u32()?, reader.u64()?);
            let offset = parts.iter().map(|part| part.segment.length()).sum();
            parts.push(Part::new(point, offset, length, packet_bytes)?);
        }
        let valid = match parts[..] {
            [only] => only.point.memory().0 <= memory && memory <= whole(site.messages),
            [low, high] => low.point.memory().0 < memory && memory < high.point.memory().0,
            _ => false,
        };
        valid.then_some(Self { memory: Fraction(memory), parts })
    }
}

impl Part {
    pub(crate) fn new(point: Point, offset: u64, length: u64, packet_bytes: u32) -> Option<Self> {
        let segment = Segment::new(point.layout, offset, length, packet_bytes).ok()?;
        (point.answers * u64::from(packet_bytes) <= limits::STRIPE_BYTES)
            .then_some(Self { point, segment })
    }

    /// Its code and layout.
    pub fn point(self) -> Point {
        self.point
    }

    /// Its bytes of each message.
    pub fn segment(self) -> Segment {
        self.segment
    }

    /// Its bytes in each user's cache.
    pub fn cache_bytes(self) -> u64 {
        self.segment.cached_bytes() * u64::from(self.point.site.messages)
    }

    /// For each database, the packets of a stripe's answer that are for the group of `user`, and
    /// how many there are for all groups.
    pub fn group_packets(self, user: u32) -> Vec<(Range<usize>, usize)> {
        let (layout, users) = (self.point.layout, self.point.query_users());
        let first = user % users / layout.group() * layout.group();
        let [start, end, all] = [first, users.min(first + layout.group()), users]
            .map(|users| layout.answered_subsets(users) as usize);
        let rows = self.point.row_counts();
        rows.into_iter().map(|rows| (start * rows..end * rows, all * rows)).collect()
    }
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

impl FromStr for Scheme {
    type Err = PlanError;

    fn from_str(text: &str) -> Result<Self, PlanError> {
        [Self::Best, Self::Aligned, Self::Compact, Self::Product, Self::Broadcast]
            .into_iter()
            .find(|scheme| scheme.to_string().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| PlanError::UnknownScheme(text.to_owned()))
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
