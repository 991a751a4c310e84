//! Does what a database receives depend on the demands, or on who took part?
//!
//! The audit compares the very bytes that a round would send, from the same draw and encoder.

pub(crate) mod case;
mod coalition;
mod exact;
pub(crate) mod finding;
mod sampled;
mod trial;
pub(crate) mod verdict;
