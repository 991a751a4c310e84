//! A coordinator's queue, on demand.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use crate::network::total;
use crate::site::Site;

const WINDOW: Duration = Duration::from_secs(60);

/// Each round has its own connection.
fn rounds(site: &Site) -> u32 {
    total(&site.seen()[0], |moment| moment.opened)
}

#[tokio::test(start_paused = true)]
async fn a_round_waits_for_its_window_unless_all_have_asked() {
    let site = Site::start();
    let clients = site.coordinate(3, WINDOW, None).await;
    site.seen();
    let late = async {
        sleep(WINDOW / 2).await;
        site.fetch(&clients[2], "small-2").await
    };
    assert_eq!(tokio::join!(site.fetch(&clients[0], "small-0"), late), (WINDOW, WINDOW / 2));
    assert_eq!(rounds(&site), 1);

    let names = ["small-1", "large-0", "text"];
    let times =
        join_all(clients.iter().zip(names).map(|(client, name)| site.fetch(client, name))).await;
    assert_eq!((times, rounds(&site)), (vec![Duration::ZERO; 3], 1));
}

#[tokio::test(start_paused = true)]
async fn one_clients_calls_share_a_round_and_another_client_of_that_user_takes_the_next() {
    let site = Site::start();
    let client = site.coordinate(2, WINDOW, None).await.remove(0);
    let other = site.user(1).connect().await.unwrap();
    site.seen();
    let second = async {
        sleep(Duration::from_secs(1)).await;
        site.fetch(&other, "small-2").await + Duration::from_secs(1)
    };
    let times =
        tokio::join!(site.fetch(&client, "small-0"), site.fetch(&client, "small-1"), second);
    assert_eq!((times, rounds(&site)), ((WINDOW, WINDOW, 2 * WINDOW), 2));
}
