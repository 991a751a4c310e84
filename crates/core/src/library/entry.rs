//! Where one file lies.

use std::fmt;

/// One file of a library.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// A relative path with `/` between its parts, none of them empty, `.` or `..`.
    pub name: String,
    /// Its size class, from 0. A library that was packed without classes has only that one.
    pub class: u32,
    /// The message of that class that holds it, from 0.
    pub message: u32,
    /// Where it starts in that message.
    pub offset: u64,
    /// Its size in bytes.
    pub length: u64,
}

impl Entry {
    /// A message's hash says nothing of where a file lies in it, so an entry has its own check.
    pub(crate) fn check(&self) -> [u8; 8] {
        let mut check = [0; 8];
        blake3::Hasher::new()
            .update(&self.message.to_le_bytes())
            .update(&self.offset.to_le_bytes())
            .update(&self.length.to_le_bytes())
            .update(self.name.as_bytes())
            .finalize_xof()
            .fill(&mut check);
        check
    }
}

/// An entry that a user looked up is a demand, so none of it shows.
impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entry").finish_non_exhaustive()
    }
}
