//! Servers and stored files that fail.

use crate::support::proxy::Proxy;
use crate::support::spy::{Fault, Spy};
use crate::support::{Lab, Server, dbs, number};

const SIZE: usize = 6 << 20;

#[test]
fn a_cut_or_a_restart_resumes_from_the_stripe_reached() {
    let lab = Lab::two(SIZE);
    let [a, b] = lab.databases::<2>();
    // Two segments, so that one cut falls in each.
    lab.prefetch(&format!("--db {a} --db {b}"), 3, "--memory 2/3");
    let proxy = Proxy::to(&b);
    let round = format!("round --db {a} --db {proxy} --want c1=a c2=b --out out --force --json");
    for cut in [2_000_000, 4_000_000] {
        proxy.cut_after(cut);
        let outcome = lab.run(&round);
        assert!(outcome.stderr.contains("trying again"));
        assert!(number(&outcome.json(), "payload_bytes") < 1.125 * SIZE as f64 + 1_500_000.0);
        lab.assert_is("out/user-2/b", "b");
    }

    proxy.hold_after(2_000_000);
    let running = lab.spawn(&round.replace("c2=b", "c2=a"));
    proxy.await_hold();
    drop(b);
    let [restarted] = lab.databases::<1>();
    proxy.switch(&restarted);
    proxy.cut_after(0);
    proxy.release();
    running.wait().ok();
    lab.assert_is("out/user-2/a", "a");
    assert!(restarted.metric("answer_bytes_total") > 0);
}

#[test]
fn a_database_that_stalls_or_stays_down_is_named_or_replaced() {
    let lab = Lab::two(SIZE);
    let [a, b, c] = lab.databases::<3>();
    let spy = Spy::on(&b);
    spy.state().fault = Some((0, Fault::Stall));
    let get = format!("get a --db {a} --timeout 1s -o out");
    lab.run(&format!("{get} --db {spy}")).fails(1, &[&format!("database {spy}"), "timed out"]);
    lab.assert_no("out");
    for down in [spy.to_string(), "127.0.0.1:1".to_owned()] {
        let report = lab.run(&format!("{get} --db {down} --standby {c} --json --force")).json();
        assert_eq!(report["databases"][2]["address"], c.address);
        lab.assert_is("out", "a");
    }
}

#[test]
fn a_user_outwaits_a_database_that_is_silent_behind_its_coordinator() {
    let lab = Lab::two(6000);
    let [a, b, c] = lab.databases::<3>();
    let proxy = Proxy::to(&b);
    let coordinate = format!("coordinate --db {a} --db {proxy} --users 2 --memory 50%");
    let [plain, spared] = [String::new(), format!("--standby {c}")]
        .map(|standby| lab.server(&format!("{coordinate} --timeout 2s {standby}")));
    proxy.hold_after(0);
    let prefetch = |site: &Server, cache: &str| {
        lab.spawn(&format!("prefetch --coordinator {site} --timeout 2s --user 1 --cache {cache}"))
    };
    let [failing, rescued] = [prefetch(&plain, "none"), prefetch(&spared, "c1")];
    failing.wait().fails(1, &[&format!("database {proxy}"), "timed out"]);
    rescued.wait().ok();
    lab.run(&format!("get a --db {a} --db {b} --cache c1")).ok();
    lab.assert_is("a", "a");
}

#[test]
fn a_cut_manifest_or_prefetch_is_fetched_again() {
    let lab = Lab::two(SIZE);
    let [a, b] = lab.databases::<2>();
    for cut in [150, 1_000_000] {
        let proxy = Proxy::to(&a);
        proxy.cut_after(cut);
        lab.prefetch(&format!("--db {proxy} --db {b}"), 1, "--memory 1/2");
        lab.run(&format!("get a --db {a} --db {b} --cache c1 --force")).ok();
        assert!(proxy.bytes()[0] < SIZE as u64 / 2 + 500_000);
    }
}

#[test]
fn a_standby_with_another_library_stops_no_round() {
    let lab = Lab::two(600);
    lab.write("other/a", b"other");
    let (servers, standby) = (lab.databases::<2>(), lab.server("serve other"));
    let outcome = lab.run(&format!("get a {} --standby {standby}", dbs(&servers)));
    assert!(outcome.stderr.contains("a standby is not ready"));
    lab.assert_is("a", "a");
}

