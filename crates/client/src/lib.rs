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

mod cache;

mod store;

mod fill;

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
pub use mupir_core::{
    About, Child, Entry, Fraction, LibraryId, Manifest, Memory, Plan, Queries, Scheme, Title,
};
pub use mupir_wire::{Address, Distrust, Signature};
pub use options::{Options, Pace, Settings, Steady};
pub use report::{Fault, Reception, Report, Saved, SharedRound, Traffic};
pub use retrieve::want::Want;
pub use store::StoreStatus;

/// What the `mupir` binary and its lab need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::cache::names::select;
    pub use crate::cache::output::{Output, beside, starts_with};
    pub use crate::client::condition::Condition;
    pub use crate::fill::start::expected_library;
    pub use crate::options::dialer;
    pub use crate::remote::wants::wants_for;
}
