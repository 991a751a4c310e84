//! `--queries keys`, through the real binary.

use std::collections::HashSet;

use crate::gateway::http::Gateway;
use crate::shards::front;
use crate::support::proxy::Proxy;
use crate::support::spy::{Fault, Spy};
use crate::support::{Lab, dbs, noise, until};
use crate::views::view::View;

const KEYS: &str = "--queries keys";
/// So many that keys are shorter than bits, also in a few lanes.
const MESSAGES: usize = 4096;

/// `small` is one piece, `large` is five, and `rest` fills the library.
fn library(message_bytes: usize) -> Lab {
    let lab = Lab::new();
    for (name, pieces) in [("small", 1), ("large", 5), ("rest", MESSAGES - 6)] {
        lab.write(&format!("lib/{name}"), &noise(name, pieces * message_bytes));
    }
    lab.run(&format!("pack lib -o lib.pack --message-size {message_bytes}")).ok();
    lab
}

/// Whether the queries since the last call had keys. All must be alike in that.
#[track_caller]
fn had_keys(spy: &Spy) -> bool {
    let calls = spy.take().answers;
    let queries = calls.iter().flat_map(|call| call.query.iter().chain(&call.next));
    let kinds = Vec::from_iter(queries.map(|query| !query.keys.is_empty()));
    assert!(!kinds.is_empty() && kinds.iter().all(|kind| *kind == kinds[0]), "{kinds:?}");
    kinds[0]
}

#[test]
fn keys_serve_a_lone_reader_coded_caches_and_a_coordinator_from_shards_and_only_if_asked_for() {
    let lab = Lab::sample(1024, 1200);
    let shards = [1, 2, 3].map(|number| lab.server(&format!("serve lib.pack --shard {number}/3")));
    let (front, whole) = (front(&lab, &shards, ""), lab.server("serve lib.pack"));
    let spy = Spy::on(&front);
    let databases = format!("--db {spy} --db {whole}");
    lab.prefetch(&databases, 4, "--memory 40% --scheme compact");

    for (flag, is_keyed) in [(KEYS, true), ("--queries bits", false), ("", false)] {
        lab.run(&format!("get file-1024.bin {databases} {flag} -o lone --force")).ok();
        lab.assert_is("lone", "file-1024.bin");
        assert_eq!(had_keys(&spy), is_keyed);
    }

    let wants = "c1=file-1.bin c2=file-129.bin c2=file-700.bin c4=file-1.bin";
    lab.run(&format!("round {databases} {KEYS} --want {wants} --out out")).ok();
    for (user, name) in
        [(1, "file-1.bin"), (2, "file-129.bin"), (2, "file-700.bin"), (4, "file-1.bin")]
    {
        lab.assert_is(&format!("out/user-{user}/{name}"), name);
    }
    assert!(had_keys(&spy));

    let site = format!("--users 4 --memory 40% --window 0 {KEYS}");
    let coordinator = lab.server(&format!("coordinate {databases} {site}"));
    lab.run(&format!("get file-5.bin --coordinator {coordinator} --cache c3")).ok();
    lab.assert_is("file-5.bin", "file-5.bin");
    assert!(had_keys(&spy));
}

#[cfg(target_os = "linux")]
#[test]
fn a_round_with_keys_is_broadcast() {
    let site =
        crate::broadcast::Site::new(Lab::sample(1024, 28 * 256), &format!("--window 1h {KEYS}"));
    site.lab.prefetch(&dbs(&site.databases), 8, "--memory 25% --scheme compact");
    let reports = site.all("get file-{}.bin");
    assert!(reports.iter().all(|report| report["broadcast"].is_object()), "{reports:?}");
    for name in (1..=8).map(|user| format!("file-{user}.bin")) {
        site.lab.assert_is(&name, &name);
    }
}

