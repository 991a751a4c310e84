//! Every call to a coordinator is bounded, and one user's call never fails another's.

use std::fs;

use futures_util::stream;
use mupir_wire::internal::REVISION;
use mupir_wire::pb::coordinator_client::CoordinatorClient;
use mupir_wire::pb::{self, round_event::Event, user_event};
use tonic::Status;

use crate::sealed::name;
use crate::support::spy::{RUNTIME, Spy, channel};
use crate::support::{Lab, Process, Server, dbs, until};
use crate::views::together::call;

/// As [`Lab::sample`], but with no wait for the disk after each file.
fn many_files(count: u32, size: usize) -> Lab {
    let names = Vec::from_iter((1..=count).map(name));
    Lab::with(&Vec::from_iter(names.iter().map(|name| (name.as_str(), size))))
}

fn names(count: u32) -> String {
    Vec::from_iter((1..=count).map(name)).join(" ")
}

/// User 1 asks for the first `count` files, and each other user for the file of its own number.
fn wanted(user: u32, count: u32) -> Vec<String> {
    if user == 1 { (1..=count).map(name).collect() } else { vec![name(user)] }
}

/// All `users` get what they [`wanted`], in a direct round.
fn assert_served_directly(lab: &Lab, databases: &str, users: u32, count: u32) {
    let wants =
        |user: u32| wanted(user, count).into_iter().map(move |name| format!("c{user}={name}"));
    let wants = Vec::from_iter((1..=users).flat_map(wants)).join(" ");
    lab.run(&format!("round {databases} --want {wants} --out out")).ok();
    assert_saved(lab, users, count);
}

/// All `users` get what they [`wanted`], from a coordinator that waits for them all.
fn assert_served_together(lab: &Lab, coordinator: &Server, users: u32, count: u32) {
    let get = |user: u32| {
        let names = wanted(user, count).join(" ");
        lab.spawn(&format!(
            "get {names} --coordinator {coordinator} --cache c{user} -o out/user-{user}/"
        ))
    };
    for process in Vec::from_iter((1..=users).rev().map(get)) {
        process.wait().ok();
    }
    assert_saved(lab, users, count);
}

fn assert_saved(lab: &Lab, users: u32, count: u32) {
    for user in 1..=users {
        for name in wanted(user, count) {
            lab.assert_is(&format!("out/user-{user}/{name}"), &name);
        }
    }
    fs::remove_dir_all(lab.path("out")).unwrap();
}

#[test]
fn a_sealed_batch_with_answers_larger_than_the_library_is_split() {
    const PLAN: &str = "--memory 25% --scheme sealed";
    let lab = Lab::sample(16, "28KiB");
    let server = lab.server("serve lib.pack");
    let database = format!("--db {server}");
    lab.prefetch(&database, 8, &format!("{PLAN} --tickets 2"));
    lab.run(&format!("prefetch {database} --cache c1 --tickets 18")).ok();
    let coordinator = lab.server(&format!("coordinate {database} --users 8 {PLAN} --window 1h"));

    // Nine groups at a load of 2 are 18 messages, of a library of 16.
    assert_served_together(&lab, &coordinator, 8, 9);
    assert_served_directly(&lab, &database, 8, 9);
}

#[test]
fn a_batch_with_more_requests_than_a_database_takes_is_split() {
    let lab = Lab::sample(64, 1200);
    let generous = lab.server("serve lib.pack");
    let strict = lab.server("serve lib.pack --max-users 4");
    let spies = [Spy::on(&generous), Spy::on(&strict)];
    lab.prefetch(&dbs(&spies), 4, "--memory 25%");
    let coordinator =
        lab.server(&format!("coordinate {} --users 4 --memory 25% --window 1h", dbs(&spies)));

    assert_served_together(&lab, &coordinator, 4, 2);
    assert_served_directly(&lab, &dbs(&spies), 4, 2);
    let seen = spies[1].take();
    let queries = seen.answers.iter().flat_map(|call| call.query.iter().chain(&call.next));
    let requests = queries.map(|query| query.users + query.requests.iter().sum::<u32>());
    assert_eq!(Vec::from_iter(requests), [4; 4]);
}

#[test]
fn a_call_past_the_limit_on_its_size_is_refused_before_any_ticket_is_spent() {
    // Each request has 8,250 bytes of selectors, so 512 of them are just over 4 MiB.
    const REQUESTS: u32 = 512;
    let lab = many_files(66_000, 8);
    let database = lab.server("serve lib.pack");
    let plan = "--memory 0 --scheme sealed";
    lab.prefetch(&format!("--db {database}"), 1, &format!("{plan} --tickets {REQUESTS}"));
    let coordinator = lab.server(&format!("coordinate --db {database} --users 1 {plan}"));

    let get = format!("get {} --coordinator {coordinator} --cache c1 -o out", names(REQUESTS));
    lab.run(&get).fails(1, &["limit"]);
    assert_eq!(lab.names("c1.tickets").len(), REQUESTS as usize);
    assert_eq!(coordinator.metric("requests_total"), 0);
}

