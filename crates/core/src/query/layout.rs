//! How a stripe is cut into packets (the paper's Section V, message splitting).

use crate::array::family::Array;
use crate::limits::{self, within};
use crate::query::error::QueryError;
use crate::query::field::Field;
use crate::query::selectors;

/// A stripe has `slots` packets for each block of an array. With `extras`, one more packet follows
/// for each sum. No one caches extras.
///
/// A selector picks one slot of a block. Over a field, the slots form symbols instead, and each symbol
/// has a selector that it is multiplied by.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Layout {
    array: Array,
    slots: u32,
    extras: bool,
    coded: bool,
    field: Option<Field>,
}

impl Layout {
    /// Checks the number of packets.
    pub fn new(array: Array, slots: u32, extras: bool) -> Result<Self, QueryError> {
        let extra_packets = if extras { array.sums() } else { 0 };
        let packets = u64::from(array.blocks()) * u64::from(slots) + u64::from(extra_packets);
        if within("the number of packets in a stripe", packets, limits::PACKETS)? == 0 {
            return Err(QueryError::Malformed("a layout needs slots or extras"));
        }
        Ok(Self { array, slots, extras, coded: false, field: None })
    }

    /// The same packets, as symbols of `field`.
    pub fn over(self, field: Field) -> Result<Self, QueryError> {
        if self.extras || !self.slots.is_multiple_of(field.bits()) {
            return Err(QueryError::Malformed("a field needs whole symbols, and no extras"));
        }
        within("the number of slots over a field", self.slots.into(), limits::DATABASES)?;
        Ok(Self { field: Some(field), ..self })
    }

    /// The field of its symbols, if it has one.
    pub fn field(&self) -> Option<Field> {
        self.field
    }

    /// Packets in a symbol. Without a field, each packet is one.
    pub fn symbol_packets(&self) -> u32 {
        self.field.map_or(1, Field::bits)
    }

    /// Symbols in a block.
    pub fn symbols(&self) -> u32 {
        self.slots / self.symbol_packets()
    }

    /// How many selectors a request has for each column.
    pub fn column_selectors(&self) -> u32 {
        if self.field.is_some() { self.symbols() } else { 1 }
    }

    /// Selectors run from 0 to this.
    pub fn largest_selector(&self) -> u32 {
        self.field.map_or(self.slots, |field| field.size() - 1)
    }

    /// Bits that a request's selectors take for each column.
    pub(crate) fn column_bits(&self) -> u32 {
        self.column_selectors() * selectors::width(self.largest_selector())
    }

    /// The same packets, for users who cache only the sum of their blocks over all messages. A
    /// database need not know this.
    pub(crate) fn coded(self) -> Self {
        Self { coded: true, ..self }
    }

    /// Whether a user caches only the sum of its blocks over all messages, and so lacks every packet.
    pub fn is_coded(&self) -> bool {
        self.coded
    }

    /// Equations that a recipe has beside that for the extras. A coded cache needs some for its own
    /// block too.
    pub(crate) fn slot_equations(&self) -> usize {
        self.slots as usize * if self.coded { 2 } else { 1 }
    }

    /// Its array.
    pub fn array(&self) -> &Array {
        &self.array
    }

    /// B: packets in a block.
    pub fn slots(&self) -> u32 {
        self.slots
    }

    /// Whether extra packets follow the blocks.
    pub fn extras(&self) -> bool {
        self.extras
    }

    /// L: packets in a stripe.
    pub fn packets(&self) -> u32 {
        self.block_packets() + if self.extras { self.array.sums() } else { 0 }
    }

    /// Packets in all blocks, which is also the index of the first extra.
    pub(crate) fn block_packets(&self) -> u32 {
        self.array.blocks() * self.slots
    }

    /// Packets of a stripe that each user caches.
    pub fn cached_packets(&self) -> u32 {
        self.array.cached_blocks() * self.slots
    }

    /// Packets of a stripe that each user lacks.
    pub fn lacking_packets(&self) -> u32 {
        self.packets() - if self.coded { 0 } else { self.cached_packets() }
    }

    /// The member of the array that `user` is.
    pub fn member(&self, user: u32) -> u32 {
        user % self.array.members()
    }
}
