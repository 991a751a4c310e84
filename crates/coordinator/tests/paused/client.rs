//! One client, on demand.

use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::future::join_all;
use mupir_client::{Client, ErrorKind};
use tokio::time::{sleep, timeout};

use crate::network::total;
use crate::site::{DATABASES, LARGE_BYTES, PIECE, Site};

#[tokio::test(start_paused = true)]
async fn calls_that_wait_together_share_a_round_on_connections_that_stay() {
    let site = Site::start();
    let client = site.direct().connect().await.unwrap();
    site.fetch(&client, "small-0").await;
    site.seen();

    let names = ["small-1", "small-2", "small-3", "small-1"];
    join_all(names.map(|name| site.fetch(&client, name))).await;
    for seen in site.seen() {
        // One description, and one query for all four.
        assert_eq!(
            (total(&seen, |moment| moment.opened), total(&seen, |moment| moment.calls)),
            (0, 2)
        );
        assert_eq!(total(&seen, |moment| moment.bytes_down) as usize / PIECE, names.len());
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_is_dropped_looks_like_one_that_is_not() {
    for is_direct in [true, false] {
        let site = Site::start();
        let client = match is_direct {
            true => site.direct().connect().await.unwrap(),
            false => site.coordinate(1, Duration::ZERO, None).await.remove(0),
        };
        site.fetch(&client, "small-0").await;
        DATABASES
            .iter()
            .for_each(|address| site.network.set_round_trip(address, Duration::from_millis(100)));
        let mut seen = Vec::new();
        for patience in [5000, 5, 150] {
            sleep(Duration::from_secs(5)).await;
            site.seen();
            let result =
                timeout(Duration::from_millis(patience), client.get_bytes("large-1")).await;
            assert_eq!(result.is_ok(), patience == 5000);
            sleep(Duration::from_secs(5)).await;
            seen.push(site.seen());
        }
        assert!(total(&seen[0][0], |moment| moment.bytes_down) > 0);
        assert!(seen.iter().all(|other| *other == seen[0]), "{seen:#?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_wrong_name_sends_nothing() {
    let site = Site::start();
    let client = site.direct().connect().await.unwrap();
    client.cache().await.unwrap();
    site.seen();
    let error = client.get_bytes("smal-1").await.unwrap_err();
    assert_eq!((error.kind(), error.is_retry_safe()), (ErrorKind::NotFound, false));
    sleep(Duration::from_secs(1)).await;
    assert!(site.seen().iter().all(|seen| seen.is_empty()));
}

#[tokio::test(start_paused = true)]
async fn any_range_of_a_file_is_right_and_a_short_one_costs_little() {
    let site = Site::start();
    let client = site.direct().connect().await.unwrap();
    let read = async |client: &Client, name: &str, start: usize, end: usize| {
        let file = client.open(name).await.unwrap();
        let parts: Vec<_> = file.read(start as u64..end as u64).try_collect().await.unwrap();
        let whole = site.file(name);
        assert!(
            parts.concat() == whole[start.min(whole.len())..end.min(whole.len())],
            "{name} {start}..{end}"
        );
    };
    for name in ["large-2", "text"] {
        for (start, end) in [
            (0, 0),
            (0, 1),
            (PIECE - 1, PIECE + 1),
            (5, 300_000),
            (300_000, 1 << 30),
            (1 << 29, 1 << 30),
        ] {
            read(&client, name, start, end).await;
        }
    }
    site.seen();
    read(&client, "large-2", LARGE_BYTES - 3, LARGE_BYTES).await;
    assert!(total(&site.seen()[0], |moment| moment.bytes_down) < 2 * PIECE as u64);
}

#[tokio::test(start_paused = true)]
async fn an_outage_may_be_retried_and_the_same_client_goes_on_after_it_and_after_an_update() {
    let site = Site::start();
    let client = site.direct().connect().await.unwrap();
    site.fetch(&client, "small-0").await;
    site.network.cut_off(DATABASES[1]);
    assert!(client.get_bytes("small-1").await.unwrap_err().is_retry_safe());
    site.start_database(1);
    site.fetch(&client, "small-1").await;

    assert!(!client.refresh().await.unwrap());
    site.fetch(&client, "small-1").await;
    site.publish("new");
    sleep(Duration::from_secs(1)).await;
    assert_eq!(client.get_bytes("small-1").await.unwrap_err().kind(), ErrorKind::Stale);
    assert!(client.refresh().await.unwrap());
    site.fetch(&client, "new").await;
}
