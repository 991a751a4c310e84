//! Waiting for enough of the databases, where some are spare.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mupir_wire::internal::Patience;
use tokio::time::Instant;

use crate::error::Error;

/// Once enough databases are done, the others may take this many times as long in all.
const SLOWNESS: u32 = 4;
/// They also get this part of the timeout, which is a second by default.
const GRACE_DIVISOR: u32 = 10;

/// How long the last databases are waited for, however quick the first were.
pub(crate) fn grace(timeout: Duration) -> Duration {
    timeout / GRACE_DIVISOR
}

/// Runs `works` until all but `spare` have succeeded and `fewest_ended` have ended. It then gives the others
/// a while, unless `is_awaited` says not to wait for them. It gives `None` for those that are too late.
///
/// With no spare, or once too many have failed, it waits for all.
pub(crate) async fn gather<T>(
    works: impl Iterator<Item = impl Future<Output = Result<T, Error>>>,
    spare: u32,
    fewest_ended: usize,
    timeout: Duration,
    is_awaited: impl Fn(usize) -> bool,
) -> Vec<Option<Result<T, Error>>> {
    let started = Instant::now();
    let numbered = works.enumerate().map(async |(index, work)| (index, work.await));
    let mut running: FuturesUnordered<_> = numbered.collect();
    let mut results: Vec<Option<Result<T, Error>>> = (0..running.len()).map(|_| None).collect();
    let needed = results.len().saturating_sub(spare as usize);
    while (results.iter().flatten().flatten().count() < needed
        || results.iter().flatten().count() < fewest_ended)
        && let Some((index, result)) = running.next().await
    {
        results[index] = Some(result);
    }
    let rest = async {
        while (0..results.len()).any(|index| results[index].is_none() && is_awaited(index))
            && let Some((index, result)) = running.next().await
        {
            results[index] = Some(result);
        }
    };
    Patience::within((SLOWNESS - 1) * started.elapsed() + grace(timeout), rest).await;
    results
}
