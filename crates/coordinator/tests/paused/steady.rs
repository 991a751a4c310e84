//! Steady rounds, and the seventh privacy rule.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use futures_util::future::join_all;
use mupir_client::{Client, ErrorKind, Steady};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::network::{Recording, TIMEOUT, total};
use crate::site::{DATABASES, LARGE_BYTES, LARGE_FILES, SMALL_FILES, Site};

const BITS_PER_SECOND: u64 = 2_000_000;
const WINDOW: Duration = Steady::USUAL_WINDOW;
/// More users than the array has members, so some share their lanes.
const USERS: u32 = 6;
const WATCHED: Duration = Duration::from_secs(6);

fn steady() -> Steady {
    Steady::new(BITS_PER_SECOND)
}

#[derive(Clone, Copy)]
enum Activity {
    Idle,
    OneOnSmallFiles,
    AllOnLargeFiles,
    /// Calls that are given up, and refreshes.
    Restless,
}

impl Activity {
    async fn run(self, site: &Site, clients: &[Client]) {
        match self {
            Self::Idle => {}
            Self::OneOnSmallFiles => {
                for index in 0..SMALL_FILES / 8 {
                    site.fetch(&clients[0], &format!("small-{index}")).await;
                }
            }
            Self::AllOnLargeFiles => {
                let names: Vec<String> = (0..clients.len())
                    .map(|user| format!("large-{}", user % LARGE_FILES))
                    .collect();
                join_all(clients.iter().zip(&names).map(|(client, name)| site.fetch(client, name)))
                    .await;
            }
            Self::Restless => {
                for client in clients {
                    assert!(timeout(WINDOW * 3 / 2, client.get_bytes("large-0")).await.is_err());
                    assert!(!client.refresh().await.unwrap());
                }
            }
        }
    }
}

/// What the databases see of a new site during `activity`.
async fn record(activity: Activity, steady: Option<Steady>, is_direct: bool) -> [Recording; 2] {
    let site = Site::start();
    let clients = match (is_direct, steady) {
        (true, Some(steady)) => vec![site.direct().steady(steady).connect().await.unwrap()],
        _ => site.coordinate(USERS, WINDOW, steady).await,
    };
    // Off the clock's own ticks, so that each lies clearly inside or outside the recording.
    sleep(WINDOW * 3 / 2).await;
    site.seen();
    let end = Instant::now() + WATCHED;
    let _ = timeout(WATCHED, activity.run(&site, &clients)).await;
    sleep_until(end).await;
    site.seen()
}

#[tokio::test(start_paused = true)]
async fn rule_7_a_database_sees_the_same_whatever_users_do_but_not_on_demand() {
    for is_direct in [false, true] {
        let idle = record(Activity::Idle, Some(steady()), is_direct).await;
        assert!(total(&idle[0], |moment| moment.calls) >= WATCHED.div_duration_f64(WINDOW) as u32);
        for activity in [Activity::OneOnSmallFiles, Activity::AllOnLargeFiles, Activity::Restless] {
            assert_eq!(record(activity, Some(steady()), is_direct).await, idle);
        }
    }
    let small = record(Activity::OneOnSmallFiles, None, false).await;
    assert_ne!(small, record(Activity::Idle, None, false).await);
    assert_ne!(small, record(Activity::AllOnLargeFiles, None, false).await);
}

#[tokio::test(start_paused = true)]
async fn the_links_carry_the_rate_and_a_lone_user_gets_what_is_planned_also_over_a_long_round_trip()
{
    for (bits, round_trip) in [(500_000, 0), (700_000, 600), (100_000, 600)] {
        let site = Site::start();
        let steady = Steady::new(bits);
        let client = site.coordinate(USERS, WINDOW, Some(steady)).await.remove(0);
        DATABASES.iter().for_each(|address| {
            site.network.set_round_trip(address, Duration::from_millis(round_trip))
        });
        sleep(Duration::from_secs(2)).await;
        site.seen();
        let seconds = site.fetch(&client, "large-0").await.as_secs_f64();

        let carried: u64 =
            site.seen().iter().map(|seen| total(seen, |moment| moment.bytes_down)).sum();
        let share = 8.0 * carried as f64 / seconds / bits as f64;
        assert!((0.85..=1.0).contains(&share), "{bits}: {share}");
        let plan = client.cache().await.unwrap().plan().clone();
        let planned = steady.shape(&plan.clone().into()).unwrap().lone_rate(&plan);
        assert!(LARGE_BYTES as f64 / seconds >= 0.8 * planned, "{bits}: {seconds} s");
    }
}

#[tokio::test(start_paused = true)]
async fn a_small_file_takes_at_most_three_windows_while_all_fetch_large_ones() {
    let site = Site::start();
    let clients = site.coordinate(USERS, WINDOW, Some(Steady::new(BITS_PER_SECOND / 2))).await;
    let small = async {
        for index in 0..2 * USERS as usize {
            sleep(WINDOW / 3).await;
            let time = site.fetch(&clients[index % clients.len()], &format!("small-{index}")).await;
            assert!(time <= 3 * WINDOW, "{index}: {time:?}");
        }
        Instant::now()
    };
    let large = async {
        Activity::AllOnLargeFiles.run(&site, &clients).await;
        Instant::now()
    };
    let (small_end, large_end) = tokio::join!(small, large);
    assert!(small_end < large_end);
}

#[tokio::test(start_paused = true)]
async fn a_restart_or_an_update_is_a_gap_and_only_a_long_one_is_an_error() {
    for is_direct in [false, true] {
        let site = Site::start();
        let client = match is_direct {
            true => site.direct().steady(steady()).connect().await.unwrap(),
            false => site.coordinate(USERS, WINDOW, Some(steady())).await.remove(0),
        };
        let restart = async {
            sleep(3 * WINDOW).await;
            site.network.cut_off(DATABASES[0]);
            sleep(TIMEOUT / 2).await;
            site.start_database(0);
        };
        let (time, ()) = tokio::join!(site.fetch(&client, "large-0"), restart);
        assert!(time > TIMEOUT / 2);

        site.publish("new");
        sleep(Duration::from_secs(2)).await;
        assert_eq!(client.get_bytes("small-9").await.unwrap_err().kind(), ErrorKind::Stale);
        assert!(client.refresh().await.unwrap());
        site.fetch(&client, "new").await;

        site.network.cut_off(DATABASES[1]);
        let started = Instant::now();
        assert!(client.get_bytes("small-30").await.unwrap_err().is_retry_safe());
        assert!((TIMEOUT..2 * TIMEOUT).contains(&started.elapsed()));
    }
}

#[tokio::test(start_paused = true)]
async fn damage_to_a_cache_is_found_by_a_timer_and_never_by_a_read_and_a_refresh_mends_it() {
    let site = Site::start();
    let client = site.coordinate(4, WINDOW, Some(steady())).await.remove(0);
    let cache = File::options().write(true).open(site.cache_path(1)).unwrap();
    let length = cache.metadata().unwrap().len();
    cache.write_all_at(&vec![0; length as usize / 2], length / 8).unwrap();

    assert_eq!(client.get_bytes("large-0").await.unwrap_err().kind(), ErrorKind::FailedCheck);
    client.refresh().await.unwrap();
    assert_eq!(client.get_bytes("large-0").await.unwrap_err().kind(), ErrorKind::FailedCheck);
    sleep(Duration::from_secs(10)).await;
    assert_eq!(client.get_bytes("large-0").await.unwrap_err().kind(), ErrorKind::Cache);
    client.refresh().await.unwrap();
    site.fetch(&client, "large-0").await;
}
