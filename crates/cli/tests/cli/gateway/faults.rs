//! Wrong answers, outages and updates.

use super::http::{FAST, Gateway, LARGE_BYTES, PACK, Reply, STEADY, large_library, library};
use crate::support::proxy::Proxy;
use crate::support::spy::{Fault, Spy};
use crate::support::{Lab, dbs, noise, until};

const HELD_AFTER_BYTES: u64 = 10_000;

#[test]
fn on_demand_no_query_follows_a_failed_check_even_if_its_reader_has_left() {
    let lab = Lab::with(&[("a", 500_000), ("b", 500_000), ("c", 500_000)]);
    let databases = lab.databases::<2>();
    let spies = databases.each_ref().map(Spy::on);
    let proxy = Proxy::to(&spies[0]);
    let flags = format!("--db {proxy} --db {} --on-demand --timeout 60s", spies[1]);
    let gateway = Gateway::start(&lab, &flags);
    gateway.get("/a").assert_is(200, &lab.read("lib/a"));

    spies[0].state().fault = Some((0, Fault::Flip));
    // A description passes, and the answer is held before its end.
    proxy.hold_after(HELD_AFTER_BYTES);
    let leaving = gateway.send("GET", "/a", &[]);
    proxy.await_hold();
    drop(leaving);
    let waiting = ["/b", "/c"].map(|path| gateway.send("GET", path, &[]));
    gateway.get("/").assert_says(200, "Index of /");
    proxy.release();

    for socket in waiting {
        Reply::read(socket).assert_says(502, "until it is restarted");
    }
    spies[0].state().fault = None;
    gateway.get("/a").assert_says(502, "until it is restarted");
    gateway.get("/?status").assert_says(200, "Halted");
    assert_eq!(spies.each_ref().map(|spy| spy.state().answers.len()), [2, 2]);
}

#[test]
fn under_steady_rounds_a_failed_check_never_looks_whole_and_may_be_retried() {
    let large = noise("large", LARGE_BYTES);
    let lab = large_library(&large);
    let databases = lab.databases::<2>();
    let spy = Spy::on(&databases[0]);
    let gateway = Gateway::start(&lab, &format!("--db {spy} --db {} {FAST}", databases[1]));

    let socket = gateway.send("GET", "/large", &[]);
    socket.peek(&mut [0]).unwrap();
    spy.state().fault = Some((0, Fault::Flip));
    let reply = Reply::read(socket);
    assert!(reply.status == 200 && reply.is_cut() && large.starts_with(&reply.body));

    spy.state().fault = None;
    let rest = format!("Range: bytes={}-", reply.body.len());
    until("the spoiled rounds to end", || {
        let resumed = gateway.ask("GET", "/large", &[&rest]);
        (resumed.status == 206 && resumed.body == large[reply.body.len()..]).then_some(())
    });
}

#[test]
fn a_request_outlasts_an_outage_until_the_timeout() {
    let lab = library(&[("a", &noise("a", 9000)), ("b", &noise("b", 9000))]);
    let [first, second] = lab.databases();
    let proxy = Proxy::to(&first);
    let databases = format!("--db {proxy} --db {second}");
    let patient = Gateway::start(&lab, &format!("{databases} {STEADY}"));
    let hasty = Gateway::start(&lab, &format!("{databases} --steady 1Mbit --timeout 3s"));

    drop(first);
    let waiting = patient.send("GET", "/a", &[]);
    hasty.get("/a").assert_says(503, &proxy.to_string());
    let restarted = lab.server("serve lib.pack");
    proxy.switch(&restarted);
    Reply::read(waiting).assert_is(200, &lab.read("lib/a"));
}

#[test]
fn it_follows_an_update_with_no_error_and_no_mix_of_libraries() {
    let lab = library(&[("page", &noise("old", 9000)), ("other", &noise("other", 50_000))]);
    let databases = lab.databases::<2>();
    let site = format!("coordinate {} --users 2 --memory 50% {STEADY}", dbs(&databases));
    let coordinator = lab.server(&site);
    lab.run(&format!("prefetch --coordinator {coordinator} --user 2 --cache cache")).ok();
    let gateways = [
        Gateway::start(&lab, &format!("--coordinator {coordinator} --cache cache --timeout 60s")),
        Gateway::start(&lab, &format!("{} {STEADY}", dbs(&databases))),
    ];
    let old_tag = gateways[0].ask("HEAD", "/page", &[]).header("etag").to_owned();
    gateways[0].get("/?status").assert_says(200, "coordinator learns");
    gateways[0].get("/?status").assert_says(200, "user 2 of 2, whose cache holds 50.0%");

    lab.write("lib/page", &noise("new", 7000));
    lab.write("lib/added", b"added");
    lab.run(&format!("{PACK} --from lib.pack")).ok();
    databases.iter().for_each(|database| database.process.signal("HUP"));
    for gateway in &gateways {
        until("the new page", || {
            let reply = gateway.get("/page");
            let is_old = reply.status == 200 && reply.header("etag") == old_tag;
            reply.assert_is(200, &if is_old { noise("old", 9000) } else { noise("new", 7000) });
            (!is_old).then_some(())
        });
        until("the new name", || (gateway.get("/added").body == b"added").then_some(()));
        let resumed =
            gateway.ask("GET", "/page", &["Range: bytes=5-", &format!("If-Range: {old_tag}")]);
        resumed.assert_is(200, &lab.read("lib/page"));
    }
}

#[test]
fn a_coordinator_that_stops_being_steady_is_asked_nothing() {
    let lab = library(&[("a", &noise("a", 9000)), ("b", &noise("b", 9000))]);
    let databases = lab.databases::<2>();
    let site = format!("coordinate {} --users 1 --memory 0 --scheme compact", dbs(&databases));
    let steady = lab.server(&format!("{site} {STEADY}"));
    let proxy = Proxy::to(&steady);
    lab.run(&format!("prefetch --coordinator {proxy} --user 1 --cache cache")).ok();
    let gateway =
        Gateway::start(&lab, &format!("--coordinator {proxy} --cache cache --timeout 60s"));
    assert!(gateway.process.log().contains("Rounds are steady"));

    let on_demand = lab.server(&site);
    proxy.switch(&on_demand);
    drop(steady);
    gateway.get("/a").assert_says(502, "no longer steady");
}
