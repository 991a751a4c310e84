//! Settings that allow no plan.

use crate::limits::TooLarge;
use crate::plan::scheme::Scheme;

/// Why there is no plan.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum PlanError {
    #[error(
        "privacy needs at least two independently run databases, and this has {0}; add another"
    )]
    TooFewDatabases(u32),
    #[error("{0} must be at least 1")]
    Zero(&'static str),
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
    #[error(
        "memory is out of range: M = {memory} messages, and the library has {messages}; \
         choose from 0 to {messages}, or from 0% to 100%"
    )]
    Memory { memory: String, messages: u32 },
    #[error(
        "memory is out of range: {memory} is more than the library's {bytes} bytes; \
         choose a size up to that, or from 0% to 100%"
    )]
    #[non_exhaustive]
    PastLibrary { memory: String, bytes: u64 },
    #[error("a memory in bytes needs the message size; give that, or M in messages or percent")]
    SizeNeeded,
    #[error("the {scheme} scheme cannot run at this size: {reason}; use the {instead} scheme")]
    CannotRun { scheme: Scheme, reason: String, instead: Scheme },
    #[error(
        "{0:?} is not a scheme; choose best, aligned, compact, product, broadcast, sealed or cia"
    )]
    UnknownScheme(String),
    #[error("{asking} users cannot ask at once on a site of {users}; choose from 1 to {users}")]
    #[non_exhaustive]
    Asking { asking: u32, users: u32 },
}
