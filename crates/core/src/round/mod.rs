//! From requests to a round: its batches, its draws, and each user's share of the answers.

pub(crate) mod batch;
pub(crate) mod drawn;
pub(crate) mod pool;
pub(crate) mod request;
pub(crate) mod schedule;
pub(crate) mod share;
pub(crate) mod steady;
mod upload;
