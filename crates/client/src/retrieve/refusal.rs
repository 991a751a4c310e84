//! What it means for the user of a cache that its call got no round.

use mupir_rounds::{Failure, Misfit};

use crate::cache::file::Cache;
use crate::error::{CacheError, Error, RequestError, ServerError};

/// The error for the user of `cache`.
pub(crate) fn error_for(cache: &Cache, failure: impl Into<Failure>) -> Error {
    match failure.into() {
        Failure::Misfit(misfit) => misfit_error(cache, misfit),
        Failure::Refused(error) => RequestError::Round(error.into()).into(),
        Failure::Databases(error) => error.into(),
        Failure::Host(error) => RequestError::Round(error.into()).into(),
    }
}

fn misfit_error(cache: &Cache, misfit: Misfit) -> Error {
    let planned = cache.plan().site().databases();
    match misfit {
        Misfit::Stale => cache.fault(CacheError::Stale),
        Misfit::Newer => cache.fault(CacheError::Newer),
        Misfit::Databases(given) => cache.fault(CacheError::Databases { planned, given }),
        Misfit::Plan => cache.fault(CacheError::OtherPlan("the site's steady rounds".to_owned())),
        Misfit::Trust => {
            let site = "the site, which holds against more bad databases";
            cache.fault(CacheError::OtherPlan(site.to_owned()))
        }
        Misfit::Pace => ServerError::NotSteady.into(),
        Misfit::Stopped => ServerError::Stopped.into(),
    }
}
