//! The bytes that a gateway has exchanged with its servers today.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mupir_client::{Client, Traffic};
use tokio::time::sleep;

const DAY_SECONDS: u64 = 24 * 3600;
/// The date is looked at, since a timer until midnight would stand still while a laptop sleeps.
const LOOK_PERIOD: Duration = Duration::from_secs(10);

/// Bytes on the wire.
#[derive(Clone, Copy, Default, Debug, PartialEq)]
pub(crate) struct Exchanged {
    pub(crate) down: u64,
    pub(crate) up: u64,
}

/// Days are those of UTC.
pub(crate) struct Meter(Mutex<Day>);

struct Day {
    /// Since 1970.
    number: u64,
    /// All that earlier days had.
    before: Exchanged,
}

impl Meter {
    pub(crate) fn new(now: SystemTime) -> Self {
        Self(Day { number: day_of(now), before: Exchanged::default() }.into())
    }

    /// The part of the `total` that the day of `now` has had.
    pub(crate) fn today(&self, total: Exchanged, now: SystemTime) -> Exchanged {
        let mut day = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if day.number != day_of(now) {
            *day = Day { number: day_of(now), before: total };
        }
        Exchanged {
            down: total.down.saturating_sub(day.before.down),
            up: total.up.saturating_sub(day.before.up),
        }
    }

    /// Starts each new day on time, for ever.
    pub(crate) async fn run(&self, client: &Client) {
        loop {
            sleep(LOOK_PERIOD).await;
            self.today(Exchanged::sum(&client.traffic()), SystemTime::now());
        }
    }
}

impl Exchanged {
    pub(crate) fn sum(traffic: &[Traffic]) -> Self {
        Self {
            down: traffic.iter().map(|server| server.wire_bytes_down).sum(),
            up: traffic.iter().map(|server| server.wire_bytes_up).sum(),
        }
    }
}

fn day_of(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() / DAY_SECONDS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_starts_from_nothing_at_midnight() {
        let at = |hours: u64| UNIX_EPOCH + Duration::from_secs(hours * 3600);
        let bytes = |down, up| Exchanged { down, up };
        let meter = Meter::new(at(30));
        assert_eq!(meter.today(bytes(500, 50), at(47)), bytes(500, 50));
        assert_eq!(meter.today(bytes(600, 60), at(48)), bytes(0, 0));
        assert_eq!(meter.today(bytes(900, 70), at(71)), bytes(300, 10));
    }
}
