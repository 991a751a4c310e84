//! Trying again, for work that shows no demand.

use std::time::Duration;

use mupir_wire::internal::LinkCause;
use tokio::time::{Instant, sleep};

const PAUSE: Duration = Duration::from_millis(100);

/// Cuts that the download of a manifest or a cache, or a call to a coordinator, outlasts.
pub const CUTS: u32 = 8;

/// Repeats an `attempt` to connect for up to `patience`.
pub async fn persist<T, E: LinkCause, F>(
    patience: Duration,
    attempt: impl Fn() -> F,
) -> Result<T, E>
where
    F: Future<Output = Result<T, E>>,
{
    let started = Instant::now();
    loop {
        match attempt().await {
            Err(error) if error.is_transient() && started.elapsed() < patience => {
                sleep(PAUSE).await
            }
            result => return result,
        }
    }
}
