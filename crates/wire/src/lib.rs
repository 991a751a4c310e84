//! The gRPC contract of mupir, and the sockets that carry it.
//!
//! This crate serves the other mupir crates. Its supported API is [`Address`] alone: programs in
//! Rust use `mupir-client`, and programs in other languages use the `.proto` files.

mod accept;
mod address;
#[doc(hidden)]
pub mod broadcast;
mod connection;
mod convert;
mod dial;
mod files;
mod health;
mod listen;
mod map;
mod metrics;
mod socket;
mod stream;
mod tcp;
mod tls;

pub use address::{Address, AddressError};

/// What the other mupir crates need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::connection::{Channel, Connection, LinkError};
    pub use crate::convert::{REVISION, refusal, stale};
    pub use crate::dial::Dialer;
    pub use crate::files::{UNFINISHED, is_same_file, is_unfinished};
    pub use crate::health::{Condition, Health};
    pub use crate::listen::{ListenError, Listener, Served, ServerSettings};
    pub use crate::map::{Scratch, map, map_scratch};
    pub use crate::metrics::encode_counts;
    pub use crate::socket::Counters;
    pub use crate::stream::{CHUNK_BYTES, HEARTBEAT, Sender, Stream, blocking, respond};
    pub use crate::tls::{Caller, Credentials, Identity, TlsError};
}

/// Types generated from the `.proto` files.
#[doc(hidden)]
#[allow(missing_docs, unreachable_pub, clippy::all)]
pub mod pb {
    include!(concat!(env!("OUT_DIR"), "/mupir.v1.rs"));

    pub(crate) const DESCRIPTORS: &[u8] =
        include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

    /// These hold demands, draws or keys, which must not reach a log.
    macro_rules! opaque_debug {
        ($($name:ident),*) => {$(
            impl std::fmt::Debug for $name {
                fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    f.debug_struct(stringify!($name)).finish_non_exhaustive()
                }
            }
        )*};
    }
    opaque_debug!(Query, JoinRequest, Want, Recipe, Sum, Offer);
}
