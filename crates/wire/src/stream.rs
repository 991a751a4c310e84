//! Response streams with back-pressure.

use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::sync::mpsc::{self, error::SendTimeoutError};
use tokio::task::JoinError;
use tokio::time::sleep;
use tonic::Status;

use crate::pb;

/// The most bytes in a message of a stream. Larger ones fall out of the CPU's cache.
pub const CHUNK_BYTES: usize = 256 << 10;
/// How often a server with nothing to send yet says that it is alive.
pub const HEARTBEAT: Duration = Duration::from_millis(250);
/// Unread bytes that a stream may have in flight: 670 Mbit/s at a 50 ms round trip.
pub(crate) const WINDOW: u32 = 4 << 20;
pub(crate) const FRAME: u32 = 1 << 20;
/// The slowest client that is sure to be served, in bytes a second.
pub(crate) const SLOWEST_READER: u32 = 4000;
/// How long a client may seem not to read before it is dropped. A whole window can lie in a relay's
/// buffers, and the server sees no progress until the client has worked through it.
pub(crate) const READ_TIME: Duration = Duration::from_secs((WINDOW / SLOWEST_READER) as u64);

/// A response stream.
pub type Stream<T> = BoxStream<'static, Result<T, Status>>;

/// The sending end of a response stream.
#[derive(Clone)]
pub struct Sender<T>(mpsc::Sender<T>);

/// Streams what `produce` sends, and ends with its error, if any. It is dropped when the client
/// leaves.
pub fn respond<T, F>(produce: impl FnOnce(Sender<T>) -> F) -> Stream<T>
where
    T: Send + 'static,
    F: Future<Output = Result<(), Status>> + Send + 'static,
{
    let (sender, mut receiver) = mpsc::channel(1);
    let work = produce(Sender(sender.clone()));
    let task = tokio::spawn(async move {
        tokio::select! {
            result = work => result,
            () = sender.closed() => Ok(()),
        }
    });
    let end = stream::once(task).filter_map(async |result| {
        result.unwrap_or_else(|_| Err(Status::internal("the server failed"))).err().map(Err)
    });
    stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).chain(end).boxed()
}

/// Runs `work` off the async threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    finished(tokio::task::spawn_blocking(work).await).await
}

/// What a task that no one aborts has given. Its panic goes on here.
pub async fn finished<T>(joined: Result<T, JoinError>) -> T {
    match joined.map_err(JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // Only a runtime that is shutting down cancels it, and that drops this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}

impl<T> Sender<T> {
    /// Waits until the client has room for `message`.
    pub async fn send(&self, message: T) -> Result<(), Status> {
        self.0.send_timeout(message, READ_TIME).await.map_err(|error| match error {
            SendTimeoutError::Timeout(_) => Status::deadline_exceeded("the client stopped reading"),
            SendTimeoutError::Closed(_) => Status::cancelled("the client left"),
        })
    }
}

impl<T: Default> Sender<T> {
    /// Waits for `work`, and meanwhile sends empty messages to say that the server is alive.
    pub async fn with_heartbeats<R>(
        &self,
        work: impl Future<Output = Result<R, Status>>,
    ) -> Result<R, Status> {
        let heartbeats = async {
            loop {
                sleep(HEARTBEAT).await;
                self.send(T::default()).await?;
            }
        };
        tokio::select! {
            biased;
            result = work => result,
            failure = heartbeats => failure,
        }
    }
}

impl Sender<pb::Chunk> {
    /// Sends `bytes` in chunks, without copying them.
    pub async fn send_all(&self, mut bytes: Bytes) -> Result<(), Status> {
        while !bytes.is_empty() {
            self.send(pb::Chunk { data: bytes.split_to(bytes.len().min(CHUNK_BYTES)) }).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_slow_reader_is_served_and_one_that_has_stopped_is_dropped() {
        for (bytes_a_second, is_served) in [(12_000, true), (100, false)] {
            let mut stream =
                respond(|to| async move { to.send_all(vec![0; 1 << 20].into()).await });
            stream.next().await.unwrap().unwrap();
            sleep(Duration::from_secs((WINDOW / bytes_a_second).into())).await;
            assert_eq!(stream.all(async |chunk| chunk.is_ok()).await, is_served);
        }
    }
}
