//! What an indexed library is packed from: files and redirects that come in batches, and are never all in
//! memory.

pub use mupir_core::About;

use crate::error::PackError;

/// Files and redirects to pack. Several threads read its batches at once, in any order, and some twice.
pub trait Collection: Sync {
    /// What it says of itself.
    fn about(&self) -> About {
        About::default()
    }

    /// How many batches it has. One should take a small part of a second to read.
    fn batches(&self) -> usize;

    /// Hands each item of a `batch` to `put`, in the same order each time.
    fn read(&self, batch: usize, put: Put<'_>) -> Result<(), PackError>;
}

/// Takes the items of a batch.
pub type Put<'a> = &'a mut dyn FnMut(Item<'_>) -> Result<(), PackError>;

/// One name of a collection.
pub struct Item<'a> {
    /// A URL's path, without the first `/` and without percent-encoding.
    pub name: &'a str,
    /// What a search finds it by. Without one, a page has that of its `<title>`.
    pub title: Option<&'a str>,
    /// What it stands for.
    pub kind: ItemKind<'a>,
}

/// What an [`Item`] stands for.
pub enum ItemKind<'a> {
    /// Bytes of its own.
    File {
        /// Without one, it follows from the name and the bytes.
        media_type: Option<&'a str>,
        /// When the bytes last changed, in seconds since 1970.
        date: u64,
        /// The bytes.
        contents: &'a dyn Contents,
    },
    /// The item of this other name.
    Redirect(&'a str),
}

/// The bytes of one file, which may be too many for the memory.
pub trait Contents: Sync {
    /// How many there are.
    fn length(&self) -> u64;

    /// Fills `buffer` from `offset`.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), PackError>;
}

impl Contents for &[u8] {
    fn length(&self) -> u64 {
        self.len() as u64
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), PackError> {
        buffer.copy_from_slice(&self[offset as usize..][..buffer.len()]);
        Ok(())
    }
}
