//! An indexed library with as many names as English Wikipedia, and one with a tenth of them.

mod library;
pub(crate) mod names;
pub(crate) mod packing;

use std::fs;
use std::time::{Duration, Instant};

use mupir_pack::PackFile;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::proxy::{Line, Proxy};
use crate::support::spy::Spy;
use crate::support::{Lab, Process, Server, dbs};
use crate::{MIB, figure, seconds};
use library::{Encyclopedia, NEW_FILE};

#[allow(dead_code)]
#[path = "../../../tests/cli/gateway/http.rs"]
mod http;
use http::Gateway;

const PAGES: u64 = 7_000_000;
const WIDTH: u64 = 8;
/// Each figure in rounds is the median of so many reads.
const READS: usize = 9;
const SITE: &str = "--users 50 --memory 2% --asking 2";

struct Bed {
    lab: Lab,
    encyclopedia: Encyclopedia,
    pages: u64,
    databases: [Server; 2],
    /// Both databases share this machine, and each reads all of the library in each round.
    window: Duration,
    message_bytes: u64,
}

pub(crate) fn whole() {
    run(PAGES, Duration::from_secs(3));
}

pub(crate) fn tenth() {
    run(PAGES / 10, Duration::from_millis(500));
}

fn run(pages: u64, window: Duration) {
    let (lab, encyclopedia) = (Lab::new(), Encyclopedia::new(pages, false));
    let message_bytes = pack(&lab, &encyclopedia, pages);
    let databases = lab.databases();
    let bed = Bed { lab, encyclopedia, pages, databases, window, message_bytes };
    bed.first_page();
    bed.later_pages();
    bed.coordinator();
    memory("a database", &bed.databases[0].process);
    bed.one_new_file();
}

/// It gives the size of the messages.
fn pack(lab: &Lab, encyclopedia: &Encyclopedia, pages: u64) -> u64 {
    let (time, peak) = packing::measure(lab, &format!("{pages} lib.pack"));
    let pack = PackFile::load(&lab.path("lib.pack")).unwrap();
    let (manifest, index) = (pack.manifest(), pack.manifest().index().unwrap());
    let (outline, dictionary) = (index.outline(), index.dictionary().unwrap());
    let detail = format!(
        "{pages} pages of {} stored bytes, {} redirects, {} messages of {} bytes",
        outline.stored_bytes / pages,
        outline.redirects,
        manifest.messages(),
        manifest.message_bytes(),
    );
    figure("the pack, GB", fs::metadata(lab.path("lib.pack")).unwrap().len() as f64 / 1e9, detail);
    let least = seconds(|| packing::only_compress(encyclopedia, &dictionary));
    figure("packing, over only compressing", time / least, format!("{time:.0} s and {least:.0} s"));
    figure("peak anonymous MiB of packing", peak as f64 / MIB as f64, String::new());
    manifest.message_bytes()
}

fn memory(whose: &str, process: &Process) {
    let bytes = process.anonymous_bytes().unwrap();
    figure(&format!("anonymous MiB of {whose}"), bytes as f64 / MIB as f64, String::new());
}

fn bytes_of(proxies: &[Proxy]) -> u64 {
    proxies.iter().flat_map(Proxy::bytes).sum()
}

impl Bed {
    fn steady(&self, bits_per_second: u64) -> String {
        format!("--steady {bits_per_second}bit --window {}ms", self.window.as_millis())
    }

    /// The rate at which rounds have `WIDTH` lanes.
    fn rate(&self) -> u64 {
        (2.2 * (8 * WIDTH * self.message_bytes) as f64 / self.window.as_secs_f64()) as u64
    }

    fn read(&self, gateway: &Gateway, page: u64) {
        let reply = gateway.get(&format!("/{}", self.encyclopedia.name(page)));
        reply.assert_is(200, self.encyclopedia.page(page).as_bytes());
    }

