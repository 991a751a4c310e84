//! Links that go silent, are cut, trickle or are too slow, and processes that are paused.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mupir_client::{Client, Settings, Steady, Target};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, advance, sleep, timeout};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::gateway::Gateway;
use crate::log::Log;
use crate::network::{TIMEOUT, total};
use crate::site::{COORDINATOR, DATABASES, LARGE_BYTES, Site};

const WINDOW: Duration = Steady::USUAL_WINDOW;
const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

async fn steady_client(site: &Site, is_direct: bool, steady: Steady) -> Client {
    match is_direct {
        true => site.direct().steady(steady).connect().await.unwrap(),
        false => site.coordinate(2, WINDOW, Some(steady)).await.remove(0),
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_outlasts_connections_that_go_silent_while_new_ones_work() {
    let log = Log::start();
    for (is_direct, addresses) in [
        (true, &DATABASES[..]),
        (true, &DATABASES[..1]),
        (false, &DATABASES[..]),
        (false, &[COORDINATOR]),
    ] {
        let site = Site::start();
        let client = steady_client(&site, is_direct, Steady::new(300_000)).await;
        let gateway = Gateway::start(client).await;
        for (name, round_trip) in [("small-0", 0), ("small-20", 600), ("small-40", 600)] {
            let round_trip = Duration::from_millis(round_trip);
            DATABASES.iter().for_each(|address| site.network.set_round_trip(address, round_trip));
            sleep(3 * SECOND + WINDOW / 3).await;
            addresses.iter().for_each(|address| site.network.silence(address));
            let started = Instant::now();
            let (status, body) = gateway.get(name).await;
            let waited = started.elapsed();
            assert!(
                status == 200 && waited < 2 * TIMEOUT,
                "{addresses:?}: {status} after {waited:?}"
            );
            assert!(body == site.file(name));
            assert!(log.take().contains("gone silent"), "{addresses:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn on_demand_a_silent_connection_is_replaced_before_or_during_a_round() {
    let site = Site::start();
    let client = site.direct().connect().await.unwrap();
    site.fetch(&client, "small-0").await;
    site.network.silence(DATABASES[0]);
    assert!(site.fetch(&client, "small-1").await < 2 * TIMEOUT);

    site.network.set_round_trip(DATABASES[0], SECOND);
    let silence = async {
        sleep(SECOND * 5 / 4).await;
        site.network.silence(DATABASES[0]);
    };
    let (time, ()) = tokio::join!(site.fetch(&client, "large-0"), silence);
    assert!((TIMEOUT..2 * TIMEOUT).contains(&time), "{time:?}");
}

#[tokio::test(start_paused = true)]
async fn a_cut_fails_no_download_that_has_long_been_in_the_queue() {
    for (is_direct, address) in [(true, DATABASES[0]), (false, DATABASES[0]), (false, COORDINATOR)]
    {
        let site = Site::start();
        let client = steady_client(&site, is_direct, Steady::new(100_000)).await;
        let names = Vec::from_iter((0..32).map(|index| format!("middling-{index}")));
        let cut = async {
            sleep(2 * TIMEOUT + WINDOW * 19 / 20).await;
            site.network.cut_connections(address);
        };
        let downloads = join_all(names.iter().map(|name| site.fetch(&client, name)));
        let (times, ()) = tokio::join!(downloads, cut);
        assert!(times.iter().filter(|&&time| time > 2 * TIMEOUT).count() > 1, "{times:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_download_that_is_cut_off_from_its_coordinator_again_and_again_keeps_what_it_has() {
    let site = Site::start();
    let client = steady_client(&site, false, Steady::new(200_000)).await;
    let saved = site.cache_path(1).with_file_name("saved");
    site.network.take(COORDINATOR);
    let cuts = async {
        for _ in 0..200 {
            sleep(SECOND + WINDOW / 3).await;
            site.network.cut_connections(COORDINATOR);
        }
    };
    tokio::select! {
        report = client.save(&["large-0"], Target::File(saved.clone())) => drop(report.unwrap()),
        () = cuts => panic!("the file did not arrive"),
    }
    assert!(std::fs::read(saved).unwrap() == site.file("large-0"));
    let seen = site.network.take(COORDINATOR);
    assert!(total(&seen, |moment| moment.opened) > 16);
    assert!(total(&seen, |moment| moment.bytes_down) < LARGE_BYTES as u64);
}

#[tokio::test(start_paused = true)]
async fn a_process_that_was_paused_for_an_hour_blames_no_server() {
    let steady = Some(Steady::new(2_000_000));
    for (is_direct, steady) in [(true, None), (true, steady), (false, None), (false, steady)] {
        let site = Site::start();
        let client = match (is_direct, steady) {
            (true, None) => site.direct().connect().await.unwrap(),
            (true, Some(steady)) => site.direct().steady(steady).connect().await.unwrap(),
            (false, _) => site.coordinate(1, WINDOW, steady).await.remove(0),
        };
        client.cache().await.unwrap();
        DATABASES.iter().for_each(|address| site.network.set_round_trip(address, SECOND));
        let pauses = async {
            for _ in 0..3 {
                sleep(WINDOW * 3 / 2).await;
                advance(60 * MINUTE).await;
            }
        };
        let (time, ()) = tokio::join!(site.fetch(&client, "large-0"), pauses);
        assert!(time > 60 * MINUTE);
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_spare_a_fill_bears_a_slow_database_and_gives_up_on_a_trickle() {
    for (bytes_per_second, is_borne) in [(5000, true), (500, false)] {
        let site = Site::start();
        let client = site.direct().connect().await.unwrap();
        client.cache().await.unwrap();
        for address in DATABASES {
            site.network.set_rates(address, [Some(bytes_per_second), None]);
        }
        let settings = Settings::new(4, "25%".parse().unwrap());
        let fill = timeout(5 * MINUTE, client.fill(site.cache_path(1), 1, Some(&settings)));
        match fill.await.unwrap() {
            Ok(_) => assert!(is_borne),
            Err(error) => {
                assert!(!is_borne && error.to_string().contains("bytes a second"), "{error}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_link_that_is_too_slow_in_either_direction_is_named_with_settings_that_do_fit() {
    const WARNING: &str = "of the steady rate";
    let log = Log::start();
    for rates in [[Some(30_000), None], [None, Some(500)]] {
        let run = async |steady: Steady| {
            let site = Site::start();
            let client = site.direct().steady(steady).connect().await.unwrap();
            DATABASES.iter().for_each(|address| site.network.set_rates(address, rates));
            sleep(MINUTE).await;
            (site, client, log.take())
        };
        let (_, _, warnings) = run(Steady::new(1_000_000)).await;
        let advice = warnings.lines().find(|line| line.contains(WARNING)).expect(&warnings);
        let number = |before: &str, unit: &str| -> u64 {
            advice.split_once(before).unwrap().1.split_once(unit).unwrap().0.parse().unwrap()
        };
        let mut advised = Steady::new(1000 * number("--steady ", "kbit"));
        advised.window = Duration::from_millis(number("--window ", "ms"));

        let (site, client, warnings) = run(advised).await;
        assert!(!warnings.contains(WARNING), "{advice}\n{warnings}");
        assert!(site.fetch(&client, "small-0").await < 4 * advised.window, "{advice}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_coordinator_is_unhealthy_for_as_long_as_its_links_are_too_slow() {
    let site = Site::start();
    site.coordinate(1, WINDOW, Some(Steady::new(1_000_000))).await;
    for rate in [None, Some(30_000), None] {
        DATABASES.iter().for_each(|address| site.network.set_rates(address, [rate, None]));
        sleep(MINUTE / 2).await;
        let (dialer, address) = (site.network.dialer(), COORDINATOR.parse().unwrap());
        let connection = dialer.dial(&address, &Arc::default()).await.unwrap();
        let health =
            HealthClient::new(connection.channel).check(HealthCheckRequest::default()).await;
        let is_healthy = health.unwrap().get_ref().status() == ServingStatus::Serving;
        assert_eq!(is_healthy, rate.is_none(), "{rate:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_database_closes_a_connection_that_is_silent_and_keeps_one_that_is_only_idle() {
    const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
    let site = Site::start();
    for (greeting, longest) in [(&[][..], 15 * SECOND), (PREFACE, 3 * MINUTE)] {
        let mut pipe = site.network.connect(DATABASES[0].parse().unwrap()).unwrap();
        pipe.write_all(greeting).await.unwrap();
        timeout(longest, pipe.read_to_end(&mut Vec::new())).await.unwrap().unwrap();
    }

    let client = site.direct().connect().await.unwrap();
    site.seen();
    sleep(30 * MINUTE).await;
    site.fetch(&client, "small-0").await;
    assert_eq!(total(&site.seen()[0], |moment| moment.opened), 0);
}

#[tokio::test(start_paused = true)]
async fn a_status_page_tells_of_a_slow_link_an_update_and_an_outage_while_each_lasts() {
    let site = Site::start();
    let client = site.direct().steady(Steady::new(1_000_000)).connect().await.unwrap();
    let gateway = Gateway::start(client).await;
    let until_it_says = async |words: &str| {
        for _ in 0..1200 {
            if String::from_utf8(gateway.get("?status").await.1).unwrap().contains(words) {
                return;
            }
            sleep(SECOND / 10).await;
        }
        panic!("the status page never said {words:?}");
    };
    let set_rate = |rate| DATABASES.map(|address| site.network.set_rates(address, [rate, None]));
    until_it_says("Working").await;
    set_rate(Some(30_000));
    until_it_says("The link is slow").await;
    site.publish("new");
    until_it_says("An update is under way").await;
    set_rate(None);
    until_it_says("Working").await;
    site.network.cut_off(DATABASES[0]);
    until_it_says("The library cannot be reached").await;
    site.start_database(0);
    until_it_says("Working").await;
}
