//! Concurrent rounds among seeded cuts, restarts and departing users.
#![cfg(target_os = "linux")]

use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::proxy::Proxy;
use crate::support::{Lab, Server, dbs, until};

#[test]
fn short() {
    soak(20);
}

#[test]
#[ignore = "takes minutes"]
fn long() {
    soak(1000);
}

/// Each step runs a round through the coordinator and, at the same time, a direct one.
fn soak(steps: u32) {
    let files = [("a", 3_000_000), ("b", 2_999_999), ("c", 1_000_000), ("d", 10)];
    let lab = Lab::with(&files);
    let [mut restarted, steady] = lab.databases::<2>();
    let proxies = [Proxy::to(&restarted), Proxy::to(&steady)];
    let site =
        lab.server(&format!("coordinate {} --users 3 --memory 1 --window 50ms", dbs(&proxies)));
    lab.prefetch(&dbs(&proxies), 3, "--memory 1");
    let open_files = |server: &Server| {
        std::fs::read_dir(format!("/proc/{}/fd", server.process.child.id())).unwrap().count()
    };
    let idle_files = [&steady, &site].map(open_files);

    let mut rng = StdRng::seed_from_u64(1);
    let (mut checked, mut restarts, mut departures, mut memory) = (0, 0, 0, Vec::new());
    for step in 0..steps {
        for proxy in proxies.iter().filter(|_| rng.random_bool(0.5)).collect::<Vec<_>>() {
            proxy.cut_after(rng.random_range(0..3_000_000));
        }
        let mut users = Vec::new();
        for user in 0..=3 {
            let (name, output) = (files[rng.random_range(0..4)].0, format!("out/{user}"));
            let via = match user {
                0 => format!("{} --cache c{}", dbs(&proxies), 1 + step % 3),
                _ if rng.random_bool(0.2) && user > 1 => continue,
                _ => format!("--coordinator {site} --cache c{user}"),
            };
            users.push((lab.spawn(&format!("get {name} {via} -o {output}")), output, name));
        }
        std::thread::sleep(Duration::from_millis(rng.random_range(0..80)));
        if rng.random_bool(0.3) {
            drop(users.swap_remove(rng.random_range(0..users.len())));
            departures += 1;
        }
        if rng.random_bool(0.2) {
            let [next] = lab.databases::<1>();
            proxies[0].switch(&next);
            drop(std::mem::replace(&mut restarted, next));
            restarts += 1;
        }
        for (process, output, name) in users {
            process.wait().ok();
            lab.assert_is(&output, name);
            checked += 1;
        }
        let _ = std::fs::remove_dir_all(lab.path("out"));
        memory.push([&steady, &site].map(|server| server.process.anonymous_bytes().unwrap() >> 10));
    }

    until("open files to close", || ([&steady, &site].map(open_files) == idle_files).then_some(()));
    // The allocator keeps freed memory for a while, so each half is judged by its peak.
    let peak = |half: &[[u64; 2]]| [0, 1].map(|i| half.iter().map(|pair| pair[i]).max().unwrap());
    let (early, late) = (peak(&memory[..memory.len() / 2]), peak(&memory[memory.len() / 2..]));
    println!(
        "{steps} steps, {} coordinated rounds, {checked} files checked, {restarts} restarts, {departures} departures\n\
         peak anonymous KiB of a database and the coordinator: {early:?}, then {late:?}; open files {idle_files:?}",
        site.metric("rounds_total"),
    );
    assert!((0..2).all(|i| late[i] <= early[i] + (24 << 10)));
}
