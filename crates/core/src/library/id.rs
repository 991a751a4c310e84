//! The names of a library and of its size classes.

use std::fmt;

/// The BLAKE3 hash of a manifest, which covers every byte of its library.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LibraryId(#[doc(hidden)] pub [u8; 32]);

/// One size class of a library. To the codes and to a database, each is a library of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ClassId {
    /// The library that it is in.
    pub library: LibraryId,
    /// From 0, which has the largest messages.
    pub index: u32,
}

impl LibraryId {
    /// The id of the library whose stored manifest this is.
    #[doc(hidden)]
    pub fn of(manifest: &[u8]) -> Self {
        Self(blake3::hash(manifest).into())
    }
}

impl ClassId {
    /// For rounds that are only studied, and never sent.
    pub const NONE: Self = Self { library: LibraryId([0; 32]), index: 0 };
}

/// In hexadecimal. A precision, as in `{:.12}`, shortens it.
impl fmt::Display for LibraryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&blake3::Hash::from(self.0).to_hex())
    }
}

impl fmt::Debug for LibraryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LibraryId({self})")
    }
}
