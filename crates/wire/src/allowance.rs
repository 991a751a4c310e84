//! The time that a server gets for a manifest or a cache, so that a trickle cannot hold a client for ever.

use std::time::Duration;

use crate::connection::LinkError;

/// Any server must send this much in each timeout, after the first few.
const LEAST_BYTES: u32 = 16 << 10;
const FREE_TIMEOUTS: u32 = 3;
/// One that is on trial must send this much in each second, after a part of the timeout.
const TRIAL_BYTES: u32 = 64_000;
const TRIAL_DIVISOR: u32 = 5;
/// How long a server may say that it is at work.
pub(crate) const HEARTBEAT_TIME: Duration = Duration::from_secs(3600);

/// How long a stream may be waited for. Each byte earns more time, and the reader's own time is not counted.
pub(crate) struct Allowance {
    free: Duration,
    bytes_per_second: f64,
    /// What is left of the time that heartbeats earn.
    heartbeat_time: Duration,
    waited: Duration,
    bytes: u64,
}

impl Allowance {
    /// For the server that a client must make do with.
    pub(crate) fn usual(timeout: Duration) -> Self {
        Self {
            free: timeout.saturating_mul(FREE_TIMEOUTS),
            bytes_per_second: f64::from(LEAST_BYTES) / timeout.as_secs_f64(),
            heartbeat_time: HEARTBEAT_TIME,
            waited: Duration::ZERO,
            bytes: 0,
        }
    }

    /// For one that another could stand in for.
    pub(crate) fn on_trial(timeout: Duration) -> Self {
        Self {
            free: timeout / TRIAL_DIVISOR,
            bytes_per_second: TRIAL_BYTES.into(),
            heartbeat_time: Duration::ZERO,
            ..Self::usual(timeout)
        }
    }

    /// Counts a chunk of so many `bytes`, which was `waited` for.
    pub(crate) fn count(&mut self, bytes: usize, waited: Duration) {
        let excused = if bytes == 0 { waited.min(self.heartbeat_time) } else { Duration::ZERO };
        self.heartbeat_time -= excused;
        self.waited += waited - excused;
        self.bytes += bytes as u64;
    }

    /// Fails if the time is up, now that the next chunk has been `waited` for and `arriving` bytes of it are here.
    pub(crate) fn check(&self, arriving: u64, waited: Duration) -> Result<(), LinkError> {
        let bytes = (self.bytes + arriving) as f64;
        let seconds = (self.waited + waited).as_secs_f64();
        if seconds <= self.free.as_secs_f64() + bytes / self.bytes_per_second {
            return Ok(());
        }
        Err(LinkError::Trickle((bytes / seconds) as u64))
    }
}
