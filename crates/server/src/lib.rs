//! A mupir database: the gRPC service that answers queries on a packed library.
//!
//! It knows arrays, not schemes. This crate serves the `mupir` binary and has no supported API:
//! run a database with `mupir serve`.

mod admission;
mod answer;
mod class;
mod disk;
mod front;
mod libraries;
mod library;
mod memory;
mod metrics;
mod serve;
mod service;
mod signature;
mod workers;

#[doc(hidden)]
pub use {
    front::shards::Shards,
    libraries::{MOST_LIBRARIES, ServedLibraries},
    library::ServedLibrary,
    serve::{Settings, serve, serve_front},
};

// The paths that programs written for an earlier release use.
#[doc(hidden)]
pub use {
    library::ServedLibrary as Library,
    mupir_pack::{
        Exclude, Folder, LibraryError, LoadError, MAGIC, MessageSize, Omit, PackError, PackFile,
        Packing, SHARD_MAGIC, Skipped, estimate_compression, pack, read_manifest, scan,
    },
};