#[test]
fn a_database_that_comes_back_as_another_gets_no_query() {
    let lab = Lab::two(SIZE);
    let [a, b] = lab.databases::<2>();
    let (spy, proxy) = (Spy::on(&a), Proxy::to(&b));
    proxy.hold_after(1_000_000);
    let running = lab.spawn(&format!("get a --db {spy} --db {proxy}"));
    proxy.await_hold();
    proxy.switch(&spy);
    proxy.cut_after(0);
    proxy.release();
    running.wait().fails(1, &["same server"]);
    assert_eq!(spy.take().answers.len(), 1);
}

#[test]
fn a_wrong_answer_and_a_damaged_cache_are_told_apart_and_yield_no_file() {
    let lab = Lab::two(60_000);
    let servers = lab.databases::<2>();
    let spies = servers.each_ref().map(Spy::on);
    lab.prefetch(&dbs(&servers), 3, "--memory 1/3");
    let get = format!("get b {} --cache c1 -o out", dbs(&spies));
    for fault in [Fault::Flip, Fault::End, Fault::Repeat] {
        spies[0].state().fault = Some((100, fault));
        lab.run(&get).fails(1, &["wrong answer"]);
        lab.assert_no("out");
        assert_eq!(spies[0].take().answers.len(), 1);
    }

    let good = lab.read("c1");
    let name = good.windows(2).position(|pair| pair == b"ab").unwrap().max(good.len() - 20_034);
    // The header, the wanted file's entry, its message's hash, and its packets.
    for at in [20, 70, name - 35, name - 90, good.len() - 100] {
        lab.write("c1", &good);
        lab.flip("c1", |_| at);
        lab.run(&get).fails(1, &["cache \"c1\"", "damaged"]);
        lab.assert_no("out");
    }
    lab.write("c1", &good[..good.len() - 1]);
    lab.run(&get).fails(1, &["damaged"]);
}

#[test]
fn one_users_damaged_cache_costs_no_other_user_its_file() {
    let lab = Lab::two(60_000);
    let servers = lab.databases::<2>();
    lab.prefetch(&dbs(&servers), 3, "--memory 1/3");
    lab.flip("c1", |length| length - 100);
    lab.run(&format!("round {} --want c1=b c2=a --out out", dbs(&servers)))
        .fails(1, &["\"c1\"", "damaged"]);
    lab.assert_is("out/user-2/a", "a");
    lab.assert_no("out/user-1");
}

#[test]
fn a_database_cannot_poison_a_cache() {
    let lab = Lab::two(60_000);
    let servers = lab.databases::<2>();
    let spies = servers.each_ref().map(Spy::on);
    spies[0].state().fault = Some((100, Fault::Flip));
    lab.run(&format!("prefetch {} --users 2 --user 1 --memory 1 --cache c", dbs(&spies)))
        .fails(1, &["disagree"]);
    lab.assert_no("c");
    lab.assert_no("c.partial");
}

#[test]
fn a_damaged_packed_library_is_refused_at_start() {
    let lab = Lab::two(5000);
    let good = lab.read("lib.pack");
    for at in [8, 20, 45, 60, 3000, 4096, good.len() - 1] {
        lab.write("bad.pack", &good);
        lab.flip("bad.pack", |_| at);
        lab.run("serve bad.pack --listen 127.0.0.1:0").fails(1, &["bad.pack", "damaged"]);
    }
    lab.write("bad.pack", &good[..good.len() - 1]);
    lab.run("serve bad.pack --listen 127.0.0.1:0").fails(1, &["damaged"]);
    lab.run("serve lib/a --listen 127.0.0.1:0").fails(1, &["not a packed library"]);
}

#[test]
fn a_changed_library_is_followed_and_the_printed_command_cures_a_stale_cache() {
    let lab = Lab::two(6000);
    let old = lab.databases::<2>();
    let proxies = old.each_ref().map(Proxy::to);
    let site =
        lab.server(&format!("coordinate {} --users 2 --memory 25% --window 0", dbs(&proxies)));
    lab.prefetch(&dbs(&proxies), 2, "--memory 25%");

    lab.write("lib/new", b"new");
    lab.run("pack lib -o lib.pack").ok();
    let new = lab.databases::<2>();
    proxies.iter().zip(&new).for_each(|(proxy, server)| proxy.switch(server));
    for flags in
        [format!("{} --cache c1", dbs(&proxies)), format!("--coordinator {site} --cache c2")]
    {
        lab.run(&format!("get new {flags}")).fails(1, &["no file named"]);
        let outcome = lab.run(&format!("get a {flags}"));
        outcome.fails(1, &["stale"]);
        lab.run(outcome.stderr.split("  mupir ").nth(1).unwrap()).ok();
        lab.run(&format!("get new {flags} --force")).ok();
        lab.assert_is("new", "new");
    }
}
