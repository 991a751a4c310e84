//! What steady rounds carry on the wire.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use mupir_client::{Client, Steady};
use tokio::time::sleep;

use crate::figure;
use crate::pieces::USERS;
use crate::support::proxy::{Line, Proxy};
use crate::support::spy::RUNTIME;
use crate::support::{Lab, dbs};

const BITS_PER_SECOND: u64 = 8_000_000;
const SITE: &str = "--memory 25% --asking 3 --steady 8Mbit";
const LARGE: &str = "file-1.bin";
const LARGE_BYTES: usize = 4 << 20;

pub(crate) fn rates() {
    let lab = Lab::new();
    lab.run(&format!("sample --out lib --messages 8 --message-size {LARGE_BYTES}")).ok();
    (0..USERS).for_each(|user| lab.write(&format!("lib/small-{user}"), &[user as u8; 16_000]));
    lab.run("pack lib -o lib.pack --message-size 16KiB").ok();
    let databases = lab.databases::<2>();
    lab.prefetch(&dbs(&databases), USERS, "--memory 25% --asking 3 --scheme compact");

    for round_trip in [0, 600].map(Duration::from_millis) {
        let idle = [(); 2].map(|()| Mutex::new(Instant::now()));
        let line = Arc::new(Line { bytes_per_second: 1e9, round_trip, idle });
        let proxies =
            databases.each_ref().map(|database| Proxy::over(database, Some(line.clone())));
        let coordinator =
            lab.server(&format!("coordinate {} --users {USERS} {SITE}", dbs(&proxies)));
        RUNTIME.block_on(async {
            let connect = |user: u32| {
                Client::coordinator(&coordinator).cache(lab.path(&format!("c{user}"))).connect()
            };
            let clients: Vec<Client> =
                join_all((1..=USERS).map(connect)).await.into_iter().map(Result::unwrap).collect();
            sleep(Duration::from_secs(3)).await;
            let carried = || proxies.iter().map(|proxy| proxy.bytes()[0]).sum::<u64>() as f64;
            let before = carried();
            let seconds = time(&clients[0], LARGE).await;
            let share = 8.0 * (carried() - before) / seconds / BITS_PER_SECOND as f64;
            figure(
                &format!("share of the rate, {round_trip:?} round trip"),
                share,
                format!("over {seconds:.1} s"),
            );

            let plan = clients[0].cache().await.unwrap().plan().clone();
            let planned =
                Steady::new(BITS_PER_SECOND).shape(&plan.clone().into()).unwrap().lone_rate(&plan);
            let rate = LARGE_BYTES as f64 / seconds;
            figure(
                "a lone large file, over the plan's rate",
                rate / planned,
                format!("{:.0} kB/s", rate / 1e3),
            );
            figure(
                "slowest small file among large ones, seconds",
                slowest_small(&clients).await,
                format!("of {USERS}"),
            );
        });
    }
}

/// Each user in turn fetches a small file, while all fetch large ones.
async fn slowest_small(clients: &[Client]) -> f64 {
    let large = join_all(clients.iter().enumerate().map(|(user, client)| async move {
        client.get_bytes(&format!("file-{}.bin", 2 + user % 7)).await.unwrap()
    }));
    let small = async {
        let mut slowest: f64 = 0.0;
        for (user, client) in clients.iter().enumerate() {
            sleep(Duration::from_millis(37 * user as u64 % 250)).await;
            slowest = slowest.max(time(client, &format!("small-{user}")).await);
        }
        slowest
    };
    tokio::select! {
        slowest = small => slowest,
        _ = large => panic!("the large files must outlast the small ones"),
    }
}

async fn time(client: &Client, name: &str) -> f64 {
    let started = Instant::now();
    client.get_bytes(name).await.unwrap();
    started.elapsed().as_secs_f64()
}
