//! Why the databases cannot be used, or a round cannot run.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use mupir_core::PlanError;
use mupir_core::internal::SteadyError;
use mupir_wire::internal::{LinkCause, LinkError, ServerFailure};
use mupir_wire::{Address, Distrust};

/// It can be cloned, since all the calls of a round share it.
#[derive(Debug, Clone, thiserror::Error)]
#[allow(missing_docs)]
pub enum Error {
    #[error(transparent)]
    Server(#[from] ServerFailure),
    #[error("{0} and {1} hold different libraries; every database must serve the same packed file")]
    DifferentLibraries(Address, Address),
    #[error("database {0} changed its library during the round; refresh the cache")]
    LibraryChanged(Address),
    #[error(
        "{0} and {1} are the same server, which would learn the demands from two queries; \
         give independently run databases"
    )]
    SameServer(Address, Address),
    #[error(
        "wrong answer: two databases disagree about the packets to prefetch, so none were kept; \
         tell the operators"
    )]
    WrongPackets,
    #[error(
        "wrong answer: the databases contradict each other, and too few are spare to tell which is \
         wrong, so no file was saved; tell the operators"
    )]
    Disagreement,
    #[error(transparent)]
    Publisher(#[from] Distrust),
    #[error(transparent)]
    Plan(#[from] PlanError),
    #[error(transparent)]
    Steady(#[from] SteadyError),
    #[error("the system gave no randomness ({0}), so no private query can be made")]
    Random(String),
    /// Answers could not wait on the disk of this folder.
    #[error("cannot write {0:?}: {1}; check the path, its permissions and the free space")]
    Scratch(PathBuf, Arc<io::Error>),
    #[error("the clock cannot have a thread ({0}); raise the limits on threads and open files")]
    Thread(Arc<io::Error>),
}

impl Error {
    /// Whether a database is down, busy or behind the others, which strikes every demand alike.
    pub fn is_outage(&self) -> bool {
        self.is_transient()
            || matches!(self, Self::DifferentLibraries(..) | Self::LibraryChanged(_))
    }

    /// Whether a database has sent something wrong.
    pub fn is_failed_check(&self) -> bool {
        self.link().is_some_and(LinkError::is_failed_check)
            || matches!(self, Self::WrongPackets | Self::Disagreement)
    }
}

impl LinkCause for Error {
    fn link(&self) -> Option<&LinkError> {
        match self {
            Self::Server(failure) => Some(&failure.cause),
            _ => None,
        }
    }
}
