//! Warning of steady rounds that leave late, since their times may then show that the host is busy.

use std::time::Duration;

use tokio::time::Instant;

/// A round is late once it is behind by this part of a period, and by more than a timer's own error.
const PERIOD_DIVISOR: u32 = 10;
const LEAST_DELAY: Duration = Duration::from_millis(20);
const WARNING_PERIOD: Duration = Duration::from_secs(60);

/// The late rounds that no warning has counted yet.
#[derive(Default)]
pub(crate) struct Lateness {
    rounds: u64,
    worst: Duration,
    warned: Option<Instant>,
}

impl Lateness {
    /// Notes that the clock does now what was `due` then, and says whether that is late.
    pub(crate) fn note(&mut self, due: Instant, period: Duration) -> bool {
        let delay = due.elapsed();
        let is_late = delay > LEAST_DELAY.max(period / PERIOD_DIVISOR);
        if is_late {
            self.rounds += 1;
            self.worst = self.worst.max(delay);
        }
        let may_warn = self.warned.is_none_or(|time| time.elapsed() >= WARNING_PERIOD);
        if self.rounds > 0 && may_warn {
            tracing::warn!(
                rounds = self.rounds,
                worst = ?self.worst,
                "steady rounds left late, which can show the databases that this host is busy; \
                 give it more CPU, or a longer window"
            );
            *self = Self { warned: Some(Instant::now()), ..Self::default() };
        }
        is_late
    }
}
