//! Reliable, encrypted UDP multicast: one byte stream, sent once, heard in order by many.
//!
//! The sender opens a [`Broadcaster`], and gets a [`Transfer`] for each stream with a [`Subscription`] for each
//! listener. It gives each listener the subscription's offer over a control channel of its own, and the
//! listener calls [`listen`]. A listener that cannot keep up is told to fall back, and must get the
//! rest of the stream by other means.
//!
//! Every listener holds the key, so one can forge data for the others. Check what arrives against a
//! hash.

#[cfg(feature = "server")]
mod broadcaster;
#[cfg(feature = "server")]
mod exit;
mod host;
mod offload;
#[cfg(feature = "server")]
mod path;
pub mod protocol;
mod receive;
#[cfg(feature = "server")]
mod send_socket;
mod socket;
#[cfg(feature = "server")]
mod subscription;
#[cfg(feature = "server")]
mod totals;
#[cfg(feature = "server")]
mod transfer;

pub use host::{Interface, SocketError};
pub use protocol::{Fallback, Outcome, Rate, RateError};
pub use receive::{Heard, listen};
#[cfg(feature = "server")]
pub use {
    broadcaster::Broadcaster,
    path::ListenerPath,
    send_socket::BroadcastSettings,
    subscription::Subscription,
    totals::Totals,
    transfer::{Transfer, TransferError},
};

/// A broadcast adds about one part in this many for headers and reports.
const OVERHEAD_DIVISOR: u64 = 16;

/// Whether broadcasting `bytes` costs the site link less than sending `unicast_bytes` does.
pub fn pays(bytes: u64, unicast_bytes: u64) -> bool {
    bytes > 0 && bytes.saturating_add(bytes / OVERHEAD_DIVISOR) < unicast_bytes
}