    fn first_page(&self) {
        let line = Line::new(1e6, Duration::from_millis(50));
        let spy = Spy::on(&self.databases[0]);
        let proxies =
            [Proxy::over(&spy, Some(line.clone())), Proxy::over(&self.databases[1], Some(line))];
        let started = Instant::now();
        let flags = format!("{} {}", dbs(&proxies), self.steady(self.rate().min(900_000)));
        let gateway = Gateway::start(&self.lab, &flags);
        self.read(&gateway, self.pages / 2);
        let detail =
            format!("{} rounds, {:.0?} in all", spy.state().answers.len(), started.elapsed());
        figure("MB to a first page, at 1 Mbit/s", bytes_of(&proxies) as f64 / 1e6, detail);
    }

    fn later_pages(&self) {
        let spy = Spy::on(&self.databases[0]);
        let flags = format!("--db {spy} --db {} {}", self.databases[1], self.steady(self.rate()));
        let gateway = Gateway::start(&self.lab, &flags);
        let mut rng = StdRng::seed_from_u64(1);
        // It counts all rounds that leave while a reader waits, and not only those that carry the read.
        let mut rounds = |case: &str, prepare: &dyn Fn(u64), read: &dyn Fn(u64)| {
            let mut counts = [(); READS].map(|()| {
                let page = rng.random_range(0..self.pages);
                prepare(page);
                std::thread::sleep(self.window.mul_f64(rng.random()));
                let before = spy.state().answers.len();
                read(page);
                spy.state().answers.len() - before
            });
            counts.sort_unstable();
            let width = spy.state().answers[0].query.as_ref().unwrap().lanes.unwrap().width;
            figure(case, counts[READS / 2] as f64, format!("{counts:?} at width {width}"));
        };
        let read = |page| self.read(&gateway, page);
        let look_up =
            |page| drop(gateway.ask("HEAD", &format!("/{}", self.encyclopedia.name(page)), &[]));
        rounds("rounds for a page", &drop, &read);
        rounds("and with its index page in memory", &look_up, &read);
        rounds("rounds for a search", &drop, &|page| {
            let title = self.encyclopedia.title(page);
            gateway.get(&format!("/?search={}", title.replace(' ', "+"))).assert_says(200, &title);
        });
        memory("a gateway", &gateway.process);
    }

    /// It leaves the cache `c1`.
    fn coordinator(&self) {
        let flags = format!("{} {SITE} {}", dbs(&self.databases), self.steady(self.rate()));
        let coordinator = self.lab.server(&format!("coordinate {flags}"));
        self.lab.run(&format!("prefetch --coordinator {coordinator} --user 1 --cache c1")).ok();
        let gateway = Gateway::start(&self.lab, &format!("--coordinator {coordinator} --cache c1"));
        self.read(&gateway, 1);
        memory("a coordinator", &coordinator.process);
        memory("a gateway with a cache", &gateway.process);
    }

    fn one_new_file(&self) {
        let databases = dbs(&self.databases);
        // It holds only what a gateway without a cache holds.
        let lone = "--users 1 --user 1 --memory 0 --for-steady --cache none";
        self.lab.run(&format!("prefetch {databases} {lone}")).ok();

        let (time, peak) =
            packing::measure(&self.lab, &format!("{} new.pack lib.pack", self.pages));
        figure("seconds to pack with one new file", time, format!("{} MiB", peak / MIB as u64));
        fs::rename(self.lab.path("new.pack"), self.lab.path("lib.pack")).unwrap();
        self.databases.iter().for_each(|database| database.process.reload("serving library"));

        for (cache, case) in [("none", "no cache"), ("c1", "a cache")] {
            let proxies = self.databases.each_ref().map(Proxy::to);
            let update = format!("prefetch {} --cache {cache}", dbs(&proxies));
            let time = seconds(|| self.lab.run(&update).ok());
            let megabytes = fs::metadata(self.lab.path(cache)).unwrap().len() / 1_000_000;
            let detail = format!("{time:.2} s for a file of {megabytes} MB");
            figure(
                &format!("kB of that update, with {case}"),
                bytes_of(&proxies) as f64 / 1e3,
                detail,
            );
        }
        let flags = format!("{databases} {} --cache none", self.steady(self.rate()));
        let reply = Gateway::start(&self.lab, &flags).get(&format!("/{NEW_FILE}"));
        reply.assert_is(200, self.encyclopedia.page(self.pages).as_bytes());
    }
}
