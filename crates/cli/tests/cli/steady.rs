//! Steady rounds on the wire. The coordinator crate tests their timing, on paused time.

use std::collections::HashSet;
use std::time::Duration;

use mupir_client::{Client, Steady};

use crate::broadcast::Site;
use crate::pieces::library;
use crate::support::spy::{Spy, State};
use crate::support::{Lab, Process, Server, dbs, number, until};

const USERS: u32 = 4;
const SITE: &str = "--users 4 --memory 25%";

/// Each kind of call, each kind of query, and how many connections were opened.
fn kinds(seen: &State) -> (HashSet<String>, HashSet<String>, usize) {
    let queries = seen
        .without_selectors()
        .into_iter()
        .map(|call| format!("{:?}", prost::Message::encode_to_vec(&call)));
    (
        seen.calls.iter().filter(|call| !call.starts_with("Describe")).cloned().collect(),
        queries.collect(),
        seen.connections,
    )
}

fn get(lab: &Lab, coordinator: &Server, user: u32, name: &str) -> Process {
    lab.spawn(&format!(
        "get {name} --coordinator {coordinator} --cache c{user} -o out-{user}/ --force --refresh"
    ))
}

#[test]
fn rule_7_calls_sizes_and_connections_are_the_same_whatever_users_do_but_not_on_demand() {
    let lab = library();
    let servers = lab.databases::<2>();
    lab.prefetch(&dbs(&servers), USERS, "--memory 25% --scheme compact");
    for pace in ["--steady 8Mbit --window 50ms", "--window 0"] {
        let spies = servers.each_ref().map(Spy::on);
        let coordinator = lab.server(&format!("coordinate {} {SITE} {pace}", dbs(&spies)));
        let is_steady = pace.contains("--steady");
        let record = |gets: &dyn Fn() -> Vec<Process>| {
            spies[0].take();
            gets().into_iter().for_each(|get| drop(get.wait().ok()));
            until("a round", || (!is_steady || !spies[0].state().answers.is_empty()).then_some(()));
            kinds(&spies[0].take())
        };
        record(&Vec::new);
        let idle = record(&Vec::new);
        let small = record(&|| vec![get(&lab, &coordinator, 1, "narrow/1")]);
        let large = record(&|| {
            Vec::from_iter(
                (1..=USERS)
                    .map(|user| get(&lab, &coordinator, user, &format!("widest/{user} text"))),
            )
        });
        lab.assert_is("out-4/widest/4", "widest/4");
        lab.assert_is("out-2/text", "text");
        assert_eq!((idle == small, small == large), (is_steady, is_steady), "{pace}");
    }
}

#[test]
fn rounds_leave_while_every_thread_of_the_callers_runtime_is_busy() {
    let lab = library();
    let servers = lab.databases::<2>();
    let spy = Spy::on(&servers[0]);
    let mut steady = Steady::new(1_000_000);
    steady.window = Duration::from_millis(50);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let databases = [spy.to_string(), servers[1].to_string()];
        let _client = Client::direct(databases).steady(steady).connect().await.unwrap();
        // This blocks the runtime's only thread, for more rounds than may overlap.
        until("many rounds", || (spy.state().answers.len() > 40).then_some(()));
    });
}

#[test]
fn a_coordinator_warns_of_late_rounds_and_its_metrics_show_nothing_of_reads() {
    let site = Site::new(library(), "--steady 2Mbit");
    let coordinator = &site.coordinator;
    until("a round", || (coordinator.metric("rounds_total") > 0).then_some(()));
    coordinator.process.signal("STOP");
    std::thread::sleep(2 * Steady::USUAL_WINDOW);
    coordinator.process.signal("CONT");
    until("a warning", || coordinator.process.log().contains("rounds left late").then_some(()));
    until("its count", || (coordinator.metric("late_rounds_total") > 0).then_some(()));

    let known_to_databases = [
        "rounds",
        "failed_rounds",
        "late_rounds",
        "left_out_rounds",
        "ready",
        "healthy",
        "signature_expiry_timestamp_seconds",
        "payload_bytes",
        "fill_requests",
        "fill_bytes",
        "database_faults",
        "database_wire_received_bytes",
        "database_wire_sent_bytes",
        "certificate_expiry_timestamp_seconds",
    ];
    let page = coordinator.http("/metrics");
    for line in page.lines().filter_map(|line| line.strip_prefix("# TYPE mupir_")) {
        assert!(known_to_databases.contains(&line.split(' ').next().unwrap()), "{line}");
    }
}

