//! Trying again, for work that shows no demand.

use std::time::Duration;

use mupir_wire::internal::{Attempt, LinkCause, LinkError, Patience};
use tokio::time::sleep;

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
    let patience = Patience::new(patience);
    loop {
        match attempt().await {
            Err(error) if error.is_transient() && !patience.is_spent() => sleep(PAUSE).await,
            result => return result,
        }
    }
}

/// Gives `work` to one database after another, for as long as it fails in a way that `is_theirs`, until the
/// `spare` ones are used up. If it is slow with them all, the link is, and the fastest gets its time.
pub async fn failing_over<T, E: LinkCause, F>(
    spare: u32,
    is_theirs: fn(&E) -> bool,
    work: impl Fn(Attempt) -> F,
) -> Result<T, E>
where
    F: Future<Output = Result<T, E>>,
{
    // The rate of each slow one, and its place.
    let mut slow: Vec<(u64, u32)> = Vec::new();
    for failed_tries in 0..=spare {
        let is_trial = failed_tries < spare || !slow.is_empty();
        let error = match work(Attempt { failed_tries, is_trial }).await {
            Err(error) if is_trial && is_theirs(&error) => error,
            result => return result,
        };
        tracing::warn!(%error, "turning to another database");
        if let Some(&LinkError::Trickle(rate)) = error.link() {
            slow.push((rate, failed_tries));
        }
    }
    let (_, failed_tries) =
        slow.into_iter().max().expect("the last is on trial only after a slow one");
    work(Attempt { failed_tries, is_trial: false }).await
}
