//! Following the library on a timer. A look that followed a request would show the databases that a
//! new file is wanted, and a timer that stopped would show them a failed check.

use std::sync::Arc;
use std::time::Duration;

use mupir_client::{Client, Error, ErrorKind};
use tokio::sync::watch;
use tokio::time::{Instant, MissedTickBehavior, interval_at};

use crate::index::Index;

/// Steady rounds serve only the newest library, and a look at it sends the databases nothing.
const STEADY_PERIOD: Duration = Duration::from_secs(2);
const ON_DEMAND_PERIOD: Duration = Duration::from_secs(30);
/// An update that fails its check may have been large, and is not fetched again for this long.
const PAUSE_AFTER_FAILED_CHECK: Duration = Duration::from_secs(60);

/// The library in service. Its watchers are woken after every look for a newer one.
#[derive(Clone)]
pub(crate) struct Current {
    pub(crate) index: Arc<Index>,
    /// Why the last look failed.
    pub(crate) failure: Option<String>,
}

/// Runs for ever.
pub(crate) async fn follow(client: &Client, current: &watch::Sender<Current>, is_steady: bool) {
    let period = if is_steady { STEADY_PERIOD } else { ON_DEMAND_PERIOD };
    let mut clock = interval_at(Instant::now() + period, period);
    clock.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        clock.tick().await;
        let old = current.borrow().clone();
        let new = match refresh(client, &old.index).await {
            Ok(index) => Current { index, failure: None },
            Err(error) => {
                if old.failure.is_none() {
                    tracing::warn!(?error, "cannot follow the library");
                }
                if error.kind() == ErrorKind::FailedCheck {
                    clock.reset_after(PAUSE_AFTER_FAILED_CHECK);
                }
                Current { index: old.index, failure: Some(error.to_string()) }
            }
        };
        current.send_replace(new);
    }
}

/// Indexes the library that `client` has now.
pub(crate) async fn index(client: &Client) -> Result<Arc<Index>, Error> {
    let cache = client.cache().await?;
    let index = match tokio::task::spawn_blocking(move || Index::new(&cache)).await {
        Ok(index) => index?,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // Only a runtime that is shutting down cancels it, and that drops this task too.
        Err(_) => std::future::pending().await,
    };
    tracing::info!(library = %index.library, files = index.file_count(), "serving");
    Ok(index.into())
}

async fn refresh(client: &Client, old: &Arc<Index>) -> Result<Arc<Index>, Error> {
    client.refresh().await?;
    match client.cache().await?.library() == old.library {
        true => Ok(old.clone()),
        false => index(client).await,
    }
}
