//! The limits that apply before a request's body is read, and so bound its memory.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::{self, Either, Ready};
use mupir_core::limits;
use mupir_wire::pb::database_server::{Database, DatabaseServer, SERVICE_NAME};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::codegen::{BoxFuture, Service};
use tonic::server::NamedService;

use crate::libraries::ServedLibraries;

/// Gives each call a slot, and a limit on its size that suits the libraries of the moment.
pub(crate) struct Admission<S> {
    pub(crate) server: DatabaseServer<S>,
    pub(crate) door: Arc<Door>,
}

pub(crate) struct Door {
    pub(crate) shelf: ServedLibraries,
    pub(crate) max_streams: u16,
    pub(crate) slots: Arc<Semaphore>,
    pub(crate) open: Gauge,
    pub(crate) refused: Counter,
}

/// One of the calls that may run at once. It travels in the request's extensions.
struct Slot {
    _permit: OwnedSemaphorePermit,
    open: Gauge,
}

impl<S: Database> Service<Request<Body>> for Admission<S> {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future =
        Either<Ready<Result<Self::Response, Infallible>>, BoxFuture<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        let Door { shelf, max_streams, slots, open, refused } = &*self.door;
        let Ok(_permit) = slots.clone().try_acquire_owned() else {
            refused.inc();
            let text =
                format!("it is busy, at its limit of {max_streams} streams; try again later");
            return Either::Left(future::ok(Status::resource_exhausted(text).into_http()));
        };
        open.inc();
        request.extensions_mut().insert(Arc::new(Slot { _permit, open: open.clone() }));
        let limit = limits::request_bytes(shelf.most_messages()) as usize;
        Either::Right(self.server.clone().max_decoding_message_size(limit).call(request))
    }
}

impl<S> Clone for Admission<S> {
    fn clone(&self) -> Self {
        Self { server: self.server.clone(), door: self.door.clone() }
    }
}

impl<S> NamedService for Admission<S> {
    const NAME: &'static str = SERVICE_NAME;
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.open.dec();
    }
}
