//! Why a call got no round, in a form that all calls of that round can share.

use std::sync::Arc;

use mupir_core::internal::QueryError;

use crate::error::Error;

/// Why a call got no round, or its round failed.
#[derive(Clone)]
pub enum Failure {
    /// The call does not fit the site.
    Misfit(Misfit),
    /// No round can hold the call.
    Refused(QueryError),
    /// The databases, or the way to them, are at fault.
    Databases(Error),
    /// The host itself is, with an error of its own.
    Host(Arc<dyn std::error::Error + Send + Sync>),
}

/// How a call fails to fit a site. A user learns it with the refusal, so that it has no reason to call
/// again, which the databases could count.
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

impl Misfit {
    /// The key of the metadata in which a coordinator's refusal has its [`Self::word`].
    pub const KEY: &str = "mupir-refusal";

    /// Its name in the protocol.
    pub fn word(self) -> String {
        let word = match self {
            Self::Databases(given) => return given.to_string(),
            Self::Stale => "stale",
            Self::Newer => "newer",
            Self::Plan => "plan",
            Self::Trust => "trust",
            Self::Pace => "pace",
            Self::Stopped => "stopped",
        };
        word.to_owned()
    }

    /// The one with that name, if this release knows it.
    pub fn from_word(word: &str) -> Option<Self> {
        if let Ok(given) = word.parse() {
            return Some(Self::Databases(given));
        }
        let named = [Self::Stale, Self::Newer, Self::Plan, Self::Trust, Self::Pace, Self::Stopped];
        named.into_iter().find(|one| one.word() == word)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Databases(error)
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
