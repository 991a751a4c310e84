//! A site through updates, restarts, slow databases and crowds. The coordinator crate tests their timing,
//! on paused time.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crate::gateway::http::{Gateway, PACK, STEADY, library};
use crate::support::proxy::{Line, Proxy};
use crate::support::{Lab, Server, dbs, noise, number, until};
use crate::updates::roll_out;

const UPDATE: &str = "pack lib -o lib.pack --from lib.pack --json";

fn await_log(server: &Server, words: &str) {
    until(words, || server.process.log().contains(words).then_some(()));
}

/// Refreshes the cache `c` until the coordinator's rounds have moved to the library of `summary`.
fn follow(lab: &Lab, coordinator: &Server, summary: &serde_json::Value) -> String {
    until("the rounds to move", || {
        let refresh = lab.run(&format!("prefetch --coordinator {coordinator} --cache c --json"));
        (refresh.json()["library_id"] == summary["library_id"]).then_some(refresh.stderr)
    })
}

#[test]
fn pack_states_what_an_update_costs_on_the_database_links_of_a_whole_site() {
    let lab = Lab::sample(2000, 600);
    let databases = lab.databases::<2>();
    let links = databases.each_ref().map(Proxy::to);
    let site = "--users 3 --memory 25% --window 0";
    let coordinator = lab.server(&format!("coordinate {} {site}", dbs(&links)));
    lab.prefetch(&dbs(&databases), 3, "--memory 25%");

    lab.write("lib/news", b"7 bytes");
    let said = lab.run("pack lib -o other.pack --from lib.pack");
    assert!((said.ok() + &said.stderr).contains("the new manifest of"));
    let stated = number(&lab.run(UPDATE).json(), "update_bytes");
    roll_out(&databases);
    for user in 1..=3 {
        lab.run(&format!("prefetch --coordinator {coordinator} --cache c{user}")).ok();
    }
    let counted: u64 = links.iter().map(|link| link.bytes()[0]).sum();
    assert!((1.0..1.2).contains(&(counted as f64 / stated)), "{counted} against {stated}");
}

#[test]
fn a_files_tag_outlasts_an_update_of_other_files() {
    let lab = library(&[("kept", &noise("kept", 20_000)), ("changed", &noise("old", 20_000))]);
    let databases = lab.databases::<2>();
    let gateway = Gateway::start(&lab, &format!("{} {STEADY}", dbs(&databases)));
    let tag = |path: &str| gateway.ask("HEAD", path, &[]).header("etag").to_owned();
    let (kept, changed) = (tag("/kept"), tag("/changed"));

    lab.write("lib/changed", &noise("new", 20_000));
    lab.run(&format!("{PACK} --from lib.pack")).ok();
    roll_out(&databases);
    until("the update", || (tag("/changed") != changed).then_some(()));
    assert_eq!(gateway.ask("GET", "/kept", &[&format!("If-None-Match: {kept}")]).status, 304);
    let resumed = gateway.ask("GET", "/kept", &["Range: bytes=5-", &format!("If-Range: {kept}")]);
    resumed.assert_is(206, &lab.read("lib/kept")[5..]);
}

#[test]
fn steady_rounds_do_not_move_back_for_a_database_that_returns_with_the_old_pack() {
    let lab = library(&[("a", &noise("a", 20_000))]);
    lab.write("old.pack", &lab.read("lib.pack"));
    let databases = lab.databases::<3>();
    let link = Proxy::to(&databases[2]);
    let site = format!("--db {link} --users 2 --memory 50% --spare 1 {STEADY}");
    let coordinator = lab.server(&format!("coordinate {} {site}", dbs(&databases[..2])));
    lab.run(&format!("prefetch --coordinator {coordinator} --user 1 --cache c")).ok();
    lab.write("lib/new", b"new");
    let update = lab.run(UPDATE).json();
    roll_out(&databases);
    follow(&lab, &coordinator, &update);

    let behind = lab.server("serve old.pack");
    link.switch(&behind);
    link.cut_after(0);
    await_log(&coordinator, "do not go back");
    let log = coordinator.process.log();
    let warning = log.lines().find(|line| line.contains("do not go back")).unwrap();
    assert!(warning.contains(&link.to_string()), "{warning}");
    // The databases describe themselves a few more times in so many rounds.
    let enough = coordinator.metric("rounds_total") + 30;
    until("more rounds", || (coordinator.metric("rounds_total") >= enough).then_some(()));
    lab.run(&format!("get new --coordinator {coordinator} --cache c --refresh")).ok();
    lab.assert_is("new", "new");
}

