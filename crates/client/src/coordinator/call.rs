//! What a user asks of a coordinator, checked as far as it can be without the databases.

use bytes::Bytes;
use mupir_core::internal::{Bitmap, ClassId, Demand, Request};
use mupir_core::limits::{self, within};
use mupir_core::{LibraryId, Plan};
use mupir_wire::pb;
use tonic::Status;

/// One user's requests for a round. It has no `Debug`, so a demand cannot reach a log.
#[derive(Clone)]
pub(super) struct Call {
    pub(super) user: u32,
    pub(super) library: LibraryId,
    /// By class.
    pub(super) asks: Vec<Ask>,
    /// Whether the user can hear a broadcast.
    pub(super) listens: bool,
}

/// The requests in one size class.
#[derive(Clone)]
pub(super) struct Ask {
    pub(super) class: ClassId,
    pub(super) plan: Plan,
    pub(super) demands: Vec<Demand>,
}

impl Call {
    /// Its requests in order, without their demands.
    pub(super) fn requests(&self) -> Vec<Request<'_>> {
        let mut requests = Vec::new();
        for Ask { class, plan, demands } in &self.asks {
            requests.extend(demands.iter().map(|_| Request {
                class: *class,
                plan,
                user: self.user,
            }));
        }
        requests
    }
}

impl TryFrom<pb::Wants> for Call {
    type Error = Status;

    fn try_from(
        pb::Wants { user, library_id, classes, listens }: pb::Wants,
    ) -> Result<Self, Status> {
        let library = library_id[..].try_into().map(LibraryId);
        let library = library.map_err(|_| Status::invalid_argument("a malformed library id"))?;
        let in_order = classes.is_sorted_by(|a, b| a.class < b.class);
        if !in_order || classes.last().is_none_or(|last| u64::from(last.class) >= limits::CLASSES) {
            return Err(Status::invalid_argument("the wants must be for some classes, in order"));
        }
        let requests =
            classes.iter().map(|want| (want.messages.len() + want.selectors.len()) as u64).sum();
        within("the number of requests", requests, limits::REQUESTS)
            .map_err(|error| Status::out_of_range(error.to_string()))?;
        let asks = classes.into_iter().map(|want| Ask::new(want, library, user));
        Ok(Self { user, library, asks: asks.collect::<Result<_, _>>()?, listens })
    }
}

impl Ask {
    fn new(want: pb::Want, library: LibraryId, user: u32) -> Result<Self, Status> {
        let invalid = Status::invalid_argument;
        let plan = Plan::from_bytes(&want.plan).ok_or_else(|| {
            invalid("the cache's plan is damaged, or needs a newer coordinator; prefetch again")
        })?;
        if user >= plan.site().users() {
            return Err(invalid("the cache's plan has no such user"));
        }
        let messages = plan.site().messages();
        let demands: Option<Vec<Demand>> = if plan.is_sealed() {
            let sealed = |bytes: Bytes| {
                let selectors =
                    Bitmap::from_bytes(Some(bytes).filter(|bytes| !bytes.is_empty())?, messages)?;
                Some(Demand { message: 0, sealed: Some(selectors) })
            };
            want.selectors.into_iter().map(sealed).collect()
        } else {
            want.messages
                .into_iter()
                .map(|message| (message < messages).then(|| message.into()))
                .collect()
        };
        let demands = demands.filter(|demands| !demands.is_empty());
        let demands =
            demands.ok_or_else(|| invalid("the request names no message of the library"))?;
        Ok(Self { class: ClassId { library, index: want.class }, plan, demands })
    }
}
