//! Steady rounds on the wire: what they carry, and how far their departures show what users do.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use mupir_client::{Client, Entry, Steady};
use tokio::time::{sleep, timeout};

use crate::figure;
use crate::pieces::{PYTHON_DOCS, USERS, entries, publish, users};
use crate::support::proxy::{Line, Proxy};
use crate::support::spy::{RUNTIME, Spy};
use crate::support::{Lab, dbs};

const BITS_PER_SECOND: u64 = 8_000_000;
const SITE: &str = "--memory 25% --asking 3 --steady 8Mbit";
const LARGE: &str = "file-1.bin";
const LARGE_BYTES: usize = 4 << 20;
/// Idle and busy phases take turns, so that drift touches both alike.
const PHASES: u32 = 24;
const PHASE_TIME: Duration = Duration::from_secs(5);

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

/// A database compares when queries arrive, against the clock, while the site is idle and while all its
/// users read.
pub(crate) fn departures() {
    let (lab, databases) = publish(PYTHON_DOCS, "auto");
    let spy = Spy::on(&databases[0]);
    let coordinator =
        lab.server(&format!("coordinate --db {spy} --db {} --users {USERS} {SITE}", databases[1]));
    let mut arrivals: [Vec<Instant>; 2] = Default::default();
    let period = RUNTIME.block_on(async {
        let clients = users(&lab, &coordinator).await;
        let entries = &entries(&clients[0]).await;
        for phase in 0..PHASES as usize {
            let is_busy = phase % 2 == 1;
            let read = |(user, client): (usize, &Client)| {
                let client = client.clone();
                async move {
                    for Entry { name, .. } in
                        entries.iter().cycle().skip(97 * phase + 31 * user).step_by(13)
                    {
                        client.get_bytes(name).await.unwrap();
                    }
                }
            };
            spy.take();
            let readers = join_all(clients.iter().enumerate().filter(|_| is_busy).map(read));
            let _ = tokio::join!(timeout(PHASE_TIME, readers), sleep(PHASE_TIME));
            arrivals[usize::from(is_busy)].extend(spy.take().arrivals);
        }
        let plan = clients[0].cache().await.unwrap().plan().clone();
        Steady::new(BITS_PER_SECOND).shape(&plan.into()).unwrap().period.as_secs_f64()
    });

    let first = arrivals[0][0];
    let lateness = |arrival: &Instant| {
        1e3 * (((*arrival - first).as_secs_f64() + period / 2.0) % period - period / 2.0)
    };
    let [idle, busy] =
        arrivals.map(|arrivals| Spread::of(&Vec::from_iter(arrivals.iter().map(lateness))));
    let shift = busy.mean - idle.mean;
    let error = (idle.variance / idle.count + busy.variance / busy.count).sqrt();
    let detail = format!(
        "{} and {} rounds, whose standard deviations are {:.2} and {:.2} ms",
        idle.count,
        busy.count,
        idle.variance.sqrt(),
        busy.variance.sqrt()
    );
    figure("busy rounds are later than idle ones by, ms", shift, detail);
    figure("that shift, in standard errors", shift / error, String::new());
}

struct Spread {
    count: f64,
    mean: f64,
    variance: f64,
}

impl Spread {
    fn of(values: &[f64]) -> Self {
        let count = values.len() as f64;
        let mean = values.iter().sum::<f64>() / count;
        Self {
            count,
            mean,
            variance: values.iter().map(|value| (value - mean).powi(2)).sum::<f64>()
                / (count - 1.0),
        }
    }
}
