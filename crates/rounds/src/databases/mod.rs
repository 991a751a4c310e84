//! Reaching the databases: dialling, standbys, and reading their answers. Nothing here sees a
//! demand or a decoded byte, so nothing that a database observes can depend on one.

pub(crate) mod answers;
pub(crate) mod backlog;
pub(crate) mod combiner;
pub(crate) mod connections;
pub(crate) mod fleet;
pub(crate) mod holdings;
pub(crate) mod quorum;
pub(crate) mod retry;
pub(crate) mod servers;
pub(crate) mod session;
pub(crate) mod standing;
