//! A steady site behind a link with a rate and a delay, whose gateways are read all the time.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::gateway::http::Gateway;
use crate::support::proxy::{Line, Proxy};
use crate::support::{Lab, Server, dbs, noise, until};
use crate::updates::roll_out;

const LINK_BITS_PER_SECOND: f64 = 4e6;
const ROUND_TRIP: Duration = Duration::from_millis(600);
const STALL: Duration = Duration::from_secs(3);
/// A reader's pause between two reads.
const PAUSE: Duration = Duration::from_millis(200);

/// A coordinator behind the link, and a gateway for each of its users.
struct Site {
    lab: Lab,
    pages: usize,
    databases: [Server; 2],
    line: Arc<Line>,
    links: [Proxy; 2],
    _coordinator: Server,
    gateways: Vec<Gateway>,
    /// How long each read has waited for its last byte.
    waits: Mutex<Vec<Duration>>,
}

/// Stops the readers when it is dropped, even by a panic.
struct Stop<'a>(&'a AtomicBool);

/// In each of `turns` the library is updated, the link stalls, a connection is cut, and all go silent.
pub(super) fn soak(turns: u32) {
    // With so many pages, most reads are of one that the gateway has not kept.
    let site = Site::new(2, 200 * turns as usize, 20_000);
    site.while_read(3, || {
        for turn in 0..turns {
            site.update(turn);
            site.line.stall(STALL);
            site.await_reads();
            site.links[turn as usize % 2].cut_after(0);
            site.await_reads();
            site.links.iter().for_each(Proxy::silence);
            site.await_reads();
        }
    });
    println!("{turns} each of updates, stalls, cuts and silences; {}", site.summary());
}

#[test]
#[ignore = "is a measurement"]
fn six_gateways_are_read_through_an_update_of_20_000_files() {
    let site = Site::new(6, 20_000, 2000);
    site.while_read(1, || {
        site.await_reads();
        site.update(0);
        site.await_reads();
    });
    println!("{}", site.summary());
}

impl Site {
    /// Its `pages` have up to `bytes` each.
    fn new(users: u32, pages: usize, bytes: usize) -> Self {
        let lab = Lab::new();
        for page in 0..pages {
            let name = page_name(page);
            lab.write(&format!("lib/{name}"), &noise(&name, bytes - page * 997 % (bytes / 2)));
        }
        lab.run("pack lib -o lib.pack --message-size 4KiB").ok();
        let databases = lab.databases::<2>();
        lab.prefetch(&dbs(&databases), users, "--memory 25% --scheme compact");

        let line = Line::new(LINK_BITS_PER_SECOND, ROUND_TRIP);
        let links = databases.each_ref().map(|database| Proxy::over(database, Some(line.clone())));
        let site = format!("--users {users} --memory 25% --steady 2Mbit");
        let coordinator = lab.server(&format!("coordinate {} {site}", dbs(&links)));
        until("the site's copy", || coordinator.process.log().contains("copied").then_some(()));
        let start =
            |user| Gateway::start(&lab, &format!("--coordinator {coordinator} --cache c{user}"));
        let gateways = (1..=users).map(start).collect();
        let waits = Mutex::default();
        Self { lab, pages, databases, line, links, _coordinator: coordinator, gateways, waits }
    }

    /// Runs `work` while each gateway has so many `readers`. No read may fail.
    fn while_read(&self, readers: usize, work: impl FnOnce()) {
        let is_over = &AtomicBool::new(false);
        thread::scope(|scope| {
            let _stop = Stop(is_over);
            let places = self.gateways.iter().cycle().take(readers * self.gateways.len());
            for (seed, gateway) in (0..).zip(places) {
                scope.spawn(move || self.read(gateway, seed, is_over));
            }
            work();
        });
    }

    fn read(&self, gateway: &Gateway, seed: u64, is_over: &AtomicBool) {
        let mut rng = StdRng::seed_from_u64(seed);
        while !is_over.load(SeqCst) {
            let name = page_name(rng.random_range(0..self.pages));
            let started = Instant::now();
            let reply = gateway.get(&format!("/{name}"));
            self.waits.lock().unwrap().push(started.elapsed());
            reply.assert_is(200, &self.lab.read(&format!("lib/{name}")));
            thread::sleep(PAUSE);
        }
    }

    /// Waits for more reads to end than can have been on their way.
    fn await_reads(&self) {
        let count = || self.waits.lock().unwrap().len();
        let enough = count() + 6 * self.gateways.len();
        until("more reads", || (count() >= enough).then_some(()));
    }

    /// Publishes seven bytes, and waits until every gateway serves them.
    fn update(&self, turn: u32) {
        let news = format!("{turn:07}");
        self.lab.write("lib/news", news.as_bytes());
        self.lab.run("pack lib -o lib.pack --from lib.pack").ok();
        roll_out(&self.databases);
        for gateway in &self.gateways {
            until("the update", || {
                thread::sleep(PAUSE);
                (gateway.get("/news").body == news.as_bytes()).then_some(())
            });
        }
    }

    fn summary(&self) -> String {
        let mut waits = self.waits.lock().unwrap();
        waits.sort();
        let (median, longest) = (waits[waits.len() / 2], waits[waits.len() - 1]);
        format!(
            "{} reads, with a median wait of {median:.1?} and a longest of {longest:.1?}",
            waits.len()
        )
    }
}

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn page_name(page: usize) -> String {
    format!("documentation/chapter-{:03}/section-{page:05}.html", page / 100)
}
