//! The gRPC contract of mupir, the sockets that carry it, and the link to one server.
//!
//! This crate serves the other mupir crates. Its supported API is [`Address`], [`Signature`] and [`Distrust`]:
//! programs in Rust use `mupir-client`, and programs in other languages use the `.proto` files.
//!
//! What only a database or a coordinator needs is behind the feature `server`.

#[cfg(feature = "server")]
mod accept;
mod address;
mod allowance;
#[doc(hidden)]
pub mod broadcast;
mod capabilities;
mod chunks;
mod connection;
mod convert;
mod description;
mod dial;
#[cfg(feature = "server")]
mod expiry;
mod files;
#[cfg(feature = "server")]
mod health;
mod link;
#[cfg(feature = "server")]
mod listen;
mod lock;
mod map;
#[cfg(feature = "server")]
mod metrics;
mod patience;
#[doc(hidden)]
#[allow(missing_docs, unreachable_pub, clippy::all)]
pub mod pb;
#[cfg(feature = "server")]
mod prefetch;
mod progress;
#[cfg(feature = "server")]
mod roster;
mod server;
mod signature;
mod socket;
mod stream;
mod tcp;
mod tls;

pub use address::{Address, AddressError};
pub use signature::{Distrust, Signature};

/// What the other mupir crates need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::capabilities::{Capabilities, Need, REVISION, VERSION};
    pub use crate::chunks::{ChunkBuffer, Chunks};
    pub use crate::connection::{Channel, Connection, LinkCause, LinkError, foreign_text};
    pub use crate::convert::{refusal, stale, too_old_for_index};
    pub use crate::description::{Description, ListedLibrary};
    pub use crate::dial::Dialer;
    pub use crate::files::{UNFINISHED, is_same_file, is_unfinished};
    pub use crate::link::{Attempt, Link};
    pub use crate::lock::lock;
    pub use crate::map::{Scratch, map, map_or_zeros, map_scratch};
    pub use crate::patience::Patience;
    pub use crate::server::{ByteCounts, Role, Server, ServerFailure};
    pub use crate::signature::{
        ExpiryWarner, PublisherKey, Publishers, SignatureError, Statement, Vouching,
        read_signature, signature_path,
    };
    pub use crate::socket::{Counters, Io};
    pub use crate::stream::{CHUNK_BYTES, HEARTBEAT, Sender, Stream, blocking, finished, respond};
    pub use crate::tls::{Identity, TlsError};
    #[cfg(feature = "server")]
    pub use crate::{
        health::Health,
        listen::{HttpListener, ListenError, Listener, MAX_CONNECTIONS, ServerSettings, Services},
        metrics::{encode_counts, encode_faults, encode_gauges},
        prefetch::Prefetch,
        signature::ExpiryGauge,
        tls::{Caller, Credentials, Names, Protocol},
    };
}
