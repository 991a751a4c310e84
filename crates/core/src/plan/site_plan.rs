//! What a site runs: one or two codes, each on a segment of every message.

use num_rational::BigRational;
use num_traits::One;

use crate::code::coding::Code;
use crate::code::trust::Trust;
use crate::fraction::{Fraction, whole};
use crate::library::class::ClassSize;
use crate::limits::{self, within};
use crate::plan::asking::expected_answers;
use crate::plan::candidates::{Arrays, Search};
use crate::plan::error::PlanError;
use crate::plan::memory::Memory;
use crate::plan::part::Part;
use crate::plan::point::Point;
use crate::plan::scheme::Scheme;
use crate::plan::site::Site;
use crate::plan::theory;

/// How a site caches and retrieves a library. Equal inputs give equal plans on any machine.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Plan {
    pub(crate) memory: Fraction,
    /// One or two, by rising memory.
    pub(crate) parts: Vec<Part>,
    /// Whether its requests are made on tickets, and never name a message.
    pub(crate) sealed: bool,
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
        Self::search(&Search { site, scheme, message_bytes, arrays: Arrays::All }, &memory)
    }

    /// The site that it is for.
    pub fn site(&self) -> Site {
        self.parts[0].point.site
    }

    /// M, in messages.
    pub fn memory(&self) -> Fraction {
        self.memory.clone()
    }

    /// R when every user asks: answer bytes from all databases over the message size, without
    /// padding.
    pub fn load(&self) -> Fraction {
        let load = |part: &Part| {
            if part.sends_whole() { whole(self.site().messages) } else { part.point.load().0 }
        };
        Fraction(
            self.parts.iter().zip(self.shares()).map(|(part, share)| load(part) * share.0).sum(),
        )
    }

    /// The load that no scheme with uncoded prefetching can go below. Tickets are coded, so for a
    /// sealed plan it is the bound without privacy.
    pub fn lower_bound(&self) -> Fraction {
        let bound =
            if self.is_sealed() { theory::optimum_without_privacy } else { theory::lower_bound };
        bound(self.site(), &self.memory)
    }
}

#[doc(hidden)]
impl Plan {
    /// The best plan that `search` finds at `memory`.
    pub fn search(search: &Search, memory: &Memory) -> Result<Self, PlanError> {
        within("the message size", search.message_bytes.unwrap_or(0), limits::MESSAGE_BYTES)?;
        let sealed = search.scheme == Scheme::Sealed;
        if *memory == Memory::OF_ARRAY {
            let part = search.on_given_array()?;
            return Ok(Self { memory: part.point.memory(), parts: vec![part], sealed });
        }
        let memory = memory.resolve(search.site.messages, search.message_bytes)?;
        Ok(Self { parts: search.choose(&memory)?, memory, sealed })
    }

    /// One point on whole messages, whatever its load.
    pub fn of_point(point: Point, message_bytes: u64, packet_bytes: u32) -> Option<Self> {
        let memory = point.memory();
        let sealed = point.code == Code::Sealed;
        Some(Self {
            memory,
            sealed,
            parts: vec![Part::new(point, 0, message_bytes, packet_bytes)?],
        })
    }

    /// Whether its requests are made on tickets, and never name a message.
    pub fn is_sealed(&self) -> bool {
        self.sealed
    }

    /// What it holds against. A sealed plan is private against any number of databases.
    pub fn trust(&self) -> Trust {
        let trust = self.site().trust;
        Trust { collude: if self.sealed { u32::MAX } else { trust.collude }, ..trust }
    }

    /// Whether a coordinator must pass `part` on for all K messages, since it knows no demand.
    pub fn relays_all(&self, part: &Part) -> bool {
        self.sealed && part.point.code == Code::Broadcast
    }

    /// Its segments, in the order of their bytes. One may be empty.
    pub fn parts(&self) -> &[Part] {
        &self.parts
    }

    /// The share of a message that each part takes, before rounding to bytes.
    pub fn shares(&self) -> Vec<Fraction> {
        match &self.parts[..] {
            [low, high] => {
                let low = low.point.memory().0;
                let high = high.point.memory().0;
                let share = (&self.memory.0 - &low) / (high - low);
                vec![Fraction(BigRational::one() - &share), Fraction(share)]
            }
            _ => vec![Fraction(BigRational::one())],
        }
    }

    /// What the formula of `scheme` gives at its memory: on the array that it was given, or else on the paper's.
    pub fn formula_load(&self, scheme: Scheme) -> Fraction {
        self.given_array()
            .map_or_else(|| theory::ideal_load(self.site(), scheme, &self.memory), |_| self.load())
    }

    /// The mean load when the site's expected askers ask, and the others are skipped.
    pub fn expected_load(&self) -> f64 {
        let load = |(Part { point, .. }, share): (&Part, Fraction)| {
            share.to_f64() * expected_answers(point) / f64::from(point.layout.packets())
        };
        self.parts.iter().zip(self.shares()).map(load).sum()
    }

    /// Whether its users and those of `other` can share all their answers.
    pub fn joins(&self, other: &Self) -> bool {
        self.parts.len() == other.parts.len()
            && self.parts.iter().zip(&other.parts).all(|(a, b)| a.joins(b))
    }

    /// The messages that it is for.
    pub fn size(&self) -> ClassSize {
        ClassSize { messages: self.site().messages, message_bytes: self.message_bytes() }
    }

    /// Bytes in a message.
    pub fn message_bytes(&self) -> u64 {
        self.parts.iter().map(|part| part.segment.length()).sum()
    }

    /// Answer bytes that a round of all users will need, padding included. Reports count theirs.
    pub fn answer_bytes(&self) -> u64 {
        let bytes = |part: &Part| match part.sends_whole() {
            true => u64::from(self.site().messages) * part.segment.length(),
            false => part.point.answers * part.segment.packet_total(),
        };
        self.parts.iter().map(bytes).sum()
    }

    /// Bytes in each ticket: a bit for each message, and the keys. Other schemes have no tickets.
    pub fn ticket_bytes(&self) -> u64 {
        let keys: u64 = self.parts.iter().map(Part::key_bytes).sum();
        if self.sealed { keys + u64::from(self.site().messages.div_ceil(8)) } else { 0 }
    }

    /// Bytes of packets in each user's cache.
    pub fn cache_bytes(&self) -> u64 {
        self.parts.iter().map(Part::cache_bytes).sum()
    }
}
