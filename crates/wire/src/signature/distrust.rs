//! Why a library is not taken. No reason depends on what is read.

use std::path::PathBuf;
use std::time::SystemTime;

use humantime::format_rfc3339_seconds as date;

/// Why a library cannot be trusted to be its publisher's latest.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Distrust {
    #[error(
        "the library is unsigned, and a publisher's signature is required; ask the operators to put \
         the publisher's .sig file beside the pack, and to run a mupir that passes it on"
    )]
    Unsigned,
    #[error("the library's signature is not valid: {0}; tell the operators")]
    Invalid(String),
    #[error(
        "the library is signed by another key, {0}; check the servers, or ask the publisher whether \
         that key is its own, and then trust it"
    )]
    OtherKey(String),
    #[error(
        "the library has another name: it is signed as {found:?}, and not as {expected:?}; check the \
         servers, or expect that name"
    )]
    #[non_exhaustive]
    OtherName { expected: String, found: String },
    #[error(
        "the library is older than one that has been seen: its serial is {found}, and another version \
         has had {seen}; ask the operators for the latest, or the publisher to sign this one with a \
         higher serial"
    )]
    #[non_exhaustive]
    Older { seen: u64, found: u64 },
    #[error(
        "the library's signature expired at {}, and this host's clock says {}. If the clock is wrong, \
         which is likely after a flat battery or a long time offline, set it. Otherwise an update is \
         being withheld or the publisher has not renewed; tell them, or allow an expired signature",
        date(*expiry), date(*now)
    )]
    #[non_exhaustive]
    Expired { expiry: SystemTime, now: SystemTime },
    #[error("publisher's key {0:?}: {1}")]
    Key(PathBuf, String),
    #[error(
        "cannot use {0:?}, which remembers the library's publisher: {1}; to start afresh, delete it \
         and give the publisher's key again"
    )]
    Record(PathBuf, String),
}
