//! The sealed scheme, and the rule that a ticket is used once.

use std::collections::BTreeSet;
use std::fs;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::spy::{Fault, Spy};
use crate::support::{Lab, Server, dbs, number, until};

const SIZE: usize = 20 * 1024;
/// Enough that two tickets' bits differ in many places.
pub(crate) const MESSAGES: u32 = 128;
const PLAN: &str = "--memory 50% --scheme sealed";

/// One database behind a spy, and the cache `c1` of one user.
pub(crate) struct Site {
    pub(crate) lab: Lab,
    spy: Spy,
    database: Server,
}

impl Site {
    pub(crate) fn new(tickets: u32) -> Self {
        let lab = Lab::sample(MESSAGES, SIZE);
        let database = lab.server("serve lib.pack");
        let spy = Spy::on(&database);
        lab.prefetch(&format!("--db {spy}"), 1, &format!("{PLAN} --tickets {tickets}"));
        spy.take();
        Self { lab, spy, database }
    }

    pub(crate) fn top_up(&self, tickets: u32) {
        self.lab.run(&format!("prefetch --db {} --cache c1 --tickets {tickets}", self.spy)).ok();
    }

    pub(crate) fn get(&self, file: u32) -> String {
        format!("get {} --db {} --cache c1 --force --json", name(file), self.spy)
    }

    /// Two requests on one ticket would differ in two bits. It gives how many different ones came.
    pub(crate) fn assert_no_ticket_was_reused(&self) -> usize {
        let seen = BTreeSet::from_iter(self.spy.state().selectors());
        for (a, b) in seen.iter().flat_map(|a| seen.range(..a.clone()).map(move |b| (a, b))) {
            assert!(a.iter().zip(b).map(|(x, y)| (x ^ y).count_ones()).sum::<u32>() > 16);
        }
        seen.len()
    }
}

pub(crate) fn name(file: u32) -> String {
    format!("file-{file}.bin")
}

#[test]
fn one_database_serves_six_users_at_the_load_without_privacy() {
    let line = "measure --messages 12 --message-size 200kB --users 6 --databases 1 --json";
    let point = &Lab::new().run(&format!("{line} {PLAN}")).json()["points"][0];
    assert_eq!(json!([point["load"], point["optimum_without_privacy"]]), json!([0.75, "3/4"]));
}

#[test]
fn with_no_ticket_nothing_is_sent_and_the_named_command_tops_up() {
    let site = Site::new(2);
    for (file, left) in [(7, 1), (8, 0)] {
        assert_eq!(site.lab.run(&site.get(file)).json()["tickets_left"], left);
        site.lab.assert_is(&name(file), &name(file));
    }
    let refusal = site.lab.run(&site.get(9));
    refusal.fails(1, &["too few tickets", "mupir prefetch", "--tickets"]);
    assert_eq!(site.spy.state().answers.len(), 2);
    let text = site.lab.run(refusal.stderr.split("  mupir ").nth(1).unwrap()).ok();
    assert!(text.contains("8 tickets take 80."), "{text}");
    assert_eq!(site.lab.run(&site.get(9)).json()["tickets_left"], 7);
    assert_eq!(site.assert_no_ticket_was_reused(), 3);
}

#[test]
fn gets_at_once_never_share_a_ticket() {
    let site = Site::new(6);
    let gets = Vec::from_iter((1..=10).map(|file| site.lab.spawn(&site.get(file))));
    let served = gets.into_iter().map(|get| get.wait()).filter(|get| get.status.success()).count();
    assert_eq!((served, site.assert_no_ticket_was_reused()), (6, 6));
}

#[test]
fn a_ticket_is_gone_before_its_request_arrives_and_a_kill_brings_none_back() {
    let site = Site::new(42);
    site.spy.state().fault = Some((0, Fault::Stall));
    let stalled = site.lab.spawn(&site.get(1));
    until("the request", || site.spy.state().answers.first().map(drop));
    assert_eq!(site.lab.names("c1.tickets").len(), 41);
    drop(stalled);
    site.spy.state().fault = None;
    for step in 0..40 {
        let get = site.lab.spawn(&site.get(2 + step));
        std::thread::sleep(Duration::from_micros(u64::from(step * step) * 40));
        drop(get);
    }
    let left = number(&site.lab.run(&site.get(99)).json(), "tickets_left");
    assert!(site.assert_no_ticket_was_reused() + left as usize <= 42);
}

#[test]
fn a_retry_sends_the_same_request_and_spends_no_other_ticket() {
    let site = Site::new(3);
    site.spy.state().fault = Some((0, Fault::Fail));
    let get = site.lab.spawn(&site.get(5));
    until("a retry", || site.spy.state().answers.get(1).map(drop));
    site.spy.state().fault = None;
    assert_eq!(get.wait().json()["tickets_left"], 2);
    assert_eq!(site.assert_no_ticket_was_reused(), 1);
}

