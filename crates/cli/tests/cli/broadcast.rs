//! Rounds and fills by broadcast. The address reaches several sockets, and never leaves this host.
#![cfg(target_os = "linux")]

use std::net::UdpSocket;

use futures_util::stream;
use mupir_wire::internal::REVISION;
use mupir_wire::pb::coordinator_client::CoordinatorClient;
use mupir_wire::pb::{self, round_event::Event, user_event};
use serde_json::Value;

use crate::support::spy::{RUNTIME, channel};
use crate::support::{Lab, Process, Server, dbs, number};

/// Every array of these tests cuts it evenly.
const SIZE: usize = 28 * 8192;

pub(crate) struct Site {
    pub(crate) lab: Lab,
    pub(crate) databases: [Server; 2],
    pub(crate) coordinator: Server,
}

impl Site {
    /// Eight users with 25% caches, which are not filled yet.
    pub(crate) fn new(lab: Lab, flags: &str) -> Self {
        let port = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        Self::on(port, lab, flags)
    }

    fn on(port: u16, lab: Lab, flags: &str) -> Self {
        let databases = lab.databases::<2>();
        let coordinator = lab.server(&format!(
            "coordinate {} --users 8 --memory 25% --broadcast 127.255.255.255:{port} {flags}",
            dbs(&databases)
        ));
        Self { lab, databases, coordinator }
    }

    fn filled(self) -> Self {
        self.lab.prefetch(&dbs(&self.databases), 8, "--memory 25%");
        self
    }

    /// Each of `users` runs `line` at once, with its number for `{}`.
    pub(crate) fn start(&self, users: impl IntoIterator<Item = u32>, line: &str) -> Vec<Process> {
        let line = format!("{line} --coordinator {} --cache c{{}} --json", self.coordinator);
        users
            .into_iter()
            .map(|user| self.lab.spawn(&line.replace("{}", &user.to_string())))
            .collect()
    }

    pub(crate) fn all(&self, line: &str) -> Vec<Value> {
        reports(self.start(1..=8, line))
    }

    fn assert_files(&self, users: impl IntoIterator<Item = u32>) {
        for name in users.into_iter().map(|user| format!("file-{user}.bin")) {
            self.lab.assert_is(&name, &name);
        }
    }
}

/// Whether a user who was offered a broadcast heard it. Datagrams may come too late on a busy machine, so
/// that is not required: one who did is sent nothing more, and one who did not is served by unicast.
pub(crate) fn has_heard(report: &Value) -> bool {
    let has_heard = number(&report["broadcast"], "fallbacks") == 0.0;
    assert_eq!(report["local"]["payload_bytes"] == 0, has_heard, "{report}");
    has_heard
}

/// [`has_heard`], for each of `reports`.
pub(crate) fn have_heard(reports: &[Value]) -> bool {
    reports.iter().filter(|report| !has_heard(report)).count() == 0
}

fn reports(processes: Vec<Process>) -> Vec<Value> {
    processes.into_iter().map(|process| process.wait().json()).collect()
}

#[test]
fn a_round_crosses_the_site_link_once_and_a_user_may_opt_out() {
    let site = Site::new(Lab::sample(40, SIZE), "--window 1h --broadcast-rate 20Mbit").filled();
    let (listeners, other) =
        (site.start(1..=7, "get file-{}.bin"), site.start([8], "get file-8.bin --no-broadcast"));
    let listeners = reports(listeners);
    let have_heard = have_heard(&listeners);
    for report in listeners {
        let heard = number(&report, "site_bytes_down") / SIZE as f64;
        assert!(((2.0..2.4).contains(&heard) || !have_heard) && report["load"] == 4.0, "{report}");
        assert!(number(&report["broadcast"], "seconds") < number(&report, "seconds"));
    }
    let other = &reports(other)[0];
    assert!(
        other["broadcast"].is_null() && other["local"]["payload_bytes"] == SIZE * 3 / 4,
        "{other}"
    );
    site.assert_files(1..=8);
    let sent = |name: &str| site.coordinator.metric(&format!("broadcast_{name}_total"));
    assert_eq!(sent("fallbacks") == 0, have_heard);
    assert!(
        !have_heard || (sent("bytes") < 3 * SIZE as u64 && sent("datagrams") > sent("repairs"))
    );
}

#[test]
fn a_lone_asker_and_a_lone_filler_get_unicast() {
    let site = Site::new(Lab::sample(40, SIZE), "--window 0");
    for line in ["prefetch --user 3", "get file-3.bin"] {
        let report = &reports(site.start([3], line))[0];
        assert!(report["broadcast"].is_null() && number(&report["local"], "payload_bytes") > 0.0);
    }
    site.assert_files([3]);
    assert_eq!(site.coordinator.metric("broadcast_datagrams_total"), 0);
}

