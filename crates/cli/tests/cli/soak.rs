//! Concurrent rounds among seeded cuts, restarts, updates, lies and departing users.
#![cfg(target_os = "linux")]

mod bad_link;
mod crowd;

use std::net::{TcpStream, UdpSocket};
use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::gateway::http::{Gateway, Reply};
use crate::sealed;
use crate::shards::front;
use crate::support::proxy::Proxy;
use crate::support::spy::{Fault, Spy};
use crate::support::{Lab, Server, dbs, noise, until};

#[test]
fn short() {
    soak(20);
}

#[test]
fn short_on_a_bad_link() {
    bad_link::soak(1);
}

#[test]
#[ignore = "takes minutes"]
fn long() {
    soak(1000);
}

#[test]
#[ignore = "takes minutes"]
fn long_on_a_bad_link() {
    bad_link::soak(20);
}

#[test]
#[ignore = "takes minutes"]
fn long_under_a_crowd() {
    crowd::soak(40);
}

const FILES: [(&str, usize); 4] = [("a", 3_000_000), ("b", 2_999_999), ("c", 1_000_000), ("d", 10)];
const SERVE: &str = "serve lib.pack --keep-old 1s";
const PAGES: [(&str, usize); 4] = [("e", 200_000), ("f", 90_001), ("g", 17_000), ("h", 10)];
/// Steady rounds follow an update on a timer.
const KEEP_LONGER: &str = "serve lib.pack --keep-old 1min";
/// The library changes, and the tickets are topped up, once in so many steps.
const PERIOD: u32 = 10;
/// One for each of the coordinator's users, who may have missed different updates.
const COPIES_OF_AN_UPDATE: usize = 3;
const MOST_COPIES: usize = 64;

/// Each step runs, all at once, a round that the coordinator broadcasts, a direct one and two sealed ones,
/// and reads a file of a [`Collection`].
fn soak(steps: u32) {
    let (lab, sealed) = (Lab::with(&FILES), sealed::Site::new(1));
    let [mut restarted, steady] = [(); 2].map(|()| lab.server(SERVE));
    let proxies = [Proxy::to(&restarted), Proxy::to(&steady)];
    let port = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let plan = "--memory 1 --scheme compact";
    let site = lab.server(&format!(
        "coordinate {} --users 3 {plan} --window 200ms --broadcast 127.255.255.255:{port}",
        dbs(&proxies)
    ));
    lab.prefetch(&dbs(&proxies), 3, plan);
    lab.write("c0", &lab.read("c1"));
    let mut collection = Collection::new();
    let idle_files = [&steady, &site].map(open_files);

    let mut rng = StdRng::seed_from_u64(1);
    let (mut checked, mut restarts, mut departures, mut memory) = (0, 0, 0, Vec::new());
    for step in 0..steps {
        if step % PERIOD == 0 {
            update(
                &lab,
                &[&restarted, &steady],
                &[&restarted, &steady],
                FILES[(step / PERIOD) as usize % FILES.len()],
                step,
            );
            collection.update(step);
            sealed.top_up(2 * PERIOD);
        }
        for proxy in proxies.iter().filter(|_| rng.random_bool(0.5)).collect::<Vec<_>>() {
            proxy.cut_after(rng.random_range(0..3_000_000));
        }
        let mut users = Vec::new();
        for user in 0..=3 {
            let (name, output) = (FILES[rng.random_range(0..4)].0, format!("out/{user}"));
            let via = match user {
                0 => dbs(&proxies),
                _ if rng.random_bool(0.2) && user > 1 => continue,
                _ => format!("--coordinator {site}"),
            };
            let line = format!("get {name} {via} --cache c{user} --refresh -o {output}");
            users.push((lab.spawn(&line), &lab, output, name.to_owned()));
        }
        for user in 0..2 {
            let (file, output) = (rng.random_range(1..=sealed::MESSAGES), format!("out/{user}"));
            let get = sealed.lab.spawn(&format!("{} -o {output}", sealed.get(file)));
            users.push((get, &sealed.lab, output, sealed::name(file)));
        }
        let (page, socket) = collection.ask(&mut rng);
        std::thread::sleep(Duration::from_millis(rng.random_range(0..80)));
        if rng.random_bool(0.3) {
            drop(users.swap_remove(rng.random_range(0..users.len())));
            departures += 1;
        }
        if rng.random_bool(0.2) {
            let next = lab.server(SERVE);
            proxies[0].switch(&next);
            drop(std::mem::replace(&mut restarted, next));
            restarts += 1;
        }
        for (process, lab, output, name) in users {
            process.wait().ok();
            lab.assert_is(&output, &name);
            checked += 1;
        }
        Reply::read(socket).assert_is(200, &collection.lab.read(&format!("lib/{page}")));
        checked += 1;
        for lab in [&lab, &sealed.lab] {
            let _ = std::fs::remove_dir_all(lab.path("out"));
        }
        let Collection { front, shards, site: steady_site, gateway, .. } = &collection;
        let watched = [
            &steady.process,
            &site.process,
            &front.process,
            &shards[1].process,
            &steady_site.process,
            &gateway.process,
        ];
        memory.push(watched.map(|process| process.anonymous_bytes().unwrap() >> 10));
    }

    // The coordinator's copy keeps a file for each fetch of changed messages.
    let copied = (COPIES_OF_AN_UPDATE * steps.div_ceil(PERIOD) as usize).min(MOST_COPIES);
    until("open files to close", || {
        (open_files(&steady) <= idle_files[0] && open_files(&site) <= idle_files[1] + copied)
            .then_some(())
    });
    // The allocator keeps freed memory for a while, so each half is judged by its peak.
    let peak = |half: &[[u64; 6]]| {
        [0, 1, 2, 3, 4, 5].map(|i| half.iter().map(|pair| pair[i]).max().unwrap())
    };
    let (early, late) = (peak(&memory[..memory.len() / 2]), peak(&memory[memory.len() / 2..]));
    let (tickets, datagrams) =
        (sealed.assert_no_ticket_was_reused(), site.metric("broadcast_datagrams_total"));
    let lies = collection.site.metric(&format!(
        "database_faults_total{{database=\"{}\",kind=\"lied\"}}",
        collection.liar
    ));
    println!(
        "{steps} steps, {} coordinated rounds, {checked} files checked, {restarts} restarts, {departures} departures\n\
         {} updates, {tickets} tickets, {datagrams} datagrams\n\
         {lies} lies and {} steady rounds\n\
         peak anonymous KiB of a database, the coordinator, a front, a shard, a steady coordinator and a gateway:\n\
         {early:?}, then {late:?}; open files {idle_files:?}",
        site.metric("rounds_total"),
        steps.div_ceil(PERIOD),
        collection.site.metric("rounds_total"),
    );
    assert!(tickets >= steps as usize && datagrams > 0 && lies > 0);
    assert!((0..6).all(|i| late[i] <= early[i] + (24 << 10)));
}

