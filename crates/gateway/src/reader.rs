//! Reading a file's bytes, so that a failed check neither looks whole nor is followed by a retry.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use mupir_client::{CacheError, Error, ErrorKind, File};
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;

use crate::response::Failure;
use crate::slots::Slot;

/// The requests that a page makes together arrive within this time.
const GATHERING_TIME: Duration = Duration::from_millis(20);

pub(crate) type Parts = BoxStream<'static, Result<Bytes, Error>>;

/// A read that has sent nothing yet, and the way to its request.
type Queued = (Parts, oneshot::Sender<Result<Parts, Failure>>);

pub(crate) struct Reader {
    /// Only rounds on demand have it. Each read in it holds a slot, which bounds its length.
    queue: Option<mpsc::UnboundedSender<Queued>>,
    has_failed_check: Arc<AtomicBool>,
}

impl Reader {
    pub(crate) fn new(is_steady: bool) -> Self {
        let has_failed_check = Arc::<AtomicBool>::default();
        let queue = (!is_steady).then(|| {
            let (queue, queued) = mpsc::unbounded_channel();
            tokio::spawn(start_in_batches(queued, has_failed_check.clone()));
            queue
        });
        Self { queue, has_failed_check }
    }

    /// Whether it refuses all reads. Steady rounds show no retry, so they never halt.
    pub(crate) fn is_halted(&self) -> bool {
        self.queue.is_some() && self.has_failed_check.load(SeqCst)
    }

    /// The bytes in `range`, once the first of them have passed their check.
    pub(crate) async fn read(
        &self,
        file: &File,
        range: Range<u64>,
        slot: Slot,
    ) -> Result<Parts, Failure> {
        let has_failed_check = self.has_failed_check.clone();
        let note = move |error: &Error| {
            has_failed_check.fetch_or(is_failed_check(error), SeqCst);
            // Unlike its `Display`, an error's `Debug` has no name.
            if error.kind() != ErrorKind::Stale {
                tracing::warn!(?error, "a read failed");
            }
        };
        let length = range.end - range.start;
        let parts = hold_back_end(file.read(range).inspect_err(note).boxed(), length, slot);
        let Some(queue) = &self.queue else { return start(parts).await };
        let (reply, started) = oneshot::channel();
        queue.send((parts, reply)).map_err(|_| Failure::Halted)?;
        started.await.unwrap_or(Err(Failure::Halted))
    }
}

/// Starts the reads that wait together, so that they can share a round. No later read starts until
/// all of those are checked, even the ones whose readers have hung up.
async fn start_in_batches(
    mut queued: mpsc::UnboundedReceiver<Queued>,
    has_failed_check: Arc<AtomicBool>,
) {
    while let Some(first) = queued.recv().await {
        sleep(GATHERING_TIME).await;
        let others = std::iter::from_fn(|| queued.try_recv().ok());
        let batch: Vec<Queued> = std::iter::once(first).chain(others).collect();
        if has_failed_check.load(SeqCst) {
            return;
        }
        let wanted = batch.into_iter().filter(|(_, reply)| !reply.is_closed());
        join_all(wanted.map(|(parts, reply)| async move { drop(reply.send(start(parts).await)) }))
            .await;
    }
}

/// Waits for the first of `parts`. On demand, all the others have by then arrived and been checked.
async fn start(mut parts: Parts) -> Result<Parts, Failure> {
    let first = parts.try_next().await?;
    Ok(stream::iter(first.map(Ok)).chain(parts).boxed())
}

/// Gives out the last of the `length` bytes only once `parts` has ended well, and then frees `slot`.
/// A compressed file can still fail after its last byte.
fn hold_back_end(parts: Parts, length: u64, slot: Slot) -> Parts {
    let next = |state: Option<(Parts, u64, Slot)>| async move {
        let Some((mut parts, left, slot)) = state else { return Ok(None) };
        let Some(part) = parts.try_next().await? else { return Ok(None) };
        let left = left.saturating_sub(part.len() as u64);
        if left > 0 {
            return Ok(Some((part, Some((parts, left, slot)))));
        }
        while parts.try_next().await?.is_some() {}
        Ok(Some((part, None)))
    };
    stream::try_unfold(Some((parts, length, slot)), next).fuse().boxed()
}

/// Damage to the cache is also found by the check, and for some demands only.
fn is_failed_check(error: &Error) -> bool {
    error.kind() == ErrorKind::FailedCheck
        || matches!(error, Error::Cache(_, CacheError::Damaged(_)))
}

#[cfg(test)]
mod tests {
    use mupir_client::ServerError;

    use super::*;
    use crate::slots::ReadSlots;

    #[tokio::test]
    async fn a_failure_after_the_last_byte_withholds_the_last_part() {
        let late = ServerError::BadFrame("it goes on past its length").into();
        let parts = stream::iter([Ok("ab".into()), Ok("cd".into()), Err(late)]).boxed();
        let slot = ReadSlots::new().for_read(4).await;
        let given: Vec<Option<Bytes>> =
            hold_back_end(parts, 4, slot).map(Result::ok).collect().await;
        assert_eq!(given, [Some("ab".into()), None]);
    }
}
