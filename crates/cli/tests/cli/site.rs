//! Users in separate processes, and their coordinator.

use crate::support::proxy::Proxy;
use crate::support::{Lab, Process, Server, dbs, number};

struct Site {
    lab: Lab,
    databases: [Server; 2],
    coordinator: Server,
}

impl Site {
    /// The paper's example.
    fn new(size: usize, flags: &str) -> Self {
        let lab = Lab::two(size);
        let databases = lab.databases::<2>();
        let coordinator =
            lab.server(&format!("coordinate {} --users 3 --memory 1/3 {flags}", dbs(&databases)));
        for user in 1..=3 {
            lab.run(&format!("prefetch --coordinator {coordinator} --user {user} --cache c{user}"))
                .ok();
        }
        Self { lab, databases, coordinator }
    }

    fn get(&self, user: u32, name: &str, via: &impl ToString) -> Process {
        let via = via.to_string();
        self.lab.spawn(&format!(
            "get {name} --coordinator {via} --cache c{user} -o {user}{name} --force --json"
        ))
    }

    /// As the databases counted it.
    fn sent(&self) -> u64 {
        self.databases.iter().map(|database| database.metric("answer_bytes_total")).sum()
    }
}

#[test]
fn three_users_share_one_download_of_three_halves() {
    let site = Site::new(600_000, "--window 1h");
    let users = [(1, "a"), (2, "b"), (3, "b")]
        .map(|(user, name)| (site.get(user, name, &site.coordinator), user, name));
    for (process, user, name) in users {
        let report = process.wait().json();
        assert_eq!(
            (number(&report, "payload_bytes"), number(&report["local"], "payload_bytes")),
            (9e5, 5e5)
        );
        assert!(
            number(&report, "site_bytes_down") > 5e5 && number(&report, "wire_bytes_down") > 9e5
        );
        site.lab.assert_is(&format!("{user}{name}"), name);
    }
    assert_eq!((site.coordinator.metric("rounds_total"), site.sent()), (1, 900_000));
}

#[test]
fn an_absent_user_changes_nothing_that_the_databases_send() {
    let site = Site::new(600_000, "--window 0");
    // This coordinator waits for two users, so the third of their plan is surely absent.
    let coordinator = site
        .lab
        .server(&format!("coordinate {} --users 2 --memory 1/3 --window 1h", dbs(&site.databases)));
    for process in [1, 2].map(|user| site.get(user, "b", &coordinator)) {
        process.wait().ok();
    }
    site.lab.assert_is("2b", "b");
    assert_eq!((coordinator.metric("rounds_total"), site.sent()), (1, 900_000));
    site.get(3, "a", &site.coordinator).wait().ok();
    assert_eq!(site.sent(), 2 * 900_000);
}

#[test]
fn a_stuck_or_killed_user_holds_up_no_one() {
    // Far more than the sockets and the stream's window can hold.
    const SIZE: usize = 24 << 20;
    let site = Site::new(SIZE, "--window 1h");
    let proxies = [(); 2].map(|()| Proxy::to(&site.coordinator));
    proxies.iter().for_each(|proxy| proxy.hold_after(100_000));
    let slow = site
        .lab
        .spawn(&format!("get a --coordinator {} --cache c1 -o 1a --timeout 1h", proxies[0]));
    let (killed, quick) = (site.get(2, "a", &proxies[1]), site.get(3, "b", &site.coordinator));
    proxies[1].await_hold();
    drop(killed);
    proxies[1].release();
    quick.wait().ok();
    assert_eq!(site.sent(), SIZE as u64 * 3 / 2);
    proxies[0].release();
    slow.wait().ok();
    site.lab.assert_is("1a", "a");
    site.lab.assert_is("3b", "b");
    assert!(!site.lab.path("2a").exists());
}

#[test]
fn second_requests_join_the_next_round_in_any_order_of_arrival() {
    let site = Site::new(6000, "--window 1h");
    let mut requests = 0;
    for (done, order) in (1..).zip([[1, 1, 2, 2, 3, 3], [3, 2, 1, 1, 2, 3], [2, 3, 2, 1, 3, 1]]) {
        let processes = (0..6).map(|i| {
            let name = if order[..i].contains(&order[i]) { "b" } else { "a" };
            let process = site.get(order[i], name, &site.coordinator);
            requests += 1;
            site.coordinator.await_metric("requests_total", requests);
            (process, order[i], name)
        });
        for (process, user, name) in Vec::from_iter(processes) {
            process.wait().ok();
            site.lab.assert_is(&format!("{user}{name}"), name);
        }
        assert_eq!(site.sent(), done * 2 * 9000);
    }
}

#[test]
fn a_request_that_was_given_up_costs_no_second_round() {
    let site = Site::new(6000, "--window 1h");
    let mut processes = Vec::new();
    for (requests, user) in (1..).zip([1, 2, 1, 3]) {
        processes.push(site.get(user, "a", &site.coordinator));
        site.coordinator.await_metric("requests_total", requests);
        if requests == 1 {
            processes.clear();
        }
    }
    processes.into_iter().for_each(|process| drop(process.wait().ok()));
    assert_eq!(site.sent(), 9000);
}

#[test]
fn a_user_is_sent_only_what_it_lacks() {
    let lab = Lab::new();
    lab.run("sample --out lib --messages 200 --message-size 100000").ok();
    let databases = [(); 2].map(|()| lab.server("serve lib"));
    let site =
        lab.server(&format!("coordinate {} --users 41 --memory 50% --window 0", dbs(&databases)));
    for user in [1, 20, 41] {
        lab.run(&format!("prefetch --coordinator {site} --user {user} --cache c")).ok();
        let report =
            lab.run(&format!("get file-{user}.bin --coordinator {site} --cache c --json")).json();
        let sent = number(&report["local"], "payload_bytes");
        assert!((50_000.0..50_500.0).contains(&sent), "{report}");
        lab.assert_is(&format!("file-{user}.bin"), &format!("file-{user}.bin"));
    }
}

#[test]
fn a_cache_for_other_databases_or_a_lost_database_is_reported_to_the_user() {
    let Site { lab, databases, coordinator } = Site::new(6000, "--window 0 --timeout 1s");
    let [third] = lab.databases::<1>();
    let three = format!("{} --db {third}", dbs(&databases));
    lab.run(&format!("prefetch {three} --users 3 --user 1 --memory 1 --cache other")).ok();
    let get = format!("get a --coordinator {coordinator} --cache");
    lab.run(&format!("{get} other"))
        .fails(1, &["for 3 databases, not 2", "mupir prefetch --coordinator"]);
    lab.run(&format!("prefetch --coordinator {coordinator} --user 4 --cache c4"))
        .fails(2, &["1 to 3"]);
    let [_first, second] = databases;
    let lost = second.address.clone();
    drop(second);
    lab.run(&format!("{get} c1")).fails(1, &[&format!("database {lost}"), "unreachable"]);
    lab.assert_no("a");
}
