//! The gRPC contract of mupir, and the sockets that carry it.
//!
//! This crate serves the other mupir crates. Its supported API is [`Address`] alone: programs in
//! Rust use `mupir-client`, and programs in other languages use the `.proto` files.
//!
//! What only a database or a coordinator needs is behind the feature `server`.

#[cfg(feature = "server")]
mod accept;
mod address;
#[doc(hidden)]
pub mod broadcast;
mod capabilities;
mod connection;
mod convert;
mod dial;
#[cfg(feature = "server")]
mod expiry;
mod files;
#[cfg(feature = "server")]
mod health;
#[cfg(feature = "server")]
mod listen;
mod lock;
mod map;
#[cfg(feature = "server")]
mod metrics;
#[doc(hidden)]
#[allow(missing_docs, unreachable_pub, clippy::all)]
pub mod pb;
mod socket;
mod stream;
mod tcp;
mod tls;

pub use address::{Address, AddressError};

/// What the other mupir crates need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::capabilities::{Capabilities, Feature, REVISION, VERSION};
    pub use crate::connection::{Channel, Connection, LinkError, foreign_text};
    pub use crate::convert::{refusal, stale};
    pub use crate::dial::Dialer;
    pub use crate::files::{UNFINISHED, is_same_file, is_unfinished};
    pub use crate::lock::lock;
    pub use crate::map::{Scratch, map, map_scratch};
    pub use crate::socket::Counters;
    pub use crate::stream::{CHUNK_BYTES, HEARTBEAT, Sender, Stream, blocking, finished, respond};
    pub use crate::tls::{Identity, TlsError};
    #[cfg(feature = "server")]
    pub use crate::{
        health::Health,
        listen::{ListenError, Listener, Served, ServerSettings},
        metrics::encode_counts,
        tls::{Caller, Credentials},
    };
}
