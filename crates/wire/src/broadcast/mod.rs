//! Reliable, encrypted UDP multicast: one byte stream, sent once, heard in order by many.
//!
//! The sender opens a [`Broadcaster`], and gets a [`Transfer`] for each stream with a [`Subscription`] for each
//! listener. It gives each listener the subscription's offer over a control channel of its own, and the
//! listener calls [`listen`]. A listener that cannot keep up is told to fall back, and must get the
//! rest of the stream by other means.
//!
//! Every listener holds the key, so one can forge data for the others. Check what arrives against a
//! hash.

mod broadcaster;
mod offload;
pub mod protocol;
mod receive;
mod socket;
mod subscription;
mod totals;
mod transfer;

pub use broadcaster::Broadcaster;
pub use protocol::{Fallback, Outcome, Rate, RateError};
pub use receive::{Heard, listen};
pub use socket::{BroadcastSettings, Interface, SocketError};
pub use subscription::Subscription;
pub use totals::Totals;
pub use transfer::{Transfer, TransferError};
