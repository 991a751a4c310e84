//! A client or a gateway goes on after its cache or its library has changed beneath it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use mupir_client::{Client, ErrorKind, Steady};
use tokio::time::sleep;

use crate::gateway::Gateway;
use crate::network::total;
use crate::site::{COORDINATOR, PIECE, Site};

async fn steady_user(site: &Site) -> (Client, File) {
    let steady = Some(Steady::new(2_000_000));
    let client = site.coordinate(4, Steady::USUAL_WINDOW, steady).await.remove(0);
    (client, File::options().write(true).open(site.cache_path(1)).unwrap())
}

#[tokio::test(start_paused = true)]
async fn a_refresh_takes_up_a_cache_that_another_program_has_mended() {
    let site = Site::start();
    let (client, cache) = steady_user(&site).await;
    let length = cache.metadata().unwrap().len();
    cache.write_all_at(&vec![0; length as usize / 2], length / 8).unwrap();
    assert_eq!(
        client.get_bytes("large-0").await.map(drop).unwrap_err().kind(),
        ErrorKind::FailedCheck
    );

    let other = Client::coordinator(COORDINATOR).dialer(site.network.dialer());
    other.connect().await.unwrap().fill(site.cache_path(1), 1, None).await.unwrap();
    site.network.take(COORDINATOR);
    client.refresh().await.unwrap();
    let fetched = total(&site.network.take(COORDINATOR), |moment| moment.bytes_down);
    assert!(fetched < PIECE as u64, "{fetched} bytes");
    site.fetch(&client, "large-0").await;
}

#[tokio::test(start_paused = true)]
async fn a_cache_that_is_cut_short_fails_reads_until_a_refresh_fills_it_again() {
    for percent in [0, 1, 12] {
        let site = Site::start();
        let (client, cache) = steady_user(&site).await;
        let length = cache.metadata().unwrap().len();
        cache.set_len(length * percent / 100).unwrap();
        assert!(client.get_bytes("large-0").await.is_err());

        client.refresh().await.unwrap();
        assert_eq!(fs::metadata(site.cache_path(1)).unwrap().len(), length);
        site.fetch(&client, "large-0").await;
    }
}

#[tokio::test(start_paused = true)]
async fn on_demand_a_request_waits_for_the_next_look_and_no_one_sees_if_its_file_has_gone() {
    let mut seen = Vec::new();
    for (name, status) in [("small-1", 200), ("small-2", 404)] {
        let site = Site::start();
        let gateway = Gateway::start(site.direct().connect().await.unwrap()).await;
        site.edit(|folder| {
            fs::remove_file(folder.join("small-2")).unwrap();
            // It lies in one piece, as `small-1` does.
            fs::write(folder.join("tiny"), "x").unwrap();
        });
        site.publish("new");
        sleep(Duration::from_secs(1)).await;
        site.seen();

        let (found, body) = gateway.get(name).await;
        assert_eq!(found, status, "{:.300}", String::from_utf8_lossy(&body));
        assert!(status != 200 || body == site.file(name));
        seen.push(site.seen());
    }
    assert_eq!(seen[0], seen[1]);
}
