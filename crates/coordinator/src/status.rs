//! How a user is told of a failure. No database chooses the code or the length of the text, so none can
//! make the user call again.

use std::sync::Arc;

use mupir_rounds::{Error, Failure, Misfit, QueueFull};
use mupir_wire::internal::{LinkCause, LinkError, ServerFailure, foreign_text, refusal};
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

/// The status for `failure`.
pub(crate) fn status(failure: impl Into<Failure>) -> Status {
    match failure.into() {
        Failure::Misfit(misfit) => misfit_status(misfit),
        Failure::Refused(error) => refusal(error),
        Failure::Databases(error) => Status::new(code(&error), foreign_text(&error.to_string())),
        Failure::Host(error) => match error.downcast_ref::<Status>() {
            Some(status) => status.clone(),
            None => Status::unavailable(error.to_string()),
        },
    }
}

/// The same, for the failure of one database.
pub(crate) fn relayed(failure: ServerFailure) -> Status {
    status(Error::from(failure))
}

/// The same, for a call that finds no room.
pub(crate) fn busy(full: QueueFull) -> Status {
    Status::resource_exhausted(full.to_string())
}

/// A failure of the coordinator itself, which [`status`] gives back as it is.
pub(crate) fn own(status: Status) -> Failure {
    Failure::Host(Arc::new(status))
}

fn code(error: &Error) -> Code {
    match error.link() {
        _ if matches!(error, Error::Publisher(_)) => Code::PermissionDenied,
        _ if error.is_outage() => Code::Unavailable,
        _ if error.is_failed_check() => Code::DataLoss,
        Some(LinkError::Refused(status)) if status.code() == Code::PermissionDenied => {
            Code::PermissionDenied
        }
        _ => Code::OutOfRange,
    }
}

/// The text is for users that do not know the word in the metadata.
fn misfit_status(misfit: Misfit) -> Status {
    let mut status = Status::failed_precondition(match misfit {
        Misfit::Stale => "the library has changed; bring the cache up to date",
        Misfit::Newer => "the cache's library is newer than any that all the databases hold",
        Misfit::Databases(_) => "the cache is for another number of databases",
        Misfit::Plan => "steady rounds serve only caches of the site's plan; prefetch again",
        Misfit::Trust => {
            "the site holds against more bad databases than the cache's plan; upgrade mupir, and prefetch again"
        }
        Misfit::Pace => "its rounds are not steady",
        Misfit::Stopped => "its clock is stopped, and this call may not start it",
    });
    if let Ok(word) = MetadataValue::try_from(misfit.word()) {
        status.metadata_mut().insert(Misfit::KEY, word);
    }
    status
}
