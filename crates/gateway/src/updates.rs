//! Following the library on a timer. A look that followed a request would show the databases that a
//! new file is wanted, and a timer that stopped would show them a failed check.

use std::time::{Duration, SystemTime};

use mupir_client::{Cache, Client, Error, ErrorKind, LibraryId, Pace, RequestError, ServerError};
use tokio::sync::watch;
use tokio::time::{Instant, MissedTickBehavior, interval_at};

use crate::advice::Advice;

/// Steady rounds serve only the newest library, and a look at it sends the databases nothing.
const STEADY_PERIOD: Duration = Duration::from_secs(2);
pub(crate) const ON_DEMAND_PERIOD: Duration = Duration::from_secs(30);
/// An update that fails its check may have been large, and is not fetched again for this long.
const PAUSE_AFTER_FAILED_CHECK: Duration = Duration::from_secs(60);

/// The library in service. Its watchers are woken after every look for a newer one.
#[derive(Clone)]
pub(crate) struct Current {
    pub(crate) library: LibraryId,
    /// How many others have been in service before it.
    pub(crate) updates: u64,
    /// Why the last look failed.
    pub(crate) failure: Option<Trouble>,
    /// The outage that a read has met since that look. It shows that someone has read, so no probe tells of it.
    pub(crate) failed_read: Option<Trouble>,
    /// When a look last went well.
    pub(crate) checked: SystemTime,
}

/// An error that has no name in it.
#[derive(Clone)]
pub(crate) struct Trouble {
    pub(crate) advice: Advice,
    pub(crate) detail: String,
}

impl Current {
    /// For a `library` that has just been found to be the newest.
    pub(crate) fn new(library: LibraryId, updates: u64) -> Self {
        Self { library, updates, failure: None, failed_read: None, checked: SystemTime::now() }
    }
}

impl Trouble {
    fn of(error: &Error) -> Self {
        // Unlike its `Display`, an error's `Debug` has no name.
        Self { advice: Advice::of(error), detail: format!("{error:?}") }
    }
}

/// Lets the status page tell of an outage before the next look does. It wakes no one.
pub(crate) fn note_failed_read(current: &watch::Sender<Current>, error: &Error) {
    if error.kind() == ErrorKind::Outage {
        current.send_if_modified(|current| {
            current.failed_read = Some(Trouble::of(error));
            false
        });
    }
}

/// Runs for ever.
pub(crate) async fn follow(client: &Client, current: &watch::Sender<Current>, is_steady: bool) {
    let period = if is_steady { STEADY_PERIOD } else { ON_DEMAND_PERIOD };
    let mut clock = interval_at(Instant::now() + period, period);
    clock.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        clock.tick().await;
        let old = current.borrow().clone();
        let new = match refresh(client, old.library).await {
            Ok(library) => Current::new(library, old.updates + u64::from(library != old.library)),
            Err(error) => {
                if old.failure.is_none() {
                    tracing::warn!(?error, "cannot follow the library");
                }
                if error.kind() == ErrorKind::FailedCheck {
                    clock.reset_after(PAUSE_AFTER_FAILED_CHECK);
                }
                Current { failure: Some(Trouble::of(&error)), ..old }
            }
        };
        current.send_replace(new);
    }
}

/// Checks the names of the library that `client` has now, and logs it.
pub(crate) async fn announce(client: &Client) -> Result<LibraryId, Error> {
    let cache = client.cache().await?;
    if !cache.manifest().has_all_names() && !matches!(client.pace().await?, Pace::Steady(_)) {
        return Err(RequestError::IndexNotHeld.into());
    }
    let (library, files) = (cache.library(), cache.manifest().files());
    match tokio::task::spawn_blocking(move || check_entries(&cache)).await {
        Ok(checked) => checked?,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // Only a runtime that is shutting down cancels it, and that drops this task too.
        Err(_) => std::future::pending().await,
    }
    tracing::info!(%library, files, "serving");
    Ok(library)
}

/// An index is checked as it is read. It blocks.
fn check_entries(cache: &Cache) -> Result<(), Error> {
    if cache.manifest().about().is_some() {
        return Ok(());
    }
    for entry in cache.manifest().entries() {
        entry.map_err(ServerError::Manifest)?;
    }
    Ok(())
}

async fn refresh(client: &Client, old: LibraryId) -> Result<LibraryId, Error> {
    client.refresh().await?;
    if client.cache().await?.library() == old { Ok(old) } else { announce(client).await }
}
