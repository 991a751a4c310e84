//! How far the times and the rate of steady rounds show what readers do.
//!
//! A database notes when each query arrives, while the readers are idle and while they are busy.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use mupir_client::{Client, Entry};
use tokio::runtime::Runtime;
use tokio::time::timeout;

use crate::pieces::{PYTHON_DOCS, entries, publish};
use crate::support::spy::Spy;
use crate::support::{Lab, Server, until};
use crate::{MIB, figure};

/// Idle and busy phases take turns, so that drift touches both alike.
const PHASES: usize = 12;
const PHASE_TIME: Duration = Duration::from_secs(4);
const GATEWAY: &str = "--steady 8Mbit --window 100ms";

pub(crate) fn all() {
    let (lab, databases) = publish(PYTHON_DOCS, "auto");
    site(
        "30 users of a coordinator",
        &lab,
        &databases,
        30,
        "--memory 25% --asking 3 --steady 8Mbit",
    );
    let (lab, databases) = publish(PYTHON_DOCS, "4KiB");
    site("4 users, on wide rounds", &lab, &databases, 4, "--memory 25% --steady 64Mbit");

    let (lab, databases) = pack("--message-size 16KiB --compress", |lab| {
        lab.write("lib/lines", &b"one line, again\n".repeat(450 * MIB / 16));
        lab.run("sample --out lib/noise --messages 8 --message-size 1MiB").ok();
    });
    gateway(
        "6 readers inflating 450 MiB",
        &lab,
        &databases,
        6,
        "/lines HTTP/1.0\r\nRange: bytes=-5",
    );

    let (lab, databases) = pack("--message-size 4KiB", |lab| {
        (0..40_000).for_each(|file| lab.write(&format!("lib/file-{file}"), &[file as u8; 100]));
    });
    gateway("32 readers listing 40,000 files", &lab, &databases, 32, "/ HTTP/1.0");

    let (lab, databases) = pack("--message-size 256", |lab| {
        lab.run("sample --out lib --messages 16384 --message-size 4KiB").ok();
    });
    site("4 users, on 262,144 messages", &lab, &databases, 4, "--memory 25% --steady 1Mbit");
}

fn pack(flags: &str, write: impl Fn(&Lab)) -> (Lab, [Server; 2]) {
    let lab = Lab::new();
    write(&lab);
    lab.run(&format!("pack lib -o lib.pack {flags}")).ok();
    let databases = lab.databases();
    (lab, databases)
}

/// All `users` of a coordinator read one file after another.
fn site(case: &str, lab: &Lab, databases: &[Server; 2], users: u32, flags: &str) {
    let spy = Spy::on(&databases[0]);
    let coordinator =
        lab.server(&format!("coordinate --db {spy} --db {} --users {users} {flags}", databases[1]));
    // The spy has the shared runtime to itself.
    let runtime = Runtime::new().unwrap();
    let clients = runtime.block_on(crate::pieces::users(lab, &coordinator, users));
    let entries = runtime.block_on(entries(&clients[0]));
    let read = async |phase: usize, user: usize, client: &Client| {
        for Entry { name, .. } in entries.iter().cycle().skip(997 * phase + 311 * user).step_by(13)
        {
            client.get_bytes(name).await.unwrap();
        }
    };
    compare(case, &spy, |phase| {
        let readers = clients.iter().enumerate().map(|(user, client)| read(phase, user, client));
        let _ = runtime.block_on(async { timeout(PHASE_TIME, join_all(readers)).await });
    });
    let log = coordinator.process.log();
    let shape = log.lines().find_map(|line| line.split_once("shape.")).unwrap().1;
    println!("    {shape}, with {} warnings of late rounds", log.matches("left late").count());
}