#[test]
fn the_site_link_carries_only_what_was_asked_and_nothing_is_rounded_up() {
    let lab = library();
    let servers = lab.databases::<2>();
    let coordinator =
        lab.server(&format!("coordinate {} {SITE} --steady 4Mbit --window 50ms", dbs(&servers)));
    lab.run(&format!("prefetch --coordinator {coordinator} --user 3 --cache c")).ok();
    let report =
        lab.run(&format!("get widest/0 --coordinator {coordinator} --cache c --json")).json();
    assert_eq!(number(&report["local"], "payload_bytes"), 9.0 * 4096.0 * 0.75);
    lab.assert_is("0", "widest/0");
}

#[test]
fn steady_rounds_are_broadcast_when_many_ask() {
    let site = Site::new(library(), "--steady 2Mbit");
    site.lab.prefetch(&dbs(&site.databases), 8, "--memory 25% --scheme compact");
    let reports = site.all("get widest/{} widest/1{} widest/2{} -o out");
    assert!(reports.iter().any(|report| report["broadcast"].is_object()));
    (1..=8).for_each(|user| {
        site.lab.assert_is(&format!("out/widest/2{user}"), &format!("widest/2{user}"))
    });
}

#[test]
fn what_steady_rounds_cannot_serve_is_refused_with_its_remedy() {
    let lab = library();
    let servers = lab.databases::<2>();
    let coordinate = format!("coordinate {} {SITE} --steady 8Mbit", dbs(&servers));
    lab.run(&format!("{coordinate} --scheme sealed --listen 127.0.0.1:0"))
        .fails(2, &["a code with lanes", "--scheme compact"]);
    lab.run(&format!("{coordinate} --window 0 --listen 127.0.0.1:0"))
        .fails(2, &["window of at least"]);
    lab.run("pack lib -o classes.pack --size-classes").ok();
    lab.run(&format!("plan classes.pack {SITE} --databases 2 --steady 8Mbit"))
        .fails(2, &["one size class", "--message-size auto"]);

    let coordinator = lab.server(&coordinate);
    lab.prefetch(&dbs(&servers), 1, "--memory 50%");
    let get = format!("get text --coordinator {coordinator} --cache c1");
    lab.run(&get).fails(1, &["another plan", "mupir prefetch --coordinator"]);
    lab.run(&format!("{get} --refresh")).ok();
    lab.assert_is("text", "text");
}

#[test]
fn plan_shows_what_steady_rounds_cost_and_bring() {
    let plan = "plan --messages 4000 --message-size 16KiB --users 30 --asking 3 --databases 2 --memory 25% --steady 8Mbit";
    let lab = Lab::new();
    let steady = &lab.run(&format!("{plan} --json")).json()["steady"];
    let bits = 8.0 * number(steady, "answer_bytes_per_day") / 86_400.0;
    assert!((0.85..1.0).contains(&(bits / 8e6)), "{steady}");
    assert!(number(steady, "asking_bytes_per_second") < number(steady, "lone_bytes_per_second"));
    let text = lab.run(plan).ok();
    assert!(
        ["one user alone", "3 users at once", "a day", "selectors", "a database"]
            .iter()
            .all(|words| text.contains(words)),
        "{text}"
    );
}