#[test]
fn a_restart_keeps_the_plan_that_an_update_carried_and_a_cache_that_has_grown_is_warned_of() {
    const SIZE: usize = 40_000;
    let lab = Lab::sample(200, SIZE);
    let databases = lab.databases::<2>();
    let site = "--users 4 --memory 2MiB --steady 8Mbit --state-dir state";
    let start = || lab.server(&format!("coordinate {} {site}", dbs(&databases)));
    let get = |coordinator: &Server| {
        lab.run(&format!("get new-0 --coordinator {coordinator} --cache c --force"))
    };
    let coordinator = start();
    lab.run(&format!("prefetch --coordinator {coordinator} --user 1 --cache c")).ok();
    for name in (0..30).map(|index| format!("new-{index}")) {
        lab.write(&format!("lib/{name}"), &noise(&name, SIZE));
    }
    let update = lab.run(UPDATE).json();
    roll_out(&databases);
    assert!(follow(&lab, &coordinator, &update).contains("outgrown its --memory"));
    assert!(coordinator.process.log().contains("outgrown --memory"));

    drop(coordinator);
    get(&start()).ok();
    lab.assert_is("new-0", "new-0");

    let [kept] = lab.names("state").try_into().unwrap();
    lab.flip(&format!("state/{kept}"), |length| length / 2);
    let coordinator = start();
    assert!(coordinator.process.log().contains("the kept plan is damaged"));
    get(&coordinator).fails(1, &["another plan"]);
}

#[test]
fn with_a_spare_a_fill_turns_from_a_slow_database_to_the_next() {
    let lab = Lab::sample(40, 200_000);
    let databases = lab.databases::<3>();
    let slow = Proxy::over(&databases[0], Some(Line::new(160e3, Duration::ZERO)));
    let site = format!("--db {slow} {} --spare 1 --users 2 --memory 50%", dbs(&databases[1..]));
    let fill = lab.run(&format!("prefetch {site} --user 1 --cache c"));
    fill.ok();
    assert!(fill.stderr.contains("turning to another database"), "{}", fill.stderr);
    assert!(slow.bytes()[0] < fs::metadata(lab.path("c")).unwrap().len() / 4);
}

#[test]
fn an_outage_counts_as_a_fault_of_the_database_that_is_down_and_of_no_other() {
    let lab = Lab::two(600);
    let [down, up] = lab.databases();
    let site = format!("--db {down} --db {up} --users 1 --memory 0 --steady 1Mbit --timeout 60s");
    let coordinator = lab.server(&format!("coordinate {site}"));
    let [of_down, of_up] = [&down, &up].map(|database| {
        format!("database_faults_total{{database=\"{database}\",kind=\"silent\"}}")
    });
    assert_eq!(coordinator.metric(&of_down), 0);
    drop(down);
    until("faults", || (coordinator.metric(&of_down) > 1).then_some(()));
    assert_eq!(coordinator.metric(&of_up), 0);
}

#[test]
fn at_its_limit_on_connections_a_database_closes_an_idle_one_for_a_client_that_waits() {
    const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
    let lab = Lab::two(600);
    let full = lab.server("serve lib.pack --max-connections 1");
    let other = lab.server("serve lib.pack");
    let mut idle = TcpStream::connect(&full.address).unwrap();
    idle.write_all(PREFACE).unwrap();

    lab.run(&format!("get a --db {full} --db {other} --timeout 60s")).ok();
    lab.assert_is("a", "a");
    assert!(full.process.log().contains("--max-connections"));
    idle.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    idle.read_to_end(&mut Vec::new()).unwrap();
}
