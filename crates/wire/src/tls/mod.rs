//! TLS 1.3: its files, who is admitted, and what a failed handshake means.

mod allow;
mod certificate;
mod credentials;
mod explain;
mod files;

pub use allow::Caller;
pub(crate) use certificate::Names;
pub use credentials::Credentials;
pub(crate) use explain::{explain, explain_to_server};
pub(crate) use files::client;
pub use files::{Identity, TlsError};
