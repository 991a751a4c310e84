//! Errors, grouped by who is at fault. Each message gives the cause and the remedy, as a program
//! would apply it. The binary adds the flag or the command to try.
#![allow(missing_docs)]

use std::path::PathBuf;
use std::{fmt, io};

use mupir_core::{LibraryId, ManifestError, PlanError};
use mupir_rounds::Error as RoundError;
use mupir_wire::internal::{LinkCause, LinkError, ServerFailure};
use mupir_wire::{Address, Distrust};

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
    /// The library cannot be trusted to be its publisher's latest.
    #[error(transparent)]
    Publisher(#[from] Distrust),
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

/// What kind of thing went wrong, for a program that must decide what to do next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A server is down, busy or behind the others, or the link to it broke.
    Outage,
    /// A server sent something wrong. Whether that was noticed may depend on the demand.
    FailedCheck,
    /// A server will not serve this request or this client, or is not to be trusted with it.
    Refused,
    /// The cache is not for the library or the plan that the servers have now.
    Stale,
    /// The library has no such file.
    NotFound,
    /// The cache file or its tickets cannot be used.
    Cache,
    /// A file cannot be written.
    Output,
    /// The settings or the request make no sense.
    Usage,
    /// Anything else.
    Other,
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
    #[error(
        "the name {0:?} cannot be that of a file below the output folder; ask for it alone, and give a file to save it as"
    )]
    UnsafeName(String),
    #[error(
        "the library's index is not held here, and rounds on demand cannot look a name up without showing a hit; \
         use steady rounds, or fill a cache that holds the index"
    )]
    IndexNotHeld,
    #[error(
        "rounds on demand need the library's whole index, and its {0} bytes are too many to hold in memory; use \
         steady rounds, or fill a cache that holds it"
    )]
    IndexTooLarge(u64),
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
    #[error("tickets are only for the sealed scheme")]
    NotSealed,
    #[error("the {0} is not sealed, and the sealed scheme is required")]
    Unsealed(&'static str),
    #[error("the {what} holds against {has} databases, and {wanted} are required")]
    #[non_exhaustive]
    TooTrusting { what: &'static str, has: String, wanted: String },
    #[error("{0:?} is not a library id; give its 64 hexadecimal digits, or at least the first 32")]
    LibraryId(String),
    #[error("{0:?} is not an address: {1}")]
    Address(String, mupir_wire::AddressError),
    /// The call makes no sense for this client's route, or without a cache.
    #[error("{0}")]
    Unsupported(&'static str),
    #[error("{0}")]
    Steady(Cause),
    #[error("{0}")]
    Tls(Cause),
    #[error("{}", RoundError::Random(.0.to_string()))]
    Random(Cause),
}

/// A fault of a server, or of the way to it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServerError {
    #[error("{role} {address}: {cause}")]
    #[non_exhaustive]
    Link { role: &'static str, address: Address, cause: Cause },
    #[error("{}", RoundError::DifferentLibraries(.0.clone(), .1.clone()))]
    DifferentLibraries(Address, Address),
    #[error("{}", RoundError::LibraryChanged(.0.clone()))]
    LibraryChanged(Address),
    #[error("{}", RoundError::SameServer(.0.clone(), .1.clone()))]
    SameServer(Address, Address),
    #[error(
        "wrong answer: the decoded message does not match its hash, so user {0} got no file \
         from it. A server or the network is at fault, unless the cache was damaged after it was last \
         verified. Nothing was retried, since a retry could show the demand; tell the operators"
    )]
    WrongAnswer(u32),
    #[error("{}", RoundError::WrongPackets)]
    WrongPackets,
    #[error("{}", RoundError::Disagreement)]
    Disagreement,
    #[error(
        "wrong answer: the messages do not match the manifest, so none were kept; tell the operators"
    )]
    WrongMessages,
    #[error(
        "the library is {found}, and not the expected {expected}; check the id and the servers"
    )]
    #[non_exhaustive]
    UnexpectedLibrary { expected: String, found: LibraryId },
    #[error("a compressed file of the library is damaged: {0}; tell its publisher")]
    BadFrame(&'static str),
    #[error(
        "the coordinator's rounds are no longer steady, so nothing was asked; tell its operator"
    )]
    NotSteady,
    #[error(
        "this has failed its check before, and starting the rounds for it would show a database \
         that; it is fetched only while rounds run for other reads, so tell the operators"
    )]
    Stopped,
    #[error(transparent)]
    Manifest(#[from] ManifestError),
}

/// A cache file that cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CacheError {
    #[error("cannot read it: {0}; check the path, or fill it first")]
    Read(io::Error),
    #[error("it is not a cache file; give one that a prefetch made")]
    Foreign,
    #[error("it is damaged, or has format version {0} and needs a newer mupir")]
    Version(u32),
    #[error("it is damaged ({0}); fill it again")]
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
    #[error("it is sealed, and the new plan is not; only replacing it gives up that privacy")]
    Sealed,
    #[error(
        "it holds against {had} databases, and the new plan only against {new}; only replacing it gives that up"
    )]
    #[non_exhaustive]
    Lowered { had: String, new: String },
    #[error(
        "it is pinned to its library, and the servers now offer {0}; get the new id from the \
         publisher, and expect that one"
    )]
    Pinned(LibraryId),
    #[error(
        "its library is newer than any that all the databases hold, so it is kept as it is; try again once every operator has the update"
    )]
    Newer,
    #[error(
        "its file system keeps no time of birth, so a restored ticket could not be told from an unused one; keep a sealed cache on another file system"
    )]
    NoTimeOfBirth,
}

