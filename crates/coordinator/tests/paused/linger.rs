//! A lingering clock shows the grains in which someone read, and no more, whatever a database does.

use std::time::Duration;

use futures_util::TryStreamExt;
use mupir_client::{Client, ErrorKind, Steady};
use tokio::time::{Instant, sleep, sleep_until};

use crate::network::{Conduct, Recording, TIMEOUT};
use crate::site::{DATABASES, PIECE, Site};

const WINDOW: Duration = Steady::USUAL_WINDOW;
const GRAIN: Duration = Duration::from_secs(4);
const WATCHED: Duration = Duration::from_secs(40);

fn steady() -> Steady {
    let mut steady = Steady::new(2_000_000);
    steady.linger = Some(GRAIN);
    steady
}

/// A site whose clock is stopped, on one of the two routes.
struct Lingering {
    site: Site,
    is_direct: bool,
    started: Instant,
}

impl Lingering {
    async fn start(is_direct: bool) -> Self {
        let site = Site::start();
        if !is_direct {
            site.coordinate(1, WINDOW, Some(steady())).await;
        }
        Self { site, is_direct, started: Instant::now() }
    }

    /// A client that has read nothing, at the same point of every timer as the one before.
    async fn client(&self) -> (&Site, Client) {
        let Self { site, is_direct, started } = self;
        sleep_until(*started + Duration::from_secs(started.elapsed().as_secs() + 1)).await;
        let client = match is_direct {
            true => site.direct().steady(steady()).connect().await,
            false => site.user(1).connect().await,
        };
        sleep(Duration::from_millis(2100)).await;
        site.seen();
        (site, client.unwrap())
    }
}

/// What the databases see of `reading`, and for long after it.
async fn record(site: &Site, reading: impl Future<Output = ()>) -> [Recording; 2] {
    tokio::join!(reading, sleep_until(Instant::now() + WATCHED));
    site.seen()
}

/// For how many grains the clock ran.
fn grains(seen: &[Recording; 2]) -> u128 {
    let last_round = seen[1].iter().rfind(|(_, moment)| moment.bytes_down > 1000).unwrap().0;
    (last_round + GRAIN.as_millis() / 2) / GRAIN.as_millis()
}

/// Reads the first `pieces` of a large file.
async fn read(site: &Site, client: &Client, pieces: usize) {
    let file = client.open("large-0").await.unwrap();
    let parts: Vec<_> = file.read(..(pieces * PIECE) as u64).try_collect().await.unwrap();
    assert!(parts.concat() == site.file("large-0")[..pieces * PIECE]);
}

#[tokio::test(start_paused = true)]
async fn all_reads_of_one_grain_stop_the_clock_alike() {
    for is_direct in [true, false] {
        let lingering = Lingering::start(is_direct).await;
        let mut seen = Vec::new();
        for (pieces, pause) in [(1, 0), (40, 0), (1, 1500), (1, 3500)] {
            let (site, client) = lingering.client().await;
            let reading = async {
                read(site, &client, pieces).await;
                if pause > 0 {
                    sleep(Duration::from_millis(pause)).await;
                    site.fetch(&client, "small-40").await;
                }
            };
            seen.push(record(site, reading).await);
        }
        assert!(seen.iter().all(|other| *other == seen[0]));
        assert_eq!(grains(&seen[0]), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_that_needs_no_round_counts_as_any_other() {
    for is_direct in [true, false] {
        let lingering = Lingering::start(is_direct).await;
        let mut seen = Vec::new();
        for again in ["small-0", "small-40"] {
            let (site, client) = lingering.client().await;
            let reading = async {
                site.fetch(&client, "small-0").await;
                sleep(GRAIN).await;
                site.fetch(&client, again).await;
            };
            seen.push(record(site, reading).await);
        }
        assert!(seen[0] == seen[1]);
        assert_eq!(grains(&seen[0]), 3);
    }
}

#[tokio::test(start_paused = true)]
async fn a_database_that_never_ends_a_round_learns_nothing_of_whether_it_was_real() {
    for (is_direct, round) in [(true, 0), (true, 3), (false, 1)] {
        let lingering = Lingering::start(is_direct).await;
        let mut seen = Vec::new();
        for pieces in [1, 26] {
            let (site, client) = lingering.client().await;
            site.network.set_conduct(DATABASES[0], Conduct::HoldsTrailers { after: round });
            let reading = async {
                let started = Instant::now();
                read(site, &client, pieces).await;
                assert!(started.elapsed() < TIMEOUT + GRAIN);
            };
            seen.push(record(site, reading).await);
        }
        assert_eq!(seen[0], seen[1], "{round}");
        assert!(grains(&seen[0]) < WATCHED.as_millis() / GRAIN.as_millis());
    }
}

#[tokio::test(start_paused = true)]
async fn a_database_that_goes_away_learns_nothing_of_whether_a_read_was_still_going_on() {
    let lingering = Lingering::start(true).await;
    let mut seen = Vec::new();
    for pieces in [1, 26] {
        let (site, client) = lingering.client().await;
        let outage = async {
            sleep(2 * WINDOW).await;
            site.network.cut_off(DATABASES[0]);
            sleep(2 * GRAIN - 5 * WINDOW).await;
            site.start_database(0);
        };
        let both = async { _ = tokio::join!(read(site, &client, pieces), outage) };
        seen.push(record(site, both).await);
    }
    assert!(seen[0] == seen[1]);
}

#[tokio::test(start_paused = true)]
async fn a_try_after_a_failed_check_neither_starts_the_clock_nor_keeps_it_running() {
    for is_direct in [true, false] {
        let lingering = Lingering::start(is_direct).await;
        let mut seen = Vec::new();
        let mut outcomes = Vec::new();
        for name in [0, 2, 4, 6].map(|index| format!("small-{index}")) {
            let (site, client) = lingering.client().await;
            site.network.set_conduct(DATABASES[0], Conduct::SpoilsHalf);
            let reading = async {
                // The second try meets a clock that runs, and the third one that has stopped.
                for pause in [GRAIN, 3 * GRAIN, GRAIN] {
                    let Err(error) = client.get_bytes(&name).await else {
                        return outcomes.push(true);
                    };
                    assert_eq!(error.kind(), ErrorKind::FailedCheck);
                    sleep(pause).await;
                }
                outcomes.push(false);
            };
            seen.push(record(site, reading).await);

            // Rounds that run for another file serve it, and it is then as any other again.
            site.network.set_conduct(DATABASES[0], Conduct::Honest);
            site.fetch(&client, "small-40").await;
            site.fetch(&client, &name).await;
            sleep(3 * GRAIN).await;
            site.seen();
            let again = async { _ = site.fetch(&client, &name).await };
            assert_eq!(grains(&record(site, again).await), 2);
        }
        assert!(outcomes.contains(&true) && outcomes.contains(&false), "{outcomes:?}");
        assert!(seen.iter().all(|other| *other == seen[0]));
    }
}
