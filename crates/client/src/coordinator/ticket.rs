//! What a user asks of a coordinator, checked as far as it can be without the databases.

use mupir_core::limits::{self, within};
use mupir_core::{LibraryId, Plan};
use mupir_wire::pb;
use tonic::Status;

/// One user's requests for a round. It has no `Debug`, so a demand cannot reach a log.
#[derive(Clone)]
pub(super) struct Ticket {
    pub(super) user: u32,
    pub(super) library: LibraryId,
    pub(super) plan: Plan,
    pub(super) demands: Vec<u32>,
}

impl TryFrom<pb::Wants> for Ticket {
    type Error = Status;

    fn try_from(pb::Wants { user, libraries }: pb::Wants) -> Result<Self, Status> {
        let invalid = Status::invalid_argument;
        let Ok([want]) = <[pb::Want; 1]>::try_from(libraries) else {
            return Err(invalid("the request must be for one library"));
        };
        let library =
            want.library_id[..].try_into().map_err(|_| invalid("a malformed library id"))?;
        let plan = Plan::from_bytes(&want.plan).ok_or_else(|| {
            invalid("the cache's plan is damaged, or needs a newer coordinator; prefetch again")
        })?;
        if user >= plan.site().users() {
            return Err(invalid("the cache's plan has no such user"));
        }
        within("the number of requests", want.messages.len() as u64, limits::REQUESTS)
            .map_err(|error| Status::out_of_range(error.to_string()))?;
        let is_message = |&message: &u32| message < plan.site().messages();
        if want.messages.is_empty() || !want.messages.iter().all(is_message) {
            return Err(invalid("the request names no message of the library"));
        }
        Ok(Self { user, library: LibraryId(library), plan, demands: want.messages })
    }
}
