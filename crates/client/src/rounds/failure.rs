//! Why a call got no round, in a form that all calls of that round can share.

use std::sync::Arc;

use mupir_core::internal::QueryError;
use mupir_wire::internal::{LinkError, foreign_text, refusal};
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

use crate::cache::file::Cache;
use crate::error::{CacheError, Error, ErrorKind, RequestError, ServerError};

/// The key of the metadata in which a coordinator names a [`Misfit`].
const MISFIT_KEY: &str = "mupir-refusal";

/// Why a call got no round, or its round failed.
#[derive(Clone)]
pub enum Failure {
    /// The user's cache does not fit the site.
    Misfit(Misfit),
    /// No round can hold the call.
    Refused(QueryError),
    /// The databases, or the way to them, are at fault.
    Databases(Arc<Error>),
    /// The coordinator itself is.
    Coordinator(Status),
}

/// How a cache fails to fit a site. A user learns it with the refusal, so that it has no reason to
/// call again, which the databases could count.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Misfit {
    /// The databases no longer all hold its library.
    Stale,
    /// They do not all hold it yet.
    Newer,
    /// The site has this other number of databases.
    Databases(u32),
    /// Steady rounds follow another plan.
    Plan,
    /// Its plan holds against fewer bad databases than the site's.
    Trust,
    /// The call is for steady rounds, and the site's are on demand.
    Pace,
    /// The call is passive, and the clock is stopped.
    Stopped,
}

impl Failure {
    /// The error for the user of `cache`.
    pub(crate) fn error(&self, cache: &Cache) -> Error {
        match self {
            Self::Misfit(misfit) => misfit.error(cache),
            Self::Refused(error) => RequestError::Round(error.clone().into()).into(),
            Self::Databases(error) => error.duplicate(),
            Self::Coordinator(status) => RequestError::Round(status.message().into()).into(),
        }
    }
}

impl Misfit {
    /// What a coordinator's refusal names, if anything.
    pub(crate) fn of(error: &Error) -> Option<Self> {
        let LinkError::Refused(status) = error.link()? else { return None };
        let word = status.metadata().get(MISFIT_KEY)?.to_str().ok()?;
        let named = [Self::Stale, Self::Newer, Self::Plan, Self::Trust, Self::Pace, Self::Stopped]
            .into_iter()
            .find(|one| one.words().0 == word);
        named.or_else(|| word.parse().ok().map(Self::Databases))
    }

    pub(crate) fn error(self, cache: &Cache) -> Error {
        cache.fault(match self {
            Self::Stale => CacheError::Stale,
            Self::Newer => CacheError::Newer,
            Self::Databases(given) => {
                CacheError::Databases { planned: cache.plan().site().databases(), given }
            }
            Self::Plan => CacheError::OtherPlan("the site's steady rounds".to_owned()),
            Self::Trust => {
                CacheError::OtherPlan("the site, which holds against more bad databases".to_owned())
            }
            Self::Pace => return ServerError::NotSteady.into(),
            Self::Stopped => return ServerError::Stopped.into(),
        })
    }

    /// Its name in the metadata, and a text for users that do not know that.
    fn words(self) -> (String, &'static str) {
        match self {
            Self::Stale => ("stale".into(), "the library has changed; bring the cache up to date"),
            Self::Newer => (
                "newer".into(),
                "the cache's library is newer than any that all the databases hold",
            ),
            Self::Databases(given) => {
                (given.to_string(), "the cache is for another number of databases")
            }
            Self::Plan => (
                "plan".into(),
                "steady rounds serve only caches of the site's plan; prefetch again",
            ),
            Self::Trust => (
                "trust".into(),
                "the site holds against more bad databases than the cache's plan; upgrade mupir, and prefetch again",
            ),
            Self::Pace => ("pace".into(), "its rounds are not steady"),
            Self::Stopped => {
                ("stopped".into(), "its clock is stopped, and this call may not start it")
            }
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Databases(error.into())
    }
}

impl From<Misfit> for Failure {
    fn from(misfit: Misfit) -> Self {
        Self::Misfit(misfit)
    }
}

impl From<QueryError> for Failure {
    fn from(error: QueryError) -> Self {
        Self::Refused(error)
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        Self::Coordinator(status)
    }
}

/// How a coordinator tells a user. No database chooses the code or the length of the text, so none can
/// make the user call again.
impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let error = match failure {
            Failure::Misfit(misfit) => {
                let (word, text) = misfit.words();
                let mut status = Self::failed_precondition(text);
                if let Ok(word) = MetadataValue::try_from(word) {
                    status.metadata_mut().insert(MISFIT_KEY, word);
                }
                return status;
            }
            Failure::Refused(error) => return refusal(error),
            Failure::Coordinator(status) => return status,
            Failure::Databases(error) => error,
        };
        let code = match (error.link(), error.kind()) {
            (_, ErrorKind::Outage) => Code::Unavailable,
            (_, ErrorKind::FailedCheck) => Code::DataLoss,
            (Some(LinkError::Refused(status)), _) if status.code() == Code::PermissionDenied => {
                Code::PermissionDenied
            }
            _ => Code::OutOfRange,
        };
        Self::new(code, foreign_text(&error.to_string()))
    }
}