fn open_files(server: &Server) -> usize {
    std::fs::read_dir(format!("/proc/{}/fd", server.process.child.id())).unwrap().count()
}

/// Changes a file, tells `holders`, and waits until `databases` serve that. It gives the new library's id.
fn update(
    lab: &Lab,
    holders: &[&Server],
    databases: &[&Server],
    (name, size): (&str, usize),
    step: u32,
) -> String {
    lab.write(&format!("lib/{name}"), &noise(&step.to_string(), size));
    let summary = lab.run("pack lib -o lib.pack --from lib.pack --json").json();
    holders.iter().for_each(|holder| holder.process.signal("HUP"));
    for database in databases {
        let held = || lab.run(&format!("list --db {database} --json")).json();
        until("the new library", || (held()["library_id"] == summary["library_id"]).then_some(()));
    }
    summary["library_id"].as_str().unwrap().to_owned()
}

/// A library in pieces, read through a gateway and steady rounds. Of its four databases one lies, and one
/// is in shards.
struct Collection {
    lab: Lab,
    shards: [Server; 2],
    /// The front's way to the first shard.
    link: Proxy,
    front: Server,
    others: [Server; 3],
    liar: Spy,
    site: Server,
    gateway: Gateway,
}

impl Collection {
    fn new() -> Self {
        let lab = Lab::with(&PAGES);
        lab.run("pack lib -o lib.pack --message-size 16KiB --compress").ok();
        let shards = [1, 2].map(|number| lab.server(&format!("{KEEP_LONGER} --shard {number}/2")));
        let link = Proxy::to(&shards[0]);
        let front = front(&lab, &[link.to_string(), shards[1].to_string()], "");
        let others = [(); 3].map(|()| lab.server(KEEP_LONGER));
        let liar = Spy::on(&others[0]);
        let databases = format!("--db {front} --db {liar} {}", dbs(&others[1..]));
        let site = lab.server(&format!("coordinate {databases} --users 2 --memory 50% --spare 2 --steady 32Mbit --window 100ms --timeout 60s"));
        until("readiness", || site.http("/readyz").contains("200 OK").then_some(()));
        lab.run(&format!("prefetch --coordinator {site} --user 1 --cache c")).ok();
        let gateway = Gateway::start(&lab, "--cache c --timeout 60s");
        Self { lab, shards, link, front, others, liar, site, gateway }
    }

    fn update(&self, step: u32) {
        let holders = Vec::from_iter(self.shards.iter().chain(&self.others));
        let databases = Vec::from_iter(self.others.iter().chain([&self.front]));
        let id = update(
            &self.lab,
            &holders,
            &databases,
            PAGES[(step / PERIOD) as usize % PAGES.len()],
            step,
        );
        until("the gateway to follow", || {
            self.gateway.get("/?status").text().contains(&id).then_some(())
        });
    }

    /// Sends the gateway a request, with a new lie in force and sometimes a shard restarting.
    fn ask(&mut self, rng: &mut StdRng) -> (&'static str, TcpStream) {
        self.liar.take();
        self.liar.state().fault =
            Some((rng.random_range(0..30_000), [Fault::Flip, Fault::End][rng.random_range(0..2)]));
        let page = PAGES[rng.random_range(0..PAGES.len())].0;
        let socket = self.gateway.send("GET", &format!("/{page}"), &[]);
        if rng.random_bool(0.2) {
            let next = self.lab.server(&format!("{KEEP_LONGER} --shard 1/2"));
            self.link.switch(&next);
            self.shards[0] = next;
        }
        (page, socket)
    }
}
