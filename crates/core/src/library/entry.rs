//! Where one file lies.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use crate::library::format::Format;

/// One file of a library.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// A relative path with `/` between its parts, none of them empty, `.` or `..`. In an indexed
    /// library it may be the path of any URL, and so must be checked before it is joined to a folder.
    pub name: String,
    /// Its size class, from 0. A library that was packed without classes has only that one.
    pub class: u32,
    /// The message of that class where its stored bytes start, from 0.
    pub message: u32,
    /// Where they start in that message. In a library with pieces they may run on through the
    /// messages that follow.
    pub offset: u64,
    /// The file's own size in bytes.
    pub length: u64,
    /// How many bytes it takes in the library. This equals `length` unless it is compressed.
    pub stored_length: u64,
    /// Whether the stored bytes are zstd frames. Outside an indexed library there is one, which is shorter
    /// than the file.
    pub is_compressed: bool,
    pub(crate) details: Option<Box<Details>>,
}

/// What only an indexed library says of a file.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Details {
    pub(crate) media_type: Arc<str>,
    pub(crate) date: u64,
    pub(crate) tag: [u8; 8],
}

impl Entry {
    /// Its media type, in an indexed library. Like its name, that is untrusted text.
    pub fn media_type(&self) -> Option<&str> {
        Some(&self.details.as_ref()?.media_type)
    }

    /// When its bytes last changed, in seconds since 1970, in an indexed library.
    pub fn date(&self) -> Option<u64> {
        Some(self.details.as_ref()?.date)
    }

    /// The start of the hash of its own bytes, in an indexed library.
    #[doc(hidden)]
    pub fn tag(&self) -> Option<[u8; 8]> {
        Some(self.details.as_ref()?.tag)
    }

    /// A file that is stored as it is.
    pub(crate) fn new(name: String, class: u32, message: u32, offset: u64, length: u64) -> Self {
        Self {
            name,
            class,
            message,
            offset,
            length,
            stored_length: length,
            is_compressed: false,
            details: None,
        }
    }

    /// Its class, message and offset. Equal files may share one place.
    #[doc(hidden)]
    pub fn place(&self) -> (u32, u32, u64) {
        (self.class, self.message, self.offset)
    }

    /// The messages of this size that it touches.
    pub(crate) fn pieces(&self, message_bytes: u64) -> Range<u32> {
        self.message..self.message + self.piece_count(message_bytes) as u32
    }

    /// How many messages of this size it touches. An empty file counts as touching one.
    pub(crate) fn piece_count(&self, message_bytes: u64) -> u64 {
        self.offset.saturating_add(self.stored_length).div_ceil(message_bytes.max(1)).max(1)
    }

    /// Its numbers in the order of the stored form.
    pub(crate) fn numbers(&self, format: Format) -> impl Iterator<Item = u64> {
        let stored_length = (!format.is_plain()).then_some(self.stored_length);
        [self.offset, self.length].into_iter().chain(stored_length)
    }

    /// A message's hash says nothing of where a file lies in it, so an entry has its own check.
    pub(crate) fn check(&self, format: Format) -> [u8; 8] {
        let mut check = [0; 8];
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.message.to_le_bytes());
        for number in self.numbers(format) {
            hasher.update(&number.to_le_bytes());
        }
        hasher.update(self.name.as_bytes()).finalize_xof().fill(&mut check);
        check
    }
}

/// An entry that a user looked up is a demand, so none of it shows.
impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entry").finish_non_exhaustive()
    }
}
