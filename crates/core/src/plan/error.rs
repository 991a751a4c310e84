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
    /// `memory` is a number of messages, a share, or a size beside the library's, as in `9 MB of 8 MB`.
    #[error("memory is out of range: {}, or from 0% to 100%", too_much(memory, *messages))]
    Memory { memory: String, messages: u32 },
    #[error("a memory in bytes needs the message size; give that, or M in messages or percent")]
    SizeNeeded,
    #[error("the {scheme} scheme cannot run at this size: {reason}; {}", remedy(*scheme, *instead))]
    CannotRun { scheme: Scheme, reason: String, instead: Scheme },
    #[error(
        "{0:?} is not a scheme; choose best, aligned, compact, product, broadcast, sealed, cia or threshold"
    )]
    UnknownScheme(String),
    #[error("{asking} users cannot ask at once on a site of {users}; choose from 1 to {users}")]
    #[non_exhaustive]
    Asking { asking: u32, users: u32 },
    #[error(
        "{collude} colluding and {spare} spare databases need {} in all, and this has {databases}; \
         add databases, or lower those numbers",
        u64::from(*collude) + u64::from(*spare) + 1
    )]
    #[non_exhaustive]
    Threshold { databases: u32, collude: u32, spare: u32 },
    #[error(
        "the {scheme} scheme cannot hold against {collude} colluding and {spare} spare databases together; use the threshold scheme"
    )]
    #[non_exhaustive]
    TooWeak { scheme: Scheme, collude: u32, spare: u32 },
    /// It holds the reason, and what to do instead.
    #[error("keys cannot serve here: {0}")]
    Keys(String),
}

/// No other scheme can stand in for the threshold code.
fn remedy(scheme: Scheme, instead: Scheme) -> String {
    match scheme {
        Scheme::Threshold => "choose a smaller site".to_owned(),
        _ => format!("use the {instead} scheme"),
    }
}

/// Answers in the unit that was asked in.
fn too_much(memory: &str, messages: u32) -> String {
    match memory.split_once(" of ") {
        Some((size, all)) => {
            format!("{size} is more than the library's {all}; choose from 0 to {all}")
        }
        None if memory.ends_with('%') => {
            format!("{memory} is more than the whole library; choose from 0 to {messages} messages")
        }
        None => format!(
            "M = {memory} messages, and the library has {messages}; choose from 0 to {messages}"
        ),
    }
}
