//! A mupir database: the packed library, and the gRPC service that answers queries on it.
//!
//! It knows layouts, not schemes. This crate serves the `mupir` binary and has no supported API:
//! run a database with `mupir serve`.

mod answer;
mod folder;
mod library;
mod pack;
mod prefetch;
mod service;

#[doc(hidden)]
pub use {
    folder::{Folder, Skipped},
    library::{Library, LibraryError, MAGIC},
    pack::{PackError, pack},
    service::{Settings, serve},
};
