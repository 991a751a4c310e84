//! What a site runs on one size class: one or two codes, each on a segment of every message.

use num_rational::BigRational;
use num_traits::One;

use crate::code::trust::Trust;
use crate::fraction::{Fraction, whole};
use crate::library::class::ClassSize;
use crate::limits::{self, within};
use crate::plan::asking::expected_answers;
use crate::plan::candidates::{Arrays, Search};
use crate::plan::error::PlanError;
use crate::plan::first_release;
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
        let mut total = BigRational::default();
        for (part, share) in self.parts.iter().zip(self.shares()) {
            let load =
                if part.sends_whole() { whole(self.site().messages) } else { part.point.load().0 };
            total += load * share.0;
        }
        Fraction(total)
    }

    /// The load that no scheme with uncoded prefetching can go below, when [`Site::asking`] users ask.
    /// Tickets are coded, so for a sealed plan it is the bound without privacy.
    pub fn lower_bound(&self) -> Fraction {
        if self.sealed {
            return theory::optimum_without_privacy(self.site(), &self.memory);
        }
        theory::lower_bound(self.site(), &self.memory)
    }
}

#[doc(hidden)]
impl Plan {
    /// The best plan that `search` finds at `memory`.
    pub fn search(search: &Search, memory: &Memory) -> Result<Self, PlanError> {
        within("the message size", search.message_bytes.unwrap_or(0), limits::MESSAGE_BYTES)?;
        let sealed = search.scheme.is_sealed();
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
        let sealed = point.code.uses_tickets();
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

    /// Whether a peer of the first release can read it and run it.
    pub fn suits_first_release(&self) -> bool {
        let site = self.site();
        !self.sealed && site.asking == site.users && self.parts.iter().all(first_release::knows)
    }

    /// Whether a peer must know the threshold code to read it.
    pub fn needs_threshold(&self) -> bool {
        self.parts.iter().any(|part| part.point.needs_threshold())
    }

    /// Whether a coordinator must pass `part` on for all K messages, since it knows no demand.
    pub fn relays_all(&self, part: &Part) -> bool {
        self.sealed && part.point.code.sends_every_message()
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

    /// The mean load when the site's expected askers ask, and the others are skipped.
    pub fn expected_load(&self) -> f64 {
        let mut total = 0.0;
        for (Part { point, .. }, share) in self.parts.iter().zip(self.shares()) {
            total += share.to_f64() * expected_answers(point) / f64::from(point.layout.packets());
        }
        total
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
        self.parts.iter().map(Part::answer_bytes).sum()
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