#[test]
fn keys_that_cannot_serve_are_refused_with_the_reason_before_any_query() {
    let lab = Lab::sample(64, 1200);
    let servers = lab.databases::<3>();
    let spies = servers.each_ref().map(Spy::on);
    let (two, three) = (dbs(&spies[..2]), dbs(&spies));
    let refuses = |databases: &str, settings: &str, status: i32, words: &[&str]| {
        lab.prefetch(databases, 2, &format!("--memory 50% {settings} --force"));
        for command in [
            "get file-1.bin --cache c1".to_owned(),
            "round --want c1=file-1.bin --out out".to_owned(),
            "gateway --cache c1 --on-demand --listen 127.0.0.1:0".to_owned(),
            format!("coordinate --users 2 --memory 50% {settings} --listen 127.0.0.1:0"),
        ] {
            let outcome = lab.run(&format!("{command} {databases} {KEYS}"));
            assert_eq!(outcome.status.code(), Some(status), "{command}: {}", outcome.stderr);
            outcome.fails(status, words);
        }
    };
    refuses(&three, "--scheme compact", 2, &["exactly 2 databases", "--queries bits"]);
    refuses(&three, "--collude 2", 2, &["exactly 2 databases", "--queries bits"]);
    refuses(&two, "--scheme threshold", 2, &["the threshold code", "--scheme compact"]);
    refuses(&two, "--scheme aligned", 2, &["the aligned code", "--scheme compact"]);
    refuses(&two, "--scheme sealed", 2, &["sealed", "--queries bits"]);
    spies[1].state().revision = Some(2);
    refuses(&two, "--scheme compact", 1, &[&spies[1].to_string(), "too old for --queries keys"]);
    assert!(spies.iter().all(|spy| spy.state().answers.is_empty()));

    let coordinator = lab.server(&format!("coordinate {two} --users 2 --memory 50%"));
    lab.run(&format!("get file-1.bin --coordinator {coordinator} --cache c1 {KEYS}"))
        .fails(2, &["--queries"]);
}

#[test]
fn steady_rounds_with_keys_look_the_same_idle_busy_and_spoiled() {
    let lab = library(1024);
    let databases = lab.databases::<2>();
    let spies = databases.each_ref().map(Spy::on);
    let flags = format!("{} --steady 500kbit --window 100ms --timeout 60s {KEYS}", dbs(&spies));
    let gateway = Gateway::start(&lab, &flags);
    let await_rounds = || {
        let enough = spies[0].state().answers.len() + 4;
        until("rounds", || (spies[0].state().answers.len() >= enough).then_some(()));
    };
    await_rounds();
    gateway.get("/large").assert_is(200, &lab.read("lib/large"));
    spies[0].state().spoiled_class = Some(0);
    await_rounds();
    assert_eq!(gateway.get("/small").status, 502);
    spies[0].state().spoiled_class = None;
    spies[0].state().fault = Some((0, Fault::End));
    await_rounds();
    spies[0].state().fault = None;
    gateway.get("/small").assert_is(200, &lab.read("lib/small"));

    for spy in &spies {
        let view = View::of(&spy.state());
        let (answers, relations) = (view.answers, view.relations);
        assert!(answers.iter().all(|call| *call == answers[0]) && relations.is_empty());
        let calls = spy.state().calls.clone();
        let of_rounds = calls.iter().filter(|call| call.starts_with("Answer"));
        assert_eq!(HashSet::<&String>::from_iter(of_rounds).len(), 1);
        assert!(had_keys(spy));
    }
}

#[test]
fn steady_servers_warn_of_a_heavy_upload_and_of_a_window_that_grew_and_name_the_cure() {
    let lab = library(1024);
    let servers = lab.databases::<2>();
    for server in ["gateway", "coordinate --users 1 --memory 0"] {
        let warnings = |flags: &str| {
            let spy = Spy::on(&servers[0]);
            let databases = format!("--db {spy} --db {}", servers[1]);
            let process = lab.spawn(&format!("{server} {databases} --listen 127.0.0.1:0 {flags}"));
            until("a round", || (!spy.state().answers.is_empty()).then_some(()));
            process.log()
        };
        assert!(warnings("--steady 100kbit").contains("as they download; use --queries keys"));
        assert!(!warnings(&format!("--steady 100kbit {KEYS}")).contains("steady rounds upload"));
        assert!(warnings("--steady 100kbit --window 50ms").contains("raise --steady"));
    }
}

#[test]
fn with_keys_a_lone_readers_steady_upload_is_under_a_twentieth_of_its_download() {
    const COUNTED_BYTES: u64 = 1 << 20;
    let lab = library(8192);
    lab.run("certs --out tls 127.0.0.1").ok();
    let serve = "serve lib.pack --tls-cert tls/127.0.0.1.pem --tls-key tls/127.0.0.1.key";
    let databases = [(); 2].map(|()| lab.server(serve));
    let links = databases.each_ref().map(Proxy::to);
    let flags = format!("{} --ca tls/ca.pem --steady 2Mbit --timeout 60s {KEYS}", dbs(&links));
    let gateway = Gateway::start(&lab, &flags);
    gateway.get("/large").assert_is(200, &lab.read("lib/large"));

    let bytes = || [0, 1].map(|way| links.iter().map(|link| link.bytes()[way]).sum::<u64>());
    let before = bytes();
    until("many rounds", || (bytes()[0] >= before[0] + COUNTED_BYTES).then_some(()));
    let after = bytes();
    let (down, up) = (after[0] - before[0], after[1] - before[1]);
    println!("{up} bytes up and {down} down");
    assert!(20 * up < down, "{up} bytes up and {down} down");
    assert!(!gateway.process.log().contains("steady rounds upload"));
}
