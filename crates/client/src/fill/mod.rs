//! Filling a cache, or bringing it up to date. Nothing here depends on a demand.

pub(crate) mod amending;
pub(crate) mod messages;
pub(crate) mod needs;
pub(crate) mod packets;
pub(crate) mod partial;
pub(crate) mod start;
pub(crate) mod ticket_builder;
