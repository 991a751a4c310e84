//! The protocol, with no socket and no clock: bytes and the time come in as arguments.
//!
//! A stream is cut into blocks, and a block into shards that each fill a datagram. A [`Receiver`]
//! reports how many shards of each block it lacks. The [`Sender`] answers with that many fresh
//! Reed–Solomon shards, which mend different losses at each listener.

mod block;
mod datagram;
#[cfg(feature = "server")]
mod gauge;
mod geometry;
#[cfg(feature = "server")]
mod listeners;
mod outcome;
#[cfg(feature = "server")]
mod pacer;
mod rate;
mod receiver;
#[cfg(feature = "server")]
mod sender;
#[cfg(feature = "server")]
mod window;

pub use block::Gathered;
pub use datagram::{Cipher, Content, Datagram, KEY_BYTES, MAX_DATAGRAM_BYTES};
pub use geometry::Geometry;
pub use outcome::{Fallback, Outcome};
pub use rate::{Rate, RateError};
pub use receiver::{Counts, Receiver};
#[cfg(feature = "server")]
pub use {
    listeners::Verdict,
    pacer::Pacer,
    sender::{Encrypted, Sender},
};
