//! Checking the messages of a library.

use std::collections::HashMap;

use bytes::Bytes;

use crate::library::class_table::ClassTable;

/// The BLAKE3 hash of each whole message, zeros included.
#[derive(Clone)]
pub struct Hashes {
    /// For each class, those of its messages, end to end.
    classes: Vec<Bytes>,
}

impl Hashes {
    pub(crate) fn new(tables: &[ClassTable]) -> Self {
        Self { classes: tables.iter().map(|table| table.hashes.clone()).collect() }
    }

    /// Whether bytes with the hash `found` are that `message` of that `class`.
    pub fn matches(&self, class: u32, message: u32, found: blake3::Hash) -> bool {
        found == *self.of(class, message)
    }

    /// The hash of one message. It names the same bytes in any library.
    pub fn of(&self, class: u32, message: u32) -> &[u8] {
        &self.of_class(class)[message as usize]
    }

    /// The message of `class` that has `hash`. The search starts at `likely`, and goes round once.
    pub fn find(&self, class: u32, hash: &[u8], likely: u32) -> Option<u32> {
        let hashes = self.of_class(class);
        let count = hashes.len() as u32;
        let start = likely.min(count);
        (start..count).chain(0..start).find(|&message| hashes[message as usize] == hash)
    }

    /// For each message of `class`, where a class of an `old` library has one with the same hash.
    pub fn places_in(&self, class: u32, old: Option<(&Self, u32)>) -> Vec<Option<u32>> {
        let mut places: HashMap<&[u8; blake3::OUT_LEN], u32> = HashMap::new();
        if let Some((old, old_class)) = old {
            places.extend(old.of_class(old_class).iter().zip(0..));
        }
        self.of_class(class).iter().map(|hash| places.get(hash).copied()).collect()
    }

    fn of_class(&self, class: u32) -> &[[u8; blake3::OUT_LEN]] {
        self.classes[class as usize].as_chunks().0
    }
}
