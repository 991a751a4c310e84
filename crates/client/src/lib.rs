//! Private file retrieval from mupir databases.
//!
//! Each user fills a [`Cache`] ahead of time. Later, one round fetches every user's files in a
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

pub use coordinator::member::Coordinator;
pub use error::{CacheError, Error, OutputError, RequestError, ServerError};
pub use mupir_core::{Entry, Fraction, Manifest, Memory, Plan, Scheme};
pub use mupir_wire::Address;
pub use options::{Options, Settings};
pub use report::{Reception, Report, Saved, Traffic};
pub use user::cache::Cache;
pub use user::direct::{Databases, list};
pub use user::output::Target;
pub use user::want::Want;

/// What the `mupir` binary needs. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::coordinator::service::Service;
    pub use crate::coordinator::site::ServiceSettings;
    pub use crate::databases::link::dialer;
    pub use crate::user::names::select;
    pub use crate::user::output::{Output, starts_with};
}
