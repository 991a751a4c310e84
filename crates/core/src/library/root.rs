//! What a library is, apart from its names and its hashes.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use crate::library::class::ClassSize;
use crate::library::class_table::ClassTable;
use crate::library::entry::Entry;
use crate::library::format::Format;
use crate::library::id::LibraryId;
use crate::library::index::outline::Outline;
use crate::library::shard::Shard;
use crate::library::widths::Widths;

/// A library's id, the sizes of its classes, and its widths.
#[derive(Clone)]
pub struct Root {
    /// The bytes that the id is the hash of.
    pub(crate) stored: Bytes,
    /// Clones share it, so that those bytes are hashed at most once.
    pub(crate) id: Arc<OnceLock<LibraryId>>,
    sizes: Vec<ClassSize>,
    files_by_class: Vec<u32>,
    format: Format,
    widths: Vec<u32>,
    outline: Option<Arc<Outline>>,
}

impl Root {
    /// The `tables` have one format, and there is at least one.
    pub(crate) fn new(stored: Bytes, tables: &[ClassTable]) -> Self {
        Self {
            stored,
            id: Arc::default(),
            sizes: tables.iter().map(|table| table.size).collect(),
            files_by_class: tables.iter().map(|table| table.files).collect(),
            format: tables[0].format,
            widths: tables[0].widths.clone(),
            outline: None,
        }
    }

    pub(crate) fn indexed(stored: Bytes, outline: Arc<Outline>) -> Self {
        Self {
            stored,
            id: Arc::default(),
            sizes: vec![outline.size],
            files_by_class: vec![outline.files()],
            format: Format { has_pieces: true, has_compression: true },
            widths: Widths::of(&outline.pieces).list(outline.size.messages),
            outline: Some(outline),
        }
    }

    /// What an indexed library says of itself.
    pub fn outline(&self) -> Option<&Outline> {
        self.outline.as_deref()
    }

    /// Whether its names and hashes are in its own messages.
    pub fn is_indexed(&self) -> bool {
        self.outline.is_some()
    }

    /// The first call hashes the whole manifest, unless that was opened with its id.
    pub fn id(&self) -> LibraryId {
        *self.id.get_or_init(|| LibraryId::of(&self.stored))
    }

    /// The size of each class, by falling message size. There is at least one.
    pub fn sizes(&self) -> &[ClassSize] {
        &self.sizes
    }

    /// The size of one class.
    pub fn size(&self, class: u32) -> ClassSize {
        self.sizes[class as usize]
    }

    /// Whether it has more than one size class.
    pub fn has_classes(&self) -> bool {
        self.sizes.len() > 1
    }

    /// How many files each class has, which is how many each of them hides among.
    pub fn files_by_class(&self) -> &[u32] {
        &self.files_by_class
    }

    /// How many files there are.
    pub fn files(&self) -> u32 {
        self.files_by_class.iter().sum()
    }

    /// How many messages there are, over all classes.
    pub fn messages(&self) -> u32 {
        self.sizes.iter().map(|size| size.messages).sum()
    }

    /// Bytes in each message of the largest class.
    pub fn message_bytes(&self) -> u64 {
        self.sizes[0].message_bytes
    }

    /// Bytes in the messages that `shard` has, over all classes.
    pub fn bytes_of(&self, shard: Shard) -> u64 {
        self.sizes.iter().map(|&size| shard.bytes(size)).sum()
    }

    /// The settings that it was packed with.
    pub fn format(&self) -> Format {
        self.format
    }

    /// Whether a file may span messages. Such a library has one class.
    pub fn has_pieces(&self) -> bool {
        self.format.has_pieces
    }

    /// The messages of its class that hold `entry`. There is at least one, even for an empty file.
    pub fn pieces(&self, entry: &Entry) -> Range<u32> {
        entry.pieces(self.size(entry.class).message_bytes)
    }

    /// How many consecutive messages a request may ask for, in ascending order. None is more than K,
    /// and a library without pieces has only the width 1.
    pub fn widths(&self) -> &[u32] {
        &self.widths
    }

    /// The largest of those.
    pub fn widest(&self) -> u32 {
        self.widths[self.widths.len() - 1]
    }

    /// The smallest width that holds so many `pieces`. Every entry has one. For a number that no width
    /// holds, this gives the largest.
    pub fn width_for(&self, pieces: u32) -> u32 {
        self.widths.iter().copied().find(|&width| width >= pieces).unwrap_or(self.widest())
    }
}
