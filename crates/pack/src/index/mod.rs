//! Writing a collection as an indexed library. Equal collections give equal bytes.
//!
//! The steps are to read and compress the contents, place them, write them, and then write the pages: the
//! index, the hashes, the order and the directory. Names are sorted on disk, so they are never all in memory.

// Each module depends only on those above it.
mod frames;
mod sorter;

mod dictionary;
mod earlier;
mod paging;

mod contents;

mod placing;

mod entries;

pub(crate) mod packer;
