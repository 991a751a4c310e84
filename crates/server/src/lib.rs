//! A mupir database: the packed library, and the gRPC service that answers queries on it.
//!
//! It knows arrays, not schemes. This crate serves the `mupir` binary and has no supported API:
//! run a database with `mupir serve`.

mod admission;
mod answer;
mod compress;
mod contents;
mod error;
mod exclude;
mod folder;
mod libraries;
mod library;
mod load;
mod pack;
mod parallel;
mod prefetch;
mod scan;
mod service;
mod write;

#[doc(hidden)]
pub use {
    compress::estimate_compression,
    error::PackError,
    exclude::Exclude,
    folder::{Folder, Skipped},
    libraries::ServedLibraries,
    library::{Library, LibraryError, MAGIC, PackFile},
    load::{LoadError, read_manifest},
    pack::{MessageSize, Packing, pack},
    scan::{Omit, scan},
    service::{Settings, serve},
};
