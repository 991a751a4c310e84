//! How a download under steady rounds goes on after an outage or an update. The databases see none of it.

use std::time::Duration;

use mupir_wire::internal::{LinkCause, LinkError, blocking};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::cache::file::Cache;
use crate::client::handle::Client;
use crate::client::route::Route;
use crate::error::{Error, ErrorKind};
use crate::report::Summary;
use crate::retrieve::delivery::{Fetch, Unchecked};

/// How long a download waits before it tries again, or looks again for a newer cache.
const PAUSE: Duration = Duration::from_millis(250);

/// The first call of a stream, as the later ones know it. It becomes true once its bytes have come.
#[derive(Clone)]
pub(crate) struct EarlierCall(pub(crate) watch::Receiver<bool>);

impl Client {
    /// Gets the pieces of `fetches`. It gives up once outages have taken the whole timeout since the last
    /// piece came.
    pub(crate) async fn download_past_trouble(
        &self,
        mut fetches: Vec<Fetch>,
        mut earlier_call: Option<EarlierCall>,
    ) -> Result<Vec<(Unchecked, Summary)>, Error> {
        let options = &self.inner.options;
        for fetch in &mut fetches {
            if let Some(cache) = self.successor(&fetch.cache) {
                move_to(fetch, cache).await?;
            }
        }
        let mut outage = Duration::ZERO;
        // A direct client's clock gives a new connection its chance itself.
        let may_outlast_silence = matches!(self.inner.route, Route::Remote(_));
        let mut has_had_silence = false;
        loop {
            let (started, before) = (Instant::now(), arrived(&fetches));
            let error = match self.inner.route.download(fetches.clone(), options).await {
                Err(error) => error,
                done => return done,
            };
            if arrived(&fetches) > before {
                (outage, has_had_silence) = (Duration::ZERO, false);
            }
            if error.is_stall() && may_outlast_silence && !has_had_silence {
                // It takes the whole timeout to notice that, and a new connection may work.
                has_had_silence = true;
            } else if error.is_retry_safe() {
                // A call that is cut off has spent its time in the queue, which is no outage.
                outage +=
                    PAUSE + if is_sudden(&error) { Duration::ZERO } else { started.elapsed() };
                if outage >= options.timeout && arrived(&fetches) == before {
                    return Err(error);
                }
                sleep(PAUSE).await;
            } else if error.kind() == ErrorKind::Stale
                && has_begun(&fetches, &mut earlier_call).await
            {
                for fetch in &mut fetches {
                    let Some(cache) = self.catch_up(&fetch.cache).await else { return Err(error) };
                    move_to(fetch, cache).await?;
                }
            } else {
                return Err(error);
            }
        }
    }

    /// Waits for a cache that takes the place of `stale`, for up to the timeout. It makes one itself only
    /// from a coordinator's copy, since any other refresh would show the databases that someone reads.
    pub(crate) async fn catch_up(&self, stale: &Cache) -> Option<Cache> {
        let started = Instant::now();
        while started.elapsed() < self.inner.options.timeout {
            if let Some(cache) = self.successor(stale) {
                return Some(cache);
            }
            match self.refresh_unseen(stale).await {
                Ok(Some(cache)) => return Some(cache),
                Err(error) if !error.is_retry_safe() && error.kind() != ErrorKind::Stale => break,
                Ok(None) | Err(_) => sleep(PAUSE).await,
            }
        }
        None
    }
}

/// Makes `fetch` ask with `cache`. It fails if that one's library lacks a message that is still needed.
async fn move_to(fetch: &mut Fetch, cache: Cache) -> Result<(), Error> {
    let old = fetch.clone();
    *fetch = blocking(move || old.rest(cache)).await?;
    Ok(())
}

fn arrived(fetches: &[Fetch]) -> usize {
    fetches.iter().map(Fetch::arrived).sum()
}

/// Whether some of the download has come. One that has not is simply for a stale cache.
async fn has_begun(fetches: &[Fetch], earlier_call: &mut Option<EarlierCall>) -> bool {
    match earlier_call {
        _ if arrived(fetches) > 0 => true,
        Some(EarlierCall(has_come)) => has_come.wait_for(|&has_come| has_come).await.is_ok(),
        None => false,
    }
}

/// Whether `error` ended a call that was well until then. Any other comes only after a wait for the cause.
fn is_sudden(error: &Error) -> bool {
    match error.link() {
        Some(LinkError::Lost(_) | LinkError::Mismatched(..)) => true,
        Some(LinkError::Refused(status)) => status.code() != tonic::Code::Unavailable,
        _ => false,
    }
}
