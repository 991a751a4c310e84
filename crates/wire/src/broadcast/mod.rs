//! Reliable, encrypted UDP multicast: one byte stream, sent once, heard in order by many.
//!
//! The sender opens a [`Station`], and gets a [`Transfer`] for each stream with a [`Seat`] for each
//! listener. It gives each listener the seat's offer over a control channel of its own, and the
//! listener calls [`listen`]. A listener that cannot keep up is told to fall back, and must get the
//! rest of the stream by other means.
//!
//! Every listener holds the key, so one can forge data for the others. Check what arrives against a
//! hash.

mod listener;
mod offload;
pub mod protocol;
mod seat;
mod socket;
mod station;
mod totals;
mod transfer;

pub use listener::{Heard, listen};
pub use protocol::{Fallback, Outcome, Rate, RateError};
pub use seat::Seat;
pub use socket::{Interface, Settings, SocketError};
pub use station::Station;
pub use totals::Totals;
pub use transfer::{Transfer, TransferError};
