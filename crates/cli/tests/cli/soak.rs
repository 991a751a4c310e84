//! Concurrent rounds among seeded cuts, restarts, updates and departing users.
#![cfg(target_os = "linux")]

use std::net::UdpSocket;
use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::sealed;
use crate::support::proxy::Proxy;
use crate::support::{Lab, Server, dbs, noise, until};

#[test]
fn short() {
    soak(20);
}

#[test]
#[ignore = "takes minutes"]
fn long() {
    soak(1000);
}

const FILES: [(&str, usize); 4] = [("a", 3_000_000), ("b", 2_999_999), ("c", 1_000_000), ("d", 10)];
const SERVE: &str = "serve lib.pack --keep-old 1s";
/// The library changes, and the tickets are topped up, once in so many steps.
const PERIOD: u32 = 10;

/// Each step runs, all at once, a round that the coordinator broadcasts, a direct one and two sealed ones.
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
    let open_files = |server: &Server| {
        std::fs::read_dir(format!("/proc/{}/fd", server.process.child.id())).unwrap().count()
    };
    let idle_files = [&steady, &site].map(open_files);

    let mut rng = StdRng::seed_from_u64(1);
    let (mut checked, mut restarts, mut departures, mut memory) = (0, 0, 0, Vec::new());
    for step in 0..steps {
        if step % PERIOD == 0 {
            update(&lab, [&restarted, &steady], step);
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
        for lab in [&lab, &sealed.lab] {
            let _ = std::fs::remove_dir_all(lab.path("out"));
        }
        memory.push([&steady, &site].map(|server| server.process.anonymous_bytes().unwrap() >> 10));
    }

    until("open files to close", || ([&steady, &site].map(open_files) == idle_files).then_some(()));
    // The allocator keeps freed memory for a while, so each half is judged by its peak.
    let peak = |half: &[[u64; 2]]| [0, 1].map(|i| half.iter().map(|pair| pair[i]).max().unwrap());
    let (early, late) = (peak(&memory[..memory.len() / 2]), peak(&memory[memory.len() / 2..]));
    let (tickets, datagrams) =
        (sealed.assert_no_ticket_was_reused(), site.metric("broadcast_datagrams_total"));
    println!(
        "{steps} steps, {} coordinated rounds, {checked} files checked, {restarts} restarts, {departures} departures\n\
         {} updates, {tickets} tickets, {datagrams} datagrams\n\
         peak anonymous KiB of a database and the coordinator: {early:?}, then {late:?}; open files {idle_files:?}",
        site.metric("rounds_total"),
        steps.div_ceil(PERIOD),
    );
    assert!(tickets >= steps as usize && datagrams > 0);
    assert!((0..2).all(|i| late[i] <= early[i] + (24 << 10)));
}

/// Changes a file, and waits until `databases` serve that.
fn update(lab: &Lab, databases: [&Server; 2], step: u32) {
    let (name, size) = FILES[(step / PERIOD) as usize % FILES.len()];
    lab.write(&format!("lib/{name}"), &noise(&step.to_string(), size));
    let summary = lab.run("pack lib -o lib.pack --from lib.pack --json").json();
    for database in databases {
        database.process.signal("HUP");
        let held = || lab.run(&format!("list --db {database} --json")).json();
        until("the new library", || (held()["library_id"] == summary["library_id"]).then_some(()));
    }
}