/// So many `readers` send a gateway one `request` again and again.
fn gateway(case: &str, lab: &Lab, databases: &[Server; 2], readers: usize, request: &str) {
    let spy = Spy::on(&databases[0]);
    let gateway = lab
        .spawn(&format!("gateway --listen 127.0.0.1:0 --db {spy} --db {} {GATEWAY}", databases[1]));
    let address = until("a gateway to listen", || {
        Some(gateway.log().split_once("is at http://")?.1.split_once('/')?.0.to_owned())
    });
    let read = || {
        let started = Instant::now();
        let mut reply = Vec::new();
        while started.elapsed() < PHASE_TIME {
            let mut socket = TcpStream::connect(&address).unwrap();
            write!(socket, "GET {request}\r\nHost: {address}\r\n\r\n").unwrap();
            reply.clear();
            socket.read_to_end(&mut reply).unwrap();
            assert!(reply.starts_with(b"HTTP/1.0 20"));
        }
    };
    compare(case, &spy, |_| {
        thread::scope(|scope| (0..readers).for_each(|_| drop(scope.spawn(read))))
    });
    println!("    with {} warnings of late rounds", gateway.log().matches("left late").count());
}

/// `read` keeps the readers busy for the phase that it is given.
fn compare(case: &str, spy: &Spy, read: impl Fn(usize)) {
    let mut phases: [Vec<Vec<Instant>>; 2] = Default::default();
    for phase in 0..PHASES {
        let is_busy = phase % 2 == 1;
        spy.take();
        if is_busy {
            read(phase)
        } else {
            thread::sleep(PHASE_TIME)
        }
        phases[usize::from(is_busy)].push(spy.take().arrivals);
    }

    let [idle_rate, busy_rate] = phases.each_ref().map(|phases| rounds_per_second(phases));
    let detail = format!("{idle_rate:.2} rounds a second when idle");
    figure(&format!("{case}: rate"), busy_rate / idle_rate, detail);

    let clock = Ticks::fit(&phases[0].concat(), 1.0 / idle_rate);
    let [idle, busy] =
        phases.map(|phases| Spread::of(phases.concat().iter().map(|at| clock.lateness(*at))));
    let shift = busy.mean - idle.mean;
    let error = (idle.variance / idle.count + busy.variance / busy.count).sqrt();
    let detail = format!(
        "{:.1} standard errors; {} and {} rounds, whose deviations are {:.2} and {:.2} ms",
        shift / error,
        idle.count,
        busy.count,
        idle.variance.sqrt(),
        busy.variance.sqrt()
    );
    figure(&format!("{case}: ms later"), shift, detail);
}

/// All rounds have one size, so this is also in proportion to the bytes.
fn rounds_per_second(phases: &[Vec<Instant>]) -> f64 {
    let gaps: usize = phases.iter().map(|arrivals| arrivals.len() - 1).sum();
    let time: Duration =
        phases.iter().map(|arrivals| *arrivals.last().unwrap() - arrivals[0]).sum();
    gaps as f64 / time.as_secs_f64()
}

/// The clock, as a database can work it out from idle rounds.
struct Ticks {
    first: Instant,
    period: f64,
}

impl Ticks {
    /// The period is `roughly` so many seconds, and each arrival makes that more exact.
    fn fit(arrivals: &[Instant], roughly: f64) -> Self {
        let mut clock = Self { first: arrivals[0], period: roughly };
        for arrival in &arrivals[arrivals.len() / PHASES..] {
            let seconds = (*arrival - clock.first).as_secs_f64();
            clock.period = seconds / (seconds / clock.period).round();
        }
        clock
    }

    /// In milliseconds.
    fn lateness(&self, arrival: Instant) -> f64 {
        let half = self.period / 2.0;
        1e3 * (((arrival - self.first).as_secs_f64() + half) % self.period - half)
    }
}

struct Spread {
    count: f64,
    mean: f64,
    variance: f64,
}

impl Spread {
    fn of(values: impl Iterator<Item = f64> + Clone) -> Self {
        let count = values.clone().count() as f64;
        let mean = values.clone().sum::<f64>() / count;
        let squares: f64 = values.map(|value| (value - mean).powi(2)).sum();
        Self { count, mean, variance: squares / (count - 1.0) }
    }
}
