//! What happens on a user's own machine: its cache, its names, decoding and output.

pub(crate) mod cache;
pub(crate) mod decoding;
pub(crate) mod delivery;
pub(crate) mod direct;
pub(crate) mod fill;
pub(crate) mod header;
pub(crate) mod mint;
pub(crate) mod names;
pub(crate) mod output;
pub(crate) mod partial;
pub(crate) mod pass;
pub(crate) mod prefetch;
pub(crate) mod start;
pub(crate) mod tickets;
pub(crate) mod want;
