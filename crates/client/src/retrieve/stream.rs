//! Inflating and cutting a stream of a file's bytes, at a bounded cost to everything else.

use std::sync::LazyLock;
use std::thread::available_parallelism;

use bytes::{Buf, Bytes};
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use mupir_wire::internal::blocking;
use tokio::sync::Semaphore;

use crate::error::Error;
use crate::retrieve::inflate::Inflater;

/// A few stored bytes can stand for very many, so all streams together inflate on half of the cores.
static INFLATING: LazyLock<Semaphore> = LazyLock::new(|| {
    Semaphore::new(available_parallelism().map_or(1, |cores| cores.get().div_ceil(2)))
});

/// Consecutive bytes of a file.
pub(crate) type Parts = BoxStream<'static, Result<Bytes, Error>>;

/// A frame that is being inflated.
struct Inflating {
    inflater: Inflater,
    /// What has come of the frame and is not yet decoded, and the rest of it.
    pending: Bytes,
    stored: Parts,
}

/// What `inflater` makes of the frames that `stored` brings.
pub(crate) fn inflate(stored: Parts, inflater: Inflater) -> Parts {
    let start = Inflating { inflater, pending: Bytes::new(), stored };
    stream::try_unfold(Some(start), next_inflated).boxed()
}

async fn next_inflated(
    state: Option<Inflating>,
) -> Result<Option<(Bytes, Option<Inflating>)>, Error> {
    let Some(mut state) = state else { return Ok(None) };
    loop {
        let permit = INFLATING.acquire().await;
        let next;
        (next, state) = blocking(move || {
            let _permit = permit;
            (state.inflater.next(&mut state.pending), state)
        })
        .await;
        if let Some(bytes) = next? {
            return Ok(Some((bytes, Some(state))));
        }
        match state.stored.try_next().await? {
            Some(more) => state.pending = more,
            None => return Ok(Some((state.inflater.finish()?, None))),
        }
    }
}

/// At most `taken` of `bytes`, after the first `skipped`.
pub(crate) fn slice(bytes: Parts, skipped: u64, taken: u64) -> Parts {
    let next = |(mut bytes, skipped, taken): (Parts, u64, Option<u64>)| async move {
        let Some(taken) = taken else { return Ok(None) };
        let Some(mut part) = bytes.try_next().await? else { return Ok(None) };
        let passed = skipped.min(part.len() as u64);
        part.advance(passed as usize);
        part.truncate(taken.min(part.len() as u64) as usize);
        let left = Some(taken - part.len() as u64).filter(|&left| left > 0);
        Ok(Some((part, (bytes, skipped - passed, left))))
    };
    stream::try_unfold((bytes, skipped, Some(taken)), next).boxed()
}
