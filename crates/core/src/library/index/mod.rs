//! The table of contents of an indexed library, which lies in the library's own messages.
//! `docs/formats.md` describes the bytes.
//!
//! The root lists the parts of the directory, and the directory lists all other pages. Whoever has those
//! two can check any page, and so needs only the pages that it reads.

pub(crate) mod directory;
pub(crate) mod held;
pub(crate) mod outline;
pub(crate) mod page;
pub(crate) mod record;
pub(crate) mod title;
