//! Private file retrieval from mupir databases.
//!
//! Each user fills a [`Cache`] ahead of time. Later, one round fetches a file for every user in a
//! single coded download, and no one database learns who wanted what. Users count from 1.
//!
//! ```no_run
#![doc = include_str!("../examples/two_users.rs")]
//! ```
//!
//! Users on separate hosts join rounds through a [`Coordinator`] instead.

mod coordinator;
mod databases;
mod error;
mod options;
mod report;
mod user;

pub use coordinator::Coordinator;
pub use databases::direct::{Databases, list};
pub use error::{CacheError, Error, OutputError, RequestError, ServerError};
pub use mupir_core::{Entry, Fraction, Manifest, Memory, Plan, Scheme};
pub use mupir_wire::Address;
pub use options::{Options, Settings};
pub use report::{Report, Saved, Traffic};
pub use user::cache::Cache;
pub use user::delivery::Want;
pub use user::output::Target;

/// What the `mupir` binary needs. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::coordinator::{Service, ServiceSettings};
    pub use crate::databases::link::dialer;
    pub use crate::user::output::Output;
}
