//! Errors, grouped by who is at fault. Each message gives the cause and the remedy.
#![allow(missing_docs)]

use std::path::PathBuf;
use std::{fmt, io};

use mupir_core::{LibraryId, ManifestError, PlanError};
use mupir_wire::Address;

type Cause = Box<dyn std::error::Error + Send + Sync>;

/// Why a prefetch or a retrieval failed. `Debug` leaves out whatever could show a demand.
#[derive(thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The settings allow no plan.
    #[error(transparent)]
    Plan(#[from] PlanError),
    /// The caller asked for something that cannot be done.
    #[error(transparent)]
    Request(#[from] RequestError),
    /// A database, the coordinator or the network is at fault.
    #[error(transparent)]
    Server(#[from] ServerError),
    /// This cache file is at fault.
    #[error("cache {0:?}: {1}")]
    Cache(PathBuf, CacheError),
    /// This file cannot be written.
    #[error("cannot write {0:?}: {1}")]
    Output(PathBuf, OutputError),
    /// Some of a want's files were saved, and these were not.
    #[error("{cause}\nThe other files were saved. Not saved: {}", listing(missing))]
    #[non_exhaustive]
    Incomplete { missing: Vec<String>, cause: Box<Error> },
}

/// A request that cannot be met.
#[derive(thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    #[error("there is no user {user}; users count from 1 to {users}")]
    #[non_exhaustive]
    User { user: u32, users: u32 },
    #[error("the library has no file named {name:?}; {}", advice(near))]
    #[non_exhaustive]
    UnknownName { name: String, near: Vec<String> },
    #[error("a round needs at least one want")]
    NoWants,
    /// No round gives this, since a user may have any number of wants.
    #[error("user {0} has two wants")]
    TwoWants(u32),
    #[error(
        "these names make {requests} requests, and the limit is {limit}; ask for fewer at once"
    )]
    #[non_exhaustive]
    TooMany { requests: u64, limit: u64 },
    #[error("this round cannot be asked: {0}; ask for fewer files at once")]
    Round(Cause),
    #[error(
        "tickets are only for the sealed scheme; leave out --tickets, or plan with --scheme sealed"
    )]
    NotSealed,
    #[error("{0}")]
    Tls(Cause),
    #[error("the system gave no randomness ({0}), so no private query can be made")]
    Random(Cause),
}

/// A fault of a server, or of the way to it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServerError {
    #[error("{role} {address}: {cause}")]
    #[non_exhaustive]
    Link { role: &'static str, address: Address, cause: Cause },
    #[error(
        "{0} and {1} hold different libraries; \
         every database must serve the same packed file"
    )]
    DifferentLibraries(Address, Address),
    #[error("database {0} changed its library during the round; run `mupir prefetch` again")]
    LibraryChanged(Address),
    #[error(
        "{0} and {1} are the same server, which would learn the demands from two queries; \
         give independently run databases"
    )]
    SameServer(Address, Address),
    #[error(
        "wrong answer: the decoded message does not match its hash, so user {0} got no file \
         from it. The local data is intact, so a server or the network is at fault. Nothing was \
         retried, since a retry could show the demand; tell the operators"
    )]
    WrongAnswer(u32),
    #[error(
        "wrong answer: two databases disagree about the packets to prefetch, so none were kept; \
         tell the operators"
    )]
    WrongPackets,
    #[error(
        "wrong answer: the messages do not match the manifest, so none were kept; tell the operators"
    )]
    WrongMessages,
    #[error(
        "the library is {found}, and not the expected {expected}; check the id and the servers"
    )]
    #[non_exhaustive]
    UnexpectedLibrary { expected: String, found: LibraryId },
    #[error(transparent)]
    Manifest(#[from] ManifestError),
}

/// A cache file that cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CacheError {
    #[error("cannot read it: {0}; check the path, or make it with `mupir prefetch`")]
    Read(io::Error),
    #[error("it is not a cache file; give one made by `mupir prefetch`")]
    Foreign,
    #[error("it is damaged, or has format version {0} and needs a newer mupir")]
    Version(u32),
    #[error("it is damaged ({0}); run `mupir prefetch` again")]
    Damaged(&'static str),
    #[error("it is stale: it was filled from another library than the databases hold now")]
    Stale,
    #[error("it follows another plan than {0}; prefetch every user with the same settings")]
    OtherPlan(String),
    #[error(
        "its plan is for {planned} {}, not {given}; use that many, or prefetch for {given}",
        if *planned == 1 { "database" } else { "databases" }
    )]
    #[non_exhaustive]
    Databases { planned: u32, given: u32 },
    #[error(
        "too few tickets are left in the .tickets folder of its name: {left}, and this needs \
         {needed}, so nothing was sent"
    )]
    #[non_exhaustive]
    NoTickets { needed: u32, left: u32 },
    #[error(
        "its tickets were copied, restored from a backup or brought from another host, so they may \
         have been used before; nothing was sent"
    )]
    CopiedTickets,
    #[error("it is sealed, and the new plan is not; pass --force to give up that privacy")]
    Sealed,
    #[error(
        "it is pinned to its library, and the servers now offer {0}; get the new id from the \
         publisher, and give it to `mupir prefetch` as --expect-library"
    )]
    Pinned(LibraryId),
}

/// A file that cannot be written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OutputError {
    #[error("it already exists; choose another path, or pass --force to replace it")]
    Exists,
    #[error("it is not a regular file; choose another path")]
    NotAFile,
    #[error("it is not an unfinished cache, but has the name that one needs; move it away")]
    InTheWay,
    #[error("another prefetch is filling it; wait for that one")]
    Busy,
    #[error("{0}; check the path, its permissions and the free space")]
    Io(#[from] io::Error),
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Request(error) => error.fmt(f),
            Self::Output(_, error) => write!(f, "cannot write a file: {error}"),
            Self::Incomplete { cause, .. } => write!(f, "some files were not saved: {cause:?}"),
            _ => write!(f, "{self}"),
        }
    }
}

impl fmt::Debug for RequestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnknownName { .. } => f.write_str("the library has no file of that name"),
            _ => write!(f, "{self}"),
        }
    }
}

fn listing(names: &[String]) -> String {
    names.iter().map(|name| format!("{name:?}")).collect::<Vec<String>>().join(", ")
}

fn advice(near: &[String]) -> String {
    let quoted: Vec<String> = near.iter().map(|name| format!("{name:?}")).collect();
    match quoted.is_empty() {
        true => "`mupir list` with no pattern shows them all".to_owned(),
        false => format!("did you mean {}?", quoted.join(" or ")),
    }
}
