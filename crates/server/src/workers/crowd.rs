//! How long queries wait for a crowd that is still arriving.
//!
//! A pass over the library costs far less for each further query than for the first. So while queries that
//! could share one keep coming, the scan puts them off for a moment. A query that comes alone never waits.
//! The wait follows from the times of arrivals and from public sizes, and so shows nothing of a selector.

use std::time::Duration;

use tokio::time::Instant;

/// A crowd is complete once none has come for as long as reading its bytes at this rate would take, which
/// is a small part of the pass that waiting may save.
const BYTES_PER_SECOND: f64 = (128u64 << 30) as f64;
/// No timer is finer than the first of these, and so a small library has no waiting.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(8);
/// A crowd that keeps growing is served after so many pauses.
const MOST_PAUSES: u32 = 16;

/// Queries that wait for more to come.
#[derive(Clone, Copy)]
pub(super) struct Crowd {
    pause: Duration,
    first_arrival: Instant,
    last_arrival: Instant,
}

/// Whether a query waits for a crowd. It does so only once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Delay {
    NotYet,
    Waiting,
    Over,
}

impl Crowd {
    /// One that starts `now` for a pass over so many `bytes`, if that is worth waiting for.
    pub(super) fn new(bytes: u64, now: Instant) -> Option<Self> {
        let pause = Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND).min(LONGEST_PAUSE);
        (pause >= SHORTEST_PAUSE).then_some(Self { pause, first_arrival: now, last_arrival: now })
    }

    /// Notes that one more has come.
    pub(super) fn grow(&mut self, now: Instant) {
        self.last_arrival = now;
    }

    /// When it is served, unless more come.
    pub(super) fn due(self) -> Instant {
        (self.last_arrival + self.pause).min(self.first_arrival + MOST_PAUSES * self.pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowd_waits_while_it_grows_but_not_for_long_and_not_on_a_small_library() {
        let start = Instant::now();
        let after = |milliseconds| start + Duration::from_millis(milliseconds);
        assert!(Crowd::new(64 << 20, start).is_none());

        let mut crowd = Crowd::new(1 << 40, start).unwrap();
        assert_eq!(crowd.due(), after(8));
        crowd.grow(after(5));
        assert_eq!(crowd.due(), after(13));
        crowd.grow(after(127));
        assert_eq!(crowd.due(), after(128));
    }
}
