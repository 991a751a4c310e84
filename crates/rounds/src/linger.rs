//! When a lingering clock stops.
//!
//! Time is cut into grains of the time to linger, from the clock's start. The clock runs to the end of
//! the grain after the last one in which someone read, so all reads of one grain stop it alike.
//!
//! A database can delay a read by holding up rounds, and would see from the stop whether anyone had been
//! reading. So trouble counts as a read, whether or not there is one.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

/// What keeps a clock running.
pub(crate) struct Linger {
    grain: Duration,
    /// The latest time that counts as one at which someone read.
    last_read: watch::Sender<Option<Instant>>,
}

impl Linger {
    pub(crate) fn new(grain: Duration) -> Self {
        Self { grain, last_read: watch::Sender::new(None) }
    }

    pub(crate) fn note_read(&self, time: Instant) {
        self.last_read.send_modify(|last| *last = Some(time).max(*last));
    }

    /// A round has failed, was held up or could not leave. Whatever it delayed goes on after it, so the
    /// next grain counts too.
    pub(crate) fn note_trouble(&self) {
        self.note_read(Instant::now() + self.grain);
    }

    /// Waits for trouble with a round that outlived the clock.
    pub(crate) async fn until_trouble(&self) {
        let is_ahead = |last: &Option<Instant>| last.is_some_and(|time| time > Instant::now());
        // The sender is `self`, so the channel cannot close.
        let _ = self.last_read.subscribe().wait_for(is_ahead).await;
    }

    /// When a clock that `started` then stops, if nothing more happens.
    pub(crate) fn stop(&self, started: Instant) -> Instant {
        let last_read = self.last_read.borrow().unwrap_or(started);
        let grains = last_read.duration_since(started).as_nanos() / self.grain.as_nanos();
        started + self.grain * (grains as u32 + 2)
    }
}
