//! An update crosses the database links once, shows them no user, and cuts no download.

use std::fs;
use std::time::Duration;

use futures_util::future::join_all;
use mupir_client::{ErrorKind, Steady};
use tokio::io::AsyncReadExt;
use tokio::time::{Instant, sleep, sleep_until};

use crate::gateway::{Gateway, reply};
use crate::network::{Recording, TIMEOUT, total};
use crate::site::{DATABASES, LARGE_BYTES, PIECE, Site, noise};

const WINDOW: Duration = Steady::USUAL_WINDOW;
const USERS: u32 = 4;
const KEEP_OLD: Duration = Duration::from_secs(600);
const WATCHED: Duration = Duration::from_secs(8);

/// A site whose manifest is far larger than a piece, and has at least so many bytes.
fn with_large_manifest() -> (Site, u64) {
    const FILES: usize = 1000;
    const NAME_BYTES: usize = 200;
    let site = Site::start();
    for file in 0..FILES {
        let name = format!("{file:04}{}", "x".repeat(NAME_BYTES - 4));
        site.edit(|folder| fs::write(folder.join(name), "").unwrap());
    }
    site.publish("first");
    (site, (FILES * NAME_BYTES) as u64)
}

fn bytes_down(seen: &[Recording; 2]) -> u64 {
    seen.iter().map(|seen| total(seen, |moment| moment.bytes_down)).sum()
}

#[tokio::test(start_paused = true)]
async fn under_steady_rounds_an_update_comes_once_and_looks_the_same_whoever_refreshes() {
    let mut recordings = Vec::new();
    for refreshing in [0, 1, USERS as usize] {
        let (site, manifest_bytes) = with_large_manifest();
        let clients = site.coordinate(USERS, WINDOW, Some(Steady::new(500_000))).await;
        sleep(WINDOW * 3 / 2).await;
        site.seen();
        sleep(WATCHED).await;
        let idle = bytes_down(&site.seen());

        let end = Instant::now() + WATCHED;
        site.update("new", &noise("new", 3 * PIECE), KEEP_OLD);
        sleep(WATCHED / 3).await;
        for client in &clients[..refreshing] {
            assert!(client.refresh().await.unwrap());
            site.fetch(client, "new").await;
        }
        sleep_until(end).await;
        let seen = site.seen();
        let cost = bytes_down(&seen) - idle;
        assert!((manifest_bytes..2 * manifest_bytes).contains(&cost), "{cost} bytes");
        recordings.push(seen);
    }
    assert!(recordings.iter().all(|other| *other == recordings[0]));
}

#[tokio::test(start_paused = true)]
async fn on_demand_an_update_comes_once_for_users_who_refresh_together_or_apart() {
    const NEW_BYTES: usize = 100 * PIECE;
    let (site, manifest_bytes) = with_large_manifest();
    let clients = site.coordinate(USERS, WINDOW, None).await;
    site.update("new", &noise("new", NEW_BYTES), KEEP_OLD);
    site.seen();

    join_all(clients[1..].iter().map(async |client| client.refresh().await.unwrap())).await;
    assert!(clients[0].refresh().await.unwrap());
    let (cost, once) = (bytes_down(&site.seen()), manifest_bytes + NEW_BYTES as u64);
    assert!((once..once * 3 / 2).contains(&cost), "{cost} bytes");
    site.fetch(&clients[0], "new").await;
}

#[tokio::test(start_paused = true)]
async fn reads_go_on_while_an_update_crosses_a_slow_link() {
    let (site, _) = with_large_manifest();
    let clients = site.coordinate(USERS, WINDOW, Some(Steady::new(300_000))).await;
    let gateways = join_all(clients.into_iter().map(Gateway::start)).await;
    DATABASES.iter().for_each(|address| site.network.set_rates(address, [Some(80_000), None]));
    site.update("new", b"7 bytes", KEEP_OLD);

    let read = async |gateway: &Gateway| {
        for name in (0..16).map(|index| format!("small-{index}")) {
            let started = Instant::now();
            assert!(gateway.get(&name).await == (200, site.file(&name)), "{name}");
            assert!(started.elapsed() < Duration::from_secs(6), "{:?}", started.elapsed());
            sleep(2 * WINDOW).await;
        }
        assert_eq!(gateway.get("new").await, (200, b"7 bytes".to_vec()));
    };
    join_all(gateways.iter().map(read)).await;
}

#[tokio::test(start_paused = true)]
async fn a_download_outlasts_updates_of_other_files_and_never_mixes_two_versions_of_its_own() {
    for (is_direct, keep_old) in
        [(true, Duration::ZERO), (false, Duration::ZERO), (false, KEEP_OLD)]
    {
        let site = Site::start();
        let steady = Steady::new(500_000);
        let client = match is_direct {
            true => site.direct().steady(steady).connect().await.unwrap(),
            false => site.coordinate(2, WINDOW, Some(steady)).await.remove(0),
        };
        let gateway = Gateway::start(client).await;
        let updates = async {
            for name in ["new", "small-3"] {
                sleep(8 * WINDOW).await;
                site.update(name, &noise("update", PIECE), keep_old);
            }
            Instant::now()
        };
        let (whole, updated) = tokio::join!(gateway.get("large-0"), updates);
        assert!(whole == (200, site.file("large-0")), "{is_direct} {keep_old:?}");
        assert!(updated < Instant::now());

        let old = site.file("large-1");
        // A request that has had no byte yet would start again, in the new library.
        let mut begun = gateway.send("large-1").await;
        begun.read_u8().await.unwrap();
        site.update("large-1", &noise("other", LARGE_BYTES), keep_old);
        let (status, body) = reply(begun).await;
        let outcome = (status, body.len() < old.len(), old.starts_with(&body));
        assert_eq!(outcome, (200, true, true), "{is_direct} {keep_old:?}: {} bytes", body.len());
        let mut again = gateway.send("large-1").await;
        let mut start = vec![0; 2 * PIECE];
        again.read_exact(&mut start).await.unwrap();
        let new = site.file("large-1");
        assert!(start.windows(PIECE).any(|bytes| *bytes == new[..PIECE]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_user_with_no_timer_catches_up_for_a_download_that_has_begun_and_for_no_other() {
    let site = Site::start();
    let clients = site.coordinate(2, WINDOW, Some(Steady::new(500_000))).await;
    let update = async {
        sleep(4 * WINDOW).await;
        site.update("new", b"new", KEEP_OLD);
    };
    let (time, ()) = tokio::join!(site.fetch(&clients[0], "large-0"), update);
    assert!(time > TIMEOUT / 2);
    assert_eq!(clients[1].get_bytes("large-0").await.unwrap_err().kind(), ErrorKind::Stale);
}
