//! A mupir database: the packed library, and the gRPC service that answers queries on it.
//!
//! It knows arrays, not schemes. This crate serves the `mupir` binary and has no supported API:
//! run a database with `mupir serve`.

mod admission;
mod answer;
mod class;
mod compress;
mod contents;
mod disk;
mod error;
mod exclude;
mod folder;
mod front;
mod libraries;
mod library;
mod load;
mod memory;
mod metrics;
mod pack;
mod parallel;
mod prefetch;
mod scan;
mod serve;
mod service;
mod workers;
mod write;

#[doc(hidden)]
pub use {
    compress::estimate_compression,
    error::PackError,
    exclude::Exclude,
    folder::{Folder, Skipped},
    front::shards::Shards,
    libraries::{MOST_LIBRARIES, ServedLibraries},
    library::{Library, LibraryError, MAGIC, PackFile, SHARD_MAGIC},
    load::{LoadError, read_manifest},
    pack::{MessageSize, Packing, pack},
    scan::{Omit, scan},
    serve::{Settings, serve, serve_front},
};