#[test]
fn tickets_that_come_back_from_a_backup_are_refused() {
    let site = Site::new(1);
    let ticket = site.lab.path("c1.tickets").join(&site.lab.names("c1.tickets")[0]);
    fs::copy(&ticket, site.lab.path("backup")).unwrap();
    site.lab.run(&site.get(1)).ok();
    fs::rename(site.lab.path("backup"), &ticket).unwrap();
    site.lab.run(&site.get(2)).fails(1, &["restored from a backup", "mupir prefetch"]);
    assert_eq!(site.spy.state().answers.len(), 1);
}

#[test]
fn a_pinned_library_is_the_only_one_taken() {
    let site = Site::new(1);
    let id = site.lab.run("pack lib -o lib.pack --json").json()["library_id"].clone();
    let prefetch = |id: &str| {
        let flags = format!("--users 1 --user 1 {PLAN} --cache new --expect-library {id}");
        site.lab.run(&format!("prefetch --db {} {flags}", site.spy))
    };
    prefetch(&"0".repeat(64)).fails(1, &["library", "0000"]);
    prefetch("abc").fails(2, &["64 hexadecimal digits"]);
    site.lab.assert_no("new");
    prefetch(&id.as_str().unwrap().to_uppercase()).ok();
}

#[test]
fn a_pin_lasts_until_the_user_names_the_next_library() {
    let Site { lab, database, .. } = &Site::new(2);
    let pack =
        || lab.run("pack lib -o lib.pack --from lib.pack --json").json()["library_id"].clone();
    let prefetch = |flags: &str| lab.run(&format!("prefetch --db {database} --cache c1 {flags}"));
    let pin = |id: &Value| prefetch(&format!("--expect-library {} --json", id.as_str().unwrap()));
    let pinned = pin(&pack()).json();
    assert_eq!(json!([pinned["payload_bytes"], pinned["tickets_left"]]), json!([0, 2]));
    prefetch("--tickets 3").ok();

    lab.write("lib/new", b"new");
    let (next, before) = (pack(), lab.read("c1"));
    database.process.signal("HUP");
    let held = || lab.run(&format!("list --db {database} --json")).json();
    until("the new library", || (held()["library_id"] == next).then_some(()));
    let get = || lab.run(&format!("get new --db {database} --cache c1 --refresh --force"));
    let refill = format!("--users 1 --user 1 {PLAN}");
    for refusal in [get(), prefetch(""), prefetch("--tickets 9"), prefetch(&refill)] {
        refusal.fails(1, &["pinned", "--expect-library"]);
    }
    assert!(lab.read("c1") == before);
    pin(&next).json();
    get().ok();
    lab.assert_is("new", "new");
}

#[test]
fn a_coordinator_with_another_number_of_databases_costs_no_ticket() {
    let Site { lab, .. } = &Site::new(2);
    let databases = lab.databases::<2>();
    let site = lab.server(&format!("coordinate {} --users 1 --memory 50%", dbs(&databases)));
    let refusal = lab.run(&format!("get {} --coordinator {site} --cache c1", name(1)));
    refusal.fails(1, &["for 1 database, not 2"]);
    assert_eq!(lab.names("c1.tickets").len(), 2);
}

#[test]
#[cfg(target_os = "linux")]
fn a_site_shares_the_pass_and_the_round_by_broadcast() {
    let lab = Lab::sample(MESSAGES, SIZE);
    let database = lab.server("serve lib.pack");
    let port = std::net::UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let coordinator = lab.server(&format!(
        "coordinate --db {database} --users 6 {PLAN} --window 1h --broadcast 127.255.255.255:{port}"
    ));
    let all = |line: &dyn Fn(u32) -> String| {
        let start = |user| {
            lab.spawn(&format!("{} --coordinator {coordinator} --cache c{user} --json", line(user)))
        };
        let users = Vec::from_iter((1..=6).map(start));
        Vec::from_iter(users.into_iter().map(|user| user.wait().json()))
    };
    all(&|user| format!("prefetch --user {user} --tickets 2"));
    assert_eq!(database.metric("wire_sent_bytes_total") / (u64::from(MESSAGES) * SIZE as u64), 1);
    for (user, report) in (1..).zip(all(&|user| format!("get {}", name(user)))) {
        assert_eq!(json!([report["load"], report["tickets_left"]]), json!([0.75, 1]));
        lab.assert_is(&name(user), &name(user));
    }
}

#[test]
fn only_the_sealed_scheme_passes_an_audit_of_the_joint_view() {
    let (lab, line) = (Lab::new(), "audit --messages 3 --users 2 --memory 50% --json");
    let audit = lab.run(&format!("{line} --databases 1 --scheme sealed")).json();
    assert_eq!(
        json!([audit["joint"], audit["method"], audit["private"], audit["control"]["private"]]),
        json!([true, "exact", true, false])
    );
    lab.run(&format!("{line} --databases 2 --joint --draws 100"))
        .fails(1, &["pool their views", "sealed"]);
}
