//! TLS 1.3: its files, who is admitted, and what a failed handshake means.

#[cfg(feature = "server")]
mod allow;
#[cfg(feature = "server")]
mod certificate;
#[cfg(feature = "server")]
mod credentials;
mod explain;
mod files;
mod presented;
mod stamps;

pub(crate) use explain::explain;
pub use files::{Identity, TlsError};
pub(crate) use files::{client, renew, roots};
pub(crate) use presented::{Presented, Role};
pub(crate) use stamps::Stamps;
#[cfg(feature = "server")]
pub use {
    allow::Caller,
    certificate::Names,
    credentials::{Credentials, Protocol},
};
