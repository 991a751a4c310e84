//! The limits that apply before a request's body is read, and so bound its memory.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::{self, Either, Ready};
use mupir_core::limits;
use mupir_wire::internal::blocking;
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
    pub(crate) libraries: ServedLibraries,
    pub(crate) max_users: u32,
    pub(crate) slots: Slots,
    pub(crate) refused: Counter,
}

/// The calls that may run at once.
#[derive(Clone)]
pub(crate) struct Slots {
    count: u16,
    free: Arc<Semaphore>,
    taken: Gauge,
}

/// The right of one call to use memory and threads. It travels in the request's extensions, and is
/// free again once all its clones are gone.
#[derive(Clone)]
pub(crate) struct Slot {
    _permit: Arc<Permit>,
}

struct Permit {
    _permit: OwnedSemaphorePermit,
    taken: Gauge,
}

/// Bytes of a response, which keep their call's slot.
struct Unsent {
    bytes: Vec<u8>,
    _slot: Slot,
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
        let Some(slot) = self.slots.take() else {
            self.refused.inc();
            let limit = self.slots.count;
            let text = format!("it is busy, at its limit of {limit} streams; try again later");
            return Either::Left(future::ok(Status::resource_exhausted(text).into_http()));
        };
        request.extensions_mut().insert(slot);
        let mut server = self.server.clone().max_decoding_message_size(self.request_bytes());
        Either::Right(server.call(request))
    }
}

impl<S> Admission<S> {
    fn request_bytes(&self) -> usize {
        limits::request_bytes(self.libraries.most_messages(), self.max_users) as usize
    }
}

impl<S> Clone for Admission<S> {
    fn clone(&self) -> Self {
        Self {
            server: self.server.clone(),
            libraries: self.libraries.clone(),
            max_users: self.max_users,
            slots: self.slots.clone(),
            refused: self.refused.clone(),
        }
    }
}

impl<S> NamedService for Admission<S> {
    const NAME: &'static str = SERVICE_NAME;
}

impl Slots {
    /// `taken` follows how many of the `count` are in use.
    pub(crate) fn new(count: u16, taken: Gauge) -> Self {
        Self { count, free: Arc::new(Semaphore::new(count.into())), taken }
    }

    pub(crate) fn take(&self) -> Option<Slot> {
        let _permit = self.free.clone().try_acquire_owned().ok()?;
        self.taken.inc();
        Some(Slot { _permit: Arc::new(Permit { _permit, taken: self.taken.clone() }) })
    }
}

impl Slot {
    /// Parts an admitted call into its slot and its message.
    pub(crate) fn of<T>(mut request: tonic::Request<T>) -> Result<(Self, T), Status> {
        let slot = request.extensions_mut().remove();
        Ok((slot.ok_or_else(|| Status::internal("the call has no slot"))?, request.into_inner()))
    }

    /// Runs `work` off the async threads. Cancelling the call cannot stop a thread, so the slot stays
    /// taken until `work` returns.
    pub(crate) async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let slot = self.clone();
        blocking(move || {
            let _slot = slot;
            work()
        })
        .await
    }

    /// Keeps the slot taken while any part of `bytes` waits to be sent, since that holds them all.
    pub(crate) fn until_sent(&self, bytes: Vec<u8>) -> Bytes {
        Bytes::from_owner(Unsent { bytes, _slot: self.clone() })
    }
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.taken.dec();
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn a_cancelled_call_keeps_its_slot_until_its_thread_returns() {
        let slots = Slots::new(1, Gauge::default());
        let slot = slots.take().unwrap();
        let (start, started) = oneshot::channel();
        let (finish, finished) = oneshot::channel();
        let work = move || start.send(()).map(|()| finished.blocking_recv());
        let call = tokio::spawn(async move { slot.blocking(work).await });
        started.await.unwrap();
        call.abort();
        assert!(call.await.unwrap_err().is_cancelled());
        assert!(slots.take().is_none());

        finish.send(()).unwrap();
        drop(slots.free.acquire().await);
        assert!(slots.take().is_some());
    }

    #[test]
    fn the_last_unsent_chunk_keeps_its_slot() {
        let slots = Slots::new(1, Gauge::default());
        let chunk = slots.take().unwrap().until_sent(vec![0; 100]).split_off(99);
        assert!(slots.take().is_none());
        drop(chunk);
        assert!(slots.take().is_some());
    }
}
