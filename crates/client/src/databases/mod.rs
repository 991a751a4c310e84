//! Reaching the databases.

pub(crate) mod answers;
pub(crate) mod direct;
pub(crate) mod fleet;
pub(crate) mod link;
