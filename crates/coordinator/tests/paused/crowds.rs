//! Many readers at one gateway, of which some are slow or idle.

use std::cell::Cell;
use std::fs;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use mupir_client::{Client, Steady};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep};

use crate::gateway::{Gateway, reply};
use crate::network::TIMEOUT;
use crate::site::{LARGE_BYTES, PIECE, Site};

const WINDOW: Duration = Steady::USUAL_WINDOW;
/// As many as a gateway takes at once.
const CONNECTIONS: usize = 512;
/// A steady gateway has followed an update after this long.
const FOLLOWING_TIME: Duration = Duration::from_secs(5);

async fn read_pieces(client: &Client, name: &str, first: usize, count: usize) {
    let file = client.open(name).await.unwrap();
    // Whatever its offset, this many bytes lie in at most `count` pieces.
    let (start, bytes) = (first * PIECE, (count - 1) * PIECE + 1);
    let parts: Vec<_> =
        file.read(start as u64..(start + bytes) as u64).try_collect().await.unwrap();
    assert_eq!(parts.concat().len(), bytes);
}

/// How many of a user's caches are still mapped, though an update has replaced them.
#[cfg(target_os = "linux")]
fn old_caches(site: &Site) -> usize {
    let old = format!("{} (deleted)", site.cache_path(1).display());
    fs::read_to_string("/proc/self/maps").unwrap().matches(&old).count()
}

async fn steady_gateway(site: &Site) -> Gateway {
    Gateway::start(site.coordinate(2, WINDOW, Some(Steady::new(2_000_000))).await.remove(0)).await
}

#[tokio::test(start_paused = true)]
async fn a_longer_read_gets_through_a_crowd_of_short_ones() {
    const CROWD: usize = 32;
    const SHORT_READS: usize = 300;
    for is_direct in [true, false] {
        let site = Site::start();
        let steady = Steady::new(1_000_000);
        let client = match is_direct {
            true => site.direct().steady(steady).connect().await.unwrap(),
            false => site.coordinate(2, WINDOW, Some(steady)).await.remove(0),
        };
        let (client, done) = (&client, &Cell::new(0));
        // No piece is read twice, since it would then need no lane.
        let crowd = stream::iter(0..SHORT_READS).for_each_concurrent(CROWD, |read| async move {
            read_pieces(client, &format!("large-{}", 1 + read / 100), read % 100, 1).await;
            done.set(done.get() + 1);
        });
        let longer = async {
            sleep(WINDOW).await;
            read_pieces(client, "large-0", 0, 6).await;
            done.get()
        };
        let (_, done_before) = tokio::join!(crowd, longer);
        assert!(done_before < SHORT_READS / 3, "{done_before} short reads came first");
    }
}

#[tokio::test(start_paused = true)]
async fn idle_connections_make_way_and_a_busy_one_gets_its_whole_reply() {
    let site = Site::start();
    let gateway = steady_gateway(&site).await;
    let busy = gateway.send("large-0").await;
    for has_asked in [true, false] {
        let mut idle = Vec::new();
        for _ in 1..CONNECTIONS {
            let mut pipe = gateway.connect().await;
            if has_asked {
                pipe.write_all(b"HEAD /text HTTP/1.1\r\nHost: localhost\r\n\r\n").await.unwrap();
                assert!(pipe.read(&mut [0; PIECE]).await.unwrap() > 0);
            }
            idle.push(pipe);
        }
        let started = Instant::now();
        assert_eq!(gateway.get("?status").await.0, 200);
        assert!(started.elapsed() <= Duration::from_secs(1), "{:?}", started.elapsed());
    }
    assert!(reply(busy).await == (200, site.file("large-0")));
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_stalled_listing_keeps_no_old_library_and_goes_on_in_the_new_one() {
    const FILES: usize = 1000;
    let name = |file: usize| format!("{file:04}-{}", "x".repeat(200));
    let site = Site::start();
    site.edit(|folder| (0..FILES).for_each(|file| fs::write(folder.join(name(file)), "").unwrap()));
    site.publish("first");
    let gateway = steady_gateway(&site).await;

    let stalled = gateway.send("").await;
    sleep(WINDOW).await;
    site.publish("second");
    sleep(FOLLOWING_TIME).await;
    assert_eq!(old_caches(&site), 0);

    let page = String::from_utf8(reply(stalled).await.1).unwrap();
    assert!((0..FILES).all(|file| page.matches(&format!("{}</a>", name(file))).count() == 1));
    assert!(page.contains("second</a>") && page.contains("</table>"));
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_stalled_download_stays_until_the_library_is_updated() {
    let site = Site::start();
    let gateway = steady_gateway(&site).await;
    let [kept, cut] =
        join_all(["large-0"; 2].map(|name| gateway.send(name))).await.try_into().unwrap();
    sleep(3 * TIMEOUT).await;
    assert!(reply(kept).await == (200, site.file("large-0")));

    site.publish("new");
    sleep(FOLLOWING_TIME + TIMEOUT).await;
    assert_eq!(old_caches(&site), 0);
    assert!(reply(cut).await.1.len() < LARGE_BYTES);
}
