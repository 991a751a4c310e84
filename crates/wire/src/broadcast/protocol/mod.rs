//! The protocol, with no socket and no clock: bytes and the time come in as arguments.
//!
//! A stream is cut into blocks, and a block into shards that each fill a datagram. A [`Receiver`]
//! reports how many shards of each block it lacks. The [`Sender`] answers with that many fresh
//! Reed–Solomon shards, which mend different losses at each listener.

mod block;
mod datagram;
mod gauge;
mod geometry;
mod listeners;
mod outcome;
mod pacer;
mod rate;
mod receiver;
mod sender;
mod window;

pub use block::Gathered;
pub use datagram::{Cipher, Content, Datagram, KEY_BYTES, MAX_DATAGRAM_BYTES};
pub use geometry::Geometry;
pub use listeners::Verdict;
pub use outcome::{Fallback, Outcome};
pub use pacer::Pacer;
pub use rate::{Rate, RateError};
pub use receiver::{Counts, Receiver};
pub use sender::{Encrypted, Sender};