#[test]
fn every_code_several_names_and_the_cap_work_by_broadcast() {
    for (messages, flags, names) in [
        (8, "--scheme aligned", "file-{}.bin"),
        (8, "--scheme broadcast", "file-{}.bin file-1.bin file-2.bin"),
        (9, "--scheme compact", "file-{}.bin file-1.bin file-2.bin"),
        (60, "--skip-absent --asking 5", "file-{}.bin file-60.bin"),
    ] {
        let site = Site::new(Lab::sample(messages, 20_001), &format!("--window 1h {flags}"));
        site.all("prefetch --user {}");
        for (user, report) in (1..).zip(site.all(&format!("get {names} -o {{}}/"))) {
            assert!(report["broadcast"].is_object(), "{flags}: {report}");
            site.lab.assert_is(&format!("{user}/file-{user}.bin"), &format!("file-{user}.bin"));
        }
    }
}

#[test]
fn users_who_fill_at_once_share_one_pass_and_get_the_caches_that_they_would_alone() {
    let site = Site::new(Lab::sample(12, SIZE + 5), "--window 1h").filled();
    let alone = Vec::from_iter((1..=8).map(|user| site.lab.read(&format!("c{user}"))));
    let before: u64 =
        site.databases.iter().map(|server| server.metric("wire_sent_bytes_total")).sum();
    let have_heard = have_heard(&site.all("prefetch --user {} --force"));
    assert!((1..=8).all(|user| site.lab.read(&format!("c{user}")) == alone[user - 1]));
    if !have_heard {
        return;
    }
    let after: u64 =
        site.databases.iter().map(|server| server.metric("wire_sent_bytes_total")).sum();
    assert!(((after - before) as f64) < 1.05 * 12.0 * SIZE as f64);
    assert_eq!(site.coordinator.metric("fill_bytes_total"), 12 * (SIZE as u64 + 5));
}

#[test]
fn a_user_who_cannot_listen_warns_once_and_is_served_by_unicast() {
    // This socket does not share its port.
    let squatter = UdpSocket::bind("127.255.255.255:0").unwrap();
    let site =
        Site::on(squatter.local_addr().unwrap().port(), Lab::sample(12, SIZE), "--window 1h");
    for line in ["prefetch --user {}", "get file-{}.bin"] {
        for outcome in site.start(1..=8, line).into_iter().map(Process::wait) {
            assert_eq!(outcome.json()["broadcast"]["fallbacks"], 1);
            assert_eq!(outcome.stderr.matches("using unicast").count(), 1, "{}", outcome.stderr);
        }
    }
    site.assert_files(1..=8);
    assert_eq!(site.coordinator.metric("broadcast_fallbacks_total"), 16);
}

#[test]
fn two_sites_share_an_address() {
    let port = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let sites = [(); 2].map(|()| {
        Site::on(port, Lab::sample(40, SIZE), "--window 1h --broadcast-rate 5Mbit").filled()
    });
    let running = sites.each_ref().map(|site| site.start(1..=8, "get file-{}.bin"));
    for (site, running) in sites.iter().zip(running) {
        have_heard(&reports(running));
        site.assert_files(1..=8);
    }
}

#[test]
fn a_user_who_heard_other_bytes_is_sent_its_share_and_holds_up_no_one() {
    let site = Site::new(Lab::sample(40, SIZE), "--window 1h").filled();
    let others = site.start(1..=7, "get file-{}.bin");
    let mut client = CoordinatorClient::new(channel(&site.coordinator));
    let plan = RUNTIME
        .block_on(client.get_plan(pb::PlanRequest { revision: REVISION, ..Default::default() }))
        .unwrap()
        .into_inner();
    let want = pb::Want { plan: plan.plan, messages: vec![0], ..Default::default() };
    let wants = pb::Wants {
        user: 7,
        library_id: plan.library_id,
        classes: vec![want],
        listens: true,
        ..Default::default()
    };
    let sent = [user_event::Event::Wants(wants), user_event::Event::Heard(vec![0; 32].into())];
    let call = stream::iter(sent.map(|event| pb::UserEvent { event: Some(event) }));
    let mut events = RUNTIME.block_on(client.retrieve(call)).unwrap().into_inner();
    let (mut verdict, mut share) = (None, 0);
    while let Some(event) = RUNTIME.block_on(events.message()).unwrap() {
        match event.event {
            Some(Event::Verdict(is_right)) => verdict = Some(is_right),
            Some(Event::Data(data)) => share += data.len(),
            _ => {}
        }
    }
    assert_eq!((verdict, share), (Some(false), SIZE * 3 / 4));
    have_heard(&reports(others));
}

#[test]
fn wrong_broadcast_settings_name_the_remedy() {
    let lab = Lab::two(600);
    let servers = lab.databases::<2>();
    let coordinate =
        format!("coordinate {} --users 2 --memory 1 --listen 127.0.0.1:0", dbs(&servers));
    for (flags, code, words) in [
        ("--broadcast 127.0.0.1:7100", 1, "neither a multicast group"),
        ("--broadcast 127.255.255.255", 2, "address and a port"),
        ("--broadcast 127.255.255.255:0", 1, "needs a port"),
        ("--broadcast 127.255.255.255:7100 --broadcast-rate fast", 2, "100Mbit"),
        ("--broadcast 127.255.255.255:7100 --broadcast-interface nothing0", 1, "no interface"),
        ("--broadcast-rate 1Gbit", 2, "--broadcast"),
    ] {
        lab.run(&format!("{coordinate} {flags}")).fails(code, &[words]);
    }
}
