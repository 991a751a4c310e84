//! How long to wait for a peer, in time in which this process ran.
//!
//! A process that was stopped, or whose machine slept, has heard nothing through no fault of its peers. So
//! the time is counted in steps, and a step counts once however late it ends.

use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::sleep;

/// A pause of this process uses up at most one of so many equal steps.
pub(crate) const STEPS: u32 = 8;

/// A time limit that is running.
pub struct Patience(Option<JoinHandle<()>>);

impl Patience {
    /// Starts to count `limit`, on the current runtime.
    pub fn new(limit: Duration) -> Self {
        Self((!limit.is_zero()).then(|| tokio::spawn(run_for(limit))))
    }

    /// Whether the process has run for the whole limit since then.
    pub fn is_spent(&self) -> bool {
        self.0.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// What `work` gives, unless the process runs for `limit` before that.
    pub async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            result = work => Some(result),
            () = run_for(limit) => None,
        }
    }
}

impl Drop for Patience {
    fn drop(&mut self) {
        if let Some(counting) = &self.0 {
            counting.abort();
        }
    }
}

async fn run_for(limit: Duration) {
    for _ in 0..STEPS {
        sleep(limit / STEPS).await;
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::time::advance;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[tokio::test(start_paused = true)]
    async fn a_pause_of_the_process_uses_up_one_step() {
        let patience = Patience::new(8 * SECOND);
        let waiting = tokio::spawn(Patience::within(8 * SECOND, pending::<()>()));
        sleep(SECOND / 2).await;
        advance(3600 * SECOND).await;
        sleep(6 * SECOND).await;
        assert!(!patience.is_spent() && !waiting.is_finished());
        sleep(2 * SECOND).await;
        assert!(patience.is_spent() && waiting.is_finished());
        assert!(Patience::new(Duration::ZERO).is_spent());
    }
}