/// A file that cannot be written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OutputError {
    #[error("it already exists; choose another path")]
    Exists,
    #[error(
        "it is not a regular file, and a folder, link or device is never replaced; move it away, or choose another path"
    )]
    NotAFile,
    #[error(
        "{0:?} is in the way, since a folder of that name is needed; move it away, or choose another path"
    )]
    Blocked(PathBuf),
    #[error("it is not an unfinished cache, but has the name that one needs; move it away")]
    InTheWay,
    #[error("another prefetch is filling it; wait for that one")]
    Busy,
    #[error("{0}; check the path, its permissions and the free space")]
    Io(#[from] io::Error),
}

impl Error {
    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Plan(_) => ErrorKind::Usage,
            Self::Request(RequestError::UnknownName { .. }) => ErrorKind::NotFound,
            Self::Request(RequestError::Unsealed(_) | RequestError::TooTrusting { .. }) => {
                ErrorKind::Refused
            }
            Self::Request(RequestError::Random(_)) => ErrorKind::Other,
            Self::Request(_) => ErrorKind::Usage,
            Self::Server(error) => error.kind(),
            Self::Publisher(Distrust::Key(..)) => ErrorKind::Usage,
            Self::Publisher(Distrust::Record(..)) => ErrorKind::Cache,
            Self::Publisher(_) => ErrorKind::Refused,
            Self::Cache(_, CacheError::Newer) => ErrorKind::Outage,
            Self::Cache(
                _,
                CacheError::Stale | CacheError::OtherPlan(_) | CacheError::Databases { .. },
            ) => ErrorKind::Stale,
            Self::Cache(..) => ErrorKind::Cache,
            Self::Output(..) => ErrorKind::Output,
            Self::Incomplete { cause, .. } => cause.kind(),
        }
    }

    /// Whether the same call may be made again at once. That is so only after an outage, which
    /// strikes every demand alike. After a failed check a retry could show a database the demand.
    pub fn is_retry_safe(&self) -> bool {
        self.kind() == ErrorKind::Outage
    }
}

#[doc(hidden)]
impl LinkCause for Error {
    fn link(&self) -> Option<&LinkError> {
        match self {
            Self::Server(error) => error.link(),
            _ => None,
        }
    }
}

#[doc(hidden)]
impl From<ServerFailure> for Error {
    fn from(ServerFailure { role, address, cause }: ServerFailure) -> Self {
        Self::Server(match cause {
            LinkError::Manifest(error) => ServerError::Manifest(error),
            cause => ServerError::Link { role: role.name(), address, cause: cause.into() },
        })
    }
}

#[doc(hidden)]
impl From<ManifestError> for Error {
    fn from(error: ManifestError) -> Self {
        match error {
            ManifestError::NotHeld => RequestError::IndexNotHeld.into(),
            error => ServerError::Manifest(error).into(),
        }
    }
}

#[doc(hidden)]
impl From<RoundError> for Error {
    fn from(error: RoundError) -> Self {
        match error {
            RoundError::Server(failure) => failure.into(),
            RoundError::DifferentLibraries(one, other) => {
                ServerError::DifferentLibraries(one, other).into()
            }
            RoundError::LibraryChanged(address) => ServerError::LibraryChanged(address).into(),
            RoundError::SameServer(one, other) => ServerError::SameServer(one, other).into(),
            RoundError::WrongPackets => ServerError::WrongPackets.into(),
            RoundError::Disagreement => ServerError::Disagreement.into(),
            RoundError::Publisher(error) => error.into(),
            RoundError::Plan(error) => error.into(),
            RoundError::Steady(error) => RequestError::Steady(error.into()).into(),
            RoundError::Thread(_) => RequestError::Steady(error.into()).into(),
            RoundError::Random(cause) => RequestError::Random(cause.into()).into(),
            RoundError::Scratch(path, error) => {
                Self::Output(path, io::Error::new(error.kind(), error).into())
            }
        }
    }
}

impl ServerError {
    fn kind(&self) -> ErrorKind {
        match self {
            Self::Link { .. } => match self.link() {
                Some(cause) if cause.is_transient() => ErrorKind::Outage,
                Some(cause) if cause.is_failed_check() => ErrorKind::FailedCheck,
                _ => ErrorKind::Refused,
            },
            Self::DifferentLibraries(..) | Self::LibraryChanged(_) => ErrorKind::Outage,
            Self::SameServer(..) | Self::UnexpectedLibrary { .. } | Self::NotSteady => {
                ErrorKind::Refused
            }
            Self::WrongAnswer(_)
            | Self::WrongPackets
            | Self::Disagreement
            | Self::WrongMessages
            | Self::BadFrame(_)
            | Self::Stopped
            | Self::Manifest(_) => ErrorKind::FailedCheck,
        }
    }

    fn link(&self) -> Option<&LinkError> {
        let Self::Link { cause, .. } = self else { return None };
        cause.downcast_ref()
    }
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
            Self::UnsafeName(_) => f.write_str("a name cannot be that of a file"),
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
        true => "the manifest lists them all".to_owned(),
        false => format!("did you mean {}?", quoted.join(" or ")),
    }
}
