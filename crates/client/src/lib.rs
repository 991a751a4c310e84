//! Private file retrieval from mupir databases.
//!
//! A [`Client`] fetches files so that no one database learns which. This one asks two databases itself:
//!
//! ```no_run
#![doc = include_str!("../examples/one_file.rs")]
//! ```
//!
//! Several users save by filling a [`Cache`] each ahead of time, and joining the rounds of their site's
//! coordinator. One coded download then serves them all. Users count from 1.
//!
//! ```no_run
#![doc = include_str!("../examples/site_user.rs")]
//! ```
//!
//! On demand, the databases still see when and how much is read. [`Steady`] rounds hide that too.

// Each module depends only on those above it.
mod error;
mod options;
mod report;

mod databases;

mod cache;

mod fill;

mod rounds;

mod retrieve;

mod remote;

mod client;

pub use cache::file::Cache;
pub use cache::output::Target;
pub use client::builder::{Builder, ToCoordinator, ToDatabases};
pub use client::file::File;
pub use client::folder::{Folder, Found};
pub use client::handle::{Client, Saving};
pub use client::wrappers::{Coordinator, Databases, list};
pub use error::{CacheError, Error, ErrorKind, OutputError, RequestError, ServerError};
pub use mupir_core::{Child, Entry, Fraction, LibraryId, Manifest, Memory, Plan, Scheme};
pub use mupir_wire::Address;
pub use options::{Options, Pace, Settings, Steady};
pub use report::{Fault, Reception, Report, Saved, Traffic};
pub use retrieve::want::Want;

/// What the coordinator and the `mupir` binary need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::cache::names::select;
    pub use crate::cache::output::{Output, beside, starts_with};
    pub use crate::databases::answers::Answers;
    pub use crate::databases::backlog::Answer;
    pub use crate::databases::combiner::Faults;
    pub use crate::databases::connections::Connections;
    pub use crate::databases::fleet::{Servers, is_transient, persist};
    pub use crate::databases::library::{Holdings, Library};
    pub use crate::databases::link::{ChunkBuffer, Chunks, Link, dialer};
    pub use crate::databases::session::Session;
    pub use crate::databases::standing::Standing;
    pub use crate::fill::start::expected_library;
    pub use crate::remote::first_release::GroupStream;
    pub use crate::remote::receive::pays;
    pub use crate::rounds::admission::{held, may_refill};
    pub use crate::rounds::call::Call;
    pub use crate::rounds::failure::{Failure, Misfit};
    pub use crate::rounds::host::{Asked, Host, Room, Turn};
    pub use crate::rounds::queue::{Queue, Queued};
    pub use crate::rounds::runner::{Runner, Threads, Timing, Turns};
}
