//! A mupir database: the packed library, and the gRPC service that answers queries on it.
//!
//! It knows arrays, not schemes. This crate serves the `mupir` binary and has no supported API:
//! run a database with `mupir serve`.

mod admission;
mod answer;
mod error;
mod folder;
mod libraries;
mod library;
mod load;
mod pack;
mod prefetch;
mod service;

#[doc(hidden)]
pub use {
    error::PackError,
    folder::{Folder, Skipped},
    libraries::ServedLibraries,
    library::{Library, LibraryError, MAGIC},
    load::{LoadError, read_manifest},
    pack::pack,
    service::{Settings, serve},
};