/// A coordinator of two users, and user 1's sealed cache on a plan for many more.
struct LargePlan {
    lab: Lab,
    spy: Spy,
    coordinator: Server,
    _database: Server,
}

impl LargePlan {
    const REQUESTS: u32 = 64;

    fn new(messages: u32, users: u32) -> Self {
        let lab = many_files(messages, 1024);
        let database = lab.server("serve lib.pack");
        let spy = Spy::on(&database);
        let plan = format!("--db {spy} --memory 10% --scheme sealed");
        let tickets = Self::REQUESTS;
        lab.run(&format!(
            "prefetch {plan} --users {users} --user 1 --cache c1 --tickets {tickets}"
        ))
        .ok();
        let coordinator = lab.server(&format!("coordinate {plan} --users 2 --window 100ms"));
        Self { lab, spy, coordinator, _database: database }
    }

    fn start_large_call(&self) -> Process {
        let get = format!("get {} --cache c1 -o out/user-1", names(Self::REQUESTS));
        call(&self.lab, &self.coordinator, &get)
    }
}

#[test]
fn many_requests_on_a_plan_for_many_users_are_served_and_fail_no_other_user() {
    let site = LargePlan::new(256, 128);
    let LargePlan { lab, coordinator, .. } = &site;
    lab.run(&format!("prefetch --coordinator {coordinator} --user 2 --cache c2")).ok();

    let large = site.start_large_call();
    lab.run(&format!("get {} --coordinator {coordinator} --cache c2 -o out/user-2/", name(2))).ok();
    large.wait().ok();
    assert_saved(lab, 2, LargePlan::REQUESTS);
}

#[test]
#[cfg(target_os = "linux")]
fn a_small_call_on_a_plan_for_4096_users_is_drawn_in_little_memory() {
    /// The selectors of the whole call, with its dummies.
    const ALL_SELECTORS: u64 = 128 << 20;
    let site = LargePlan::new(4096, 4096);
    // The answers would take minutes, and a round is drawn before its first query leaves.
    site.spy.state().refusals = vec![Status::permission_denied("no answers today"); 1000];
    let before = peak_memory(&site.coordinator);
    site.start_large_call().wait().fails(1, &["no answers today"]);
    let growth = peak_memory(&site.coordinator) - before;
    assert!(growth < ALL_SELECTORS, "{} MiB", growth >> 20);
}

#[test]
#[cfg(target_os = "linux")]
fn the_spool_keeps_to_its_limit_however_many_requests_a_call_has() {
    const LIMIT: u64 = 8 << 20;
    let lab = Lab::sample(4, "1MiB");
    let databases = lab.databases::<2>();
    fs::create_dir(lab.path("spool")).unwrap();
    let coordinator = lab.server(&format!(
        "coordinate {} --users 2 --memory 0 --window 1s --spool-dir spool --spool-limit {LIMIT}",
        dbs(&databases)
    ));
    lab.run(&format!("prefetch --coordinator {coordinator} --user 2 --cache c2")).ok();

    // The binary never makes more requests than there are messages, but another client may.
    let mut client = CoordinatorClient::new(channel(&coordinator));
    let request = pb::PlanRequest { revision: REVISION, ..Default::default() };
    let site = RUNTIME.block_on(client.get_plan(request)).unwrap().into_inner();
    let want = pb::Want { plan: site.plan, messages: vec![0; 512], ..Default::default() };
    let wants =
        pb::Wants { library_id: site.library_id, classes: vec![want], ..Default::default() };
    let first = pb::UserEvent { event: Some(user_event::Event::Wants(wants)) };
    let mut events = RUNTIME.block_on(client.retrieve(stream::iter([first]))).unwrap().into_inner();
    let other = lab.spawn(&format!("get {} --coordinator {coordinator} --cache c2", name(2)));

    until("the first share", || match RUNTIME.block_on(events.message()).unwrap().unwrap().event {
        Some(Event::Data(_)) => Some(()),
        _ => None,
    });
    let spooled = spooled_bytes(&lab, &coordinator);
    assert!((1..=LIMIT).contains(&spooled), "{} MiB", spooled >> 20);
    other.wait().ok();
    lab.assert_is(&name(2), &name(2));
}

/// The most bytes that it has had resident.
#[cfg(target_os = "linux")]
fn peak_memory(server: &Server) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.process.child.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
}

/// The files of a spool have no names, so they are found among those that its process has open.
#[cfg(target_os = "linux")]
fn spooled_bytes(lab: &Lab, coordinator: &Server) -> u64 {
    let folder = lab.path("spool").canonicalize().unwrap();
    let open = fs::read_dir(format!("/proc/{}/fd", coordinator.process.child.id())).unwrap();
    let links = open.flatten().map(|entry| entry.path());
    let in_spool =
        links.filter(|link| link.read_link().is_ok_and(|file| file.starts_with(&folder)));
    in_spool.filter_map(|link| link.metadata().ok()).map(|file| file.len()).sum()
}
