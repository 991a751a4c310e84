//! What happens on a user's own machine.

pub(crate) mod cache;
pub(crate) mod delivery;
pub(crate) mod names;
pub(crate) mod output;
pub(crate) mod prefetch;
