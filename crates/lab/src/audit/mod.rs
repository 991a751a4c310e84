//! Does what a database receives depend on the demands, or on who took part?
//!
//! The audit compares the very bytes that a round and its users would send, from the same draw and encoders.

pub(crate) mod case;
mod coalition;
mod comparison;
mod exact;
pub(crate) mod finding;
mod keys;
mod sampled;
pub(crate) mod verdict;
