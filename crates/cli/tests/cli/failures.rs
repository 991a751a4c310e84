//! With `--json` a failure is JSON too, so that a script can retry an outage and nothing else.

use serde_json::Value;
use tokio::net::TcpSocket;
use tonic::Status;

use crate::support::spy::{Fault, Spy, State};
use crate::support::{Lab, Outcome, Server, dbs};

/// Two databases behind spies, and the cache `c1`.
struct Site {
    lab: Lab,
    databases: [Server; 2],
    spies: [Spy; 2],
}

impl Site {
    fn new() -> Self {
        let lab = Lab::sample(8, 6000);
        let databases = lab.databases::<2>();
        let spies = databases.each_ref().map(Spy::on);
        lab.prefetch(&dbs(&databases), 1, "--memory 25% --scheme compact");
        Self { lab, databases, spies }
    }

    /// Asks by each command and route, while the first database misbehaves.
    fn ask_every_way(&self, timeout: &str, misbehave: impl Fn(&mut State)) -> Vec<Outcome> {
        let direct = format!("{} --timeout {timeout}", dbs(&self.spies));
        self.spies[0].take();
        let coordinator = self.lab.server(&format!("coordinate {direct} --users 1 --memory 25%"));
        misbehave(&mut self.spies[0].state());
        let lines = [
            format!("get file-1.bin {direct} --cache c1"),
            format!("round {direct} --want c1=file-1.bin --out out"),
            format!("get file-1.bin --coordinator {coordinator} --cache c1"),
        ];
        lines.iter().map(|line| self.lab.run(&format!("{line} --json"))).collect()
    }
}

/// The `error` object of a command that ended with `status`, and said so on standard error too.
#[track_caller]
fn error_of(outcome: &Outcome, status: i32) -> Value {
    outcome.fails(status, &[]);
    let report: Value = serde_json::from_slice(&outcome.stdout)
        .unwrap_or_else(|_| panic!("no JSON on standard output for {}", outcome.stderr));
    let error = &report["error"];
    let first_line = error["message"].as_str().unwrap().lines().next().unwrap();
    assert!(outcome.stderr.contains(first_line), "{report} is not {}", outcome.stderr);
    error.clone()
}

#[track_caller]
fn assert_kind(outcome: &Outcome, status: i32, kind: &str) {
    let error = error_of(outcome, status);
    assert_eq!(error["kind"], kind, "{error}");
    assert_eq!(error["retry_safe"], kind == "outage", "{error}");
}

#[test]
fn a_server_that_is_down_busy_or_silent_is_an_outage() {
    let site = Site::new();
    // It has a port, but does not listen.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let down = socket.local_addr().unwrap();
    for line in [
        format!("get file-1.bin --db {down} --db {}", site.databases[1]),
        format!("get file-1.bin --coordinator {down} --cache c1"),
        format!("prefetch --coordinator {down} --cache c1"),
        format!("list --db {down}"),
    ] {
        assert_kind(&site.lab.run(&format!("{line} --timeout 500ms --json")), 1, "outage");
    }

    let misdeeds: [fn(&mut State); 2] = [
        |spy| spy.refusals = vec![Status::resource_exhausted("busy"); 1000],
        |spy| spy.fault = Some((0, Fault::Stall)),
    ];
    for misbehave in misdeeds {
        for outcome in site.ask_every_way("500ms", misbehave) {
            assert_kind(&outcome, 1, "outage");
        }
    }
}

#[test]
fn a_wrong_answer_or_wrong_packets_are_a_failed_check() {
    let site = Site::new();
    for outcome in site.ask_every_way("1min", |spy| spy.fault = Some((0, Fault::Flip))) {
        assert_kind(&outcome, 1, "failed_check");
    }
    let plan = "--users 1 --user 1 --memory 25%";
    let prefetch = format!("prefetch {} {plan} --cache new --json", dbs(&site.spies));
    assert_kind(&site.lab.run(&prefetch), 1, "failed_check");
}

#[test]
fn an_answer_of_the_wrong_length_is_not_safe_to_retry_on_either_route() {
    let site = Site::new();
    for fault in [Fault::End, Fault::Repeat] {
        for outcome in site.ask_every_way("1min", |spy| spy.fault = Some((100, fault))) {
            let error = error_of(&outcome, 1);
            assert_eq!(error["retry_safe"], false, "{error}");
        }
    }
}

#[test]
fn a_database_that_says_no_is_a_refusal() {
    let site = Site::new();
    let refuse = |spy: &mut State| spy.refusals = vec![Status::permission_denied("no"); 100];
    for outcome in site.ask_every_way("1min", refuse) {
        assert_kind(&outcome, 1, "refused");
    }
}

#[test]
fn a_cache_of_a_library_that_is_gone_is_stale() {
    let Site { lab, .. } = Site::new();
    lab.write("lib/added", b"added");
    lab.run("pack lib -o lib.pack").ok();
    let databases = lab.databases::<2>();
    let coordinator = lab.server(&format!("coordinate {} --users 1 --memory 25%", dbs(&databases)));
    for route in [dbs(&databases), format!("--coordinator {coordinator}")] {
        assert_kind(&lab.run(&format!("get file-1.bin {route} --cache c1 --json")), 1, "stale");
    }
}

#[test]
fn each_local_failure_has_its_kind_and_its_usual_status() {
    let Site { lab, databases, .. } = Site::new();
    let direct = dbs(&databases);
    lab.write("taken", b"taken");
    for (line, status, kind) in [
        (format!("get typo {direct} --cache c1"), 1, "not_found"),
        (format!("get file-1.bin {direct} --cache taken"), 1, "cache"),
        (format!("get file-1.bin {direct} --cache c1 -o taken"), 1, "output"),
        (format!("prefetch {direct} --users 2 --user 3 --memory 1 --cache c3"), 2, "usage"),
        (format!("prefetch {direct} --cache missing"), 2, "usage"),
        ("pack missing -o other.pack".to_owned(), 1, "other"),
    ] {
        assert_kind(&lab.run(&format!("{line} --json")), status, kind);
        assert!(lab.run(&line).stdout.is_empty(), "{line}");
    }
}

#[test]
fn a_command_line_that_cannot_be_parsed_is_wrong_usage_in_json_too() {
    assert_kind(&Lab::new().run("get --json"), 2, "usage");
}
