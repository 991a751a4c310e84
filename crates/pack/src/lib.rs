//! Packing files into a library, and reading and splitting the file that holds one.
//!
//! This crate serves the `mupir` binary and has no supported API: make a library with `mupir pack`.

// Each module depends only on those above it.
mod error;
mod exclude;
#[doc(hidden)]
pub mod parallel;

mod collection;
mod media;
mod source;

mod folder;
mod scan;
#[doc(hidden)]
pub mod zim;

#[doc(hidden)]
pub mod access_log;
#[doc(hidden)]
pub mod popular;

mod compress;
mod preamble;
mod trailer;

mod file;
mod split;

mod origin;
mod write;

mod index;
mod pack;

mod sources;

mod load;

#[doc(hidden)]
pub use {
    collection::{About, Collection, Contents, Item, ItemKind, Put},
    compress::estimate_compression,
    error::{LibraryError, LoadError, PackError},
    exclude::Exclude,
    file::PackFile,
    folder::{Folder, Skipped},
    index::packer::{Indexed, Indexing, NewNames, pack_index},
    load::{map_or_pack, pack_with_index, read_manifest},
    pack::{MessageSize, Packing, pack},
    preamble::{MAGIC, SHARD_MAGIC},
    scan::{Omit, scan},
    source::{Source, SourceFile},
    sources::Sources,
    split::write_shard,
};
