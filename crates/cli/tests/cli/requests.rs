//! Partial rounds, several names and mixed plans.

use mupir_wire::pb::coordinator_client::CoordinatorClient;
use mupir_wire::pb::{self, round_event::Event};
use serde_json::{Value, json};

use crate::support::proxy::Proxy;
use crate::support::spy::{RUNTIME, Spy, channel};
use crate::support::until;
use crate::support::{Lab, dbs, number};

/// Every array of these tests cuts it evenly.
const SIZE: usize = 28 * 1024;

fn costs(report: &Value) -> Value {
    json!([report["requests"], report["planned_load"], report["load"]])
}

#[test]
fn a_round_costs_what_was_asked_once_absent_users_are_skipped() {
    let lab = Lab::sample(64, SIZE);
    let servers = lab.databases::<2>();
    let dbs = dbs(&servers);
    lab.prefetch(&dbs, 8, "--memory 25%");
    let site =
        lab.server(&format!("coordinate {dbs} --users 8 --memory 25% --window 0 --skip-absent"));
    for (via, expected) in [
        (dbs.clone(), json!([1, "4", 4.0])),
        (format!("{dbs} --skip-absent"), json!([1, "3/2", 1.5])),
        (format!("--coordinator {site}"), json!([1, "3/2", 1.5])),
    ] {
        let report = lab.run(&format!("get file-9.bin {via} --cache c5 --force --json")).json();
        assert_eq!(costs(&report), expected);
        lab.assert_is("file-9.bin", "file-9.bin");
    }
    let wants = "c7=file-1.bin c3=file-2.bin";
    let report =
        lab.run(&format!("round {dbs} --want {wants} --out out --skip-absent --json")).json();
    assert_eq!(report["planned_load"], "18/7");
    lab.assert_is("out/user-3/file-2.bin", "file-2.bin");
}

#[test]
fn one_of_two_hundred_users_pays_for_one_request() {
    let lab = Lab::sample(200, "64KiB");
    let servers = lab.databases::<2>();
    let dbs = dbs(&servers);
    for flags in ["", "--asking 20"] {
        lab.run(&format!("prefetch {dbs} --users 200 --user 150 --memory 25% {flags} --cache c"))
            .ok();
        let report =
            lab.run(&format!("get file-9.bin {dbs} --cache c --skip-absent --force --json")).json();
        assert!(report["planned_load"] == "3/2" && number(&report, "load") < 1.56, "{report}");
        lab.assert_is("file-9.bin", "file-9.bin");
    }
}

#[test]
fn names_folders_and_patterns_take_one_round_and_keep_their_paths() {
    let mut files = vec![("a/x.h", 700), ("b/x.h", 600), ("b/y.c", 10), ("b/z/x.h", 0), ("*.h", 5)];
    let fillers: Vec<String> = (0..100).map(|index| format!("more/{index}")).collect();
    files.extend(fillers.iter().map(|name| (name.as_str(), 1200)));
    let lab = Lab::with(&files);
    let servers = lab.databases::<2>();
    let spies = servers.each_ref().map(Spy::on);
    let site = lab.server(&format!("coordinate {} --users 3 --memory 1/3 --window 0", dbs(&spies)));
    lab.run(&format!("prefetch --coordinator {site} --user 2 --cache c")).ok();

    let vias = [
        dbs(&spies),
        format!("{} --cache c", dbs(&spies)),
        format!("--coordinator {site} --cache c"),
    ];
    for via in vias {
        for (names, requests, saved) in [
            ("a/x.h b/x.h b/y.c", 3, &["a/x.h", "b/x.h", "b/y.c"][..]),
            ("b", 4, &["b/x.h", "b/y.c", "b/z/x.h"]),
            ("'*/x.h' a/x.h", 4, &["a/x.h", "b/x.h"]),
            ("'a/*'", 1, &["a/x.h"]),
            ("'*.h'", 1, &["*.h"]),
        ] {
            spies.iter().for_each(|spy| drop(spy.take()));
            let report = lab.run(&format!("get {names} {via} -o out/ --json")).json();
            assert_eq!(
                (number(&report, "requests"), spies[1].take().answers.len()),
                (requests.into(), 1)
            );
            assert_eq!(report["files"].as_array().unwrap().len(), saved.len());
            saved.iter().for_each(|name| lab.assert_is(&format!("out/{name}"), name));
            std::fs::remove_dir_all(lab.path("out")).unwrap();
        }
    }
}

#[test]
fn many_names_never_cost_more_than_the_library() {
    let lab = Lab::sample(12, SIZE);
    let servers = lab.databases::<2>();
    let dbs = dbs(&servers);
    let site =
        lab.server(&format!("coordinate {dbs} --users 8 --memory 25% --scheme compact --window 0"));
    lab.run(&format!("prefetch --coordinator {site} --user 2 --cache c")).ok();
    for (names, files) in [(".", 12), ("file-1.bin file-2.bin file-3.bin file-4.bin", 4)] {
        for via in [dbs.clone(), format!("--coordinator {site}")] {
            let report =
                lab.run(&format!("get {names} {via} --cache c -o out --force --json")).json();
            assert_eq!(json!([report["planned_load"], report["load"]]), json!(["12", 12.0]));
            (1..=files).for_each(|k| {
                lab.assert_is(&format!("out/file-{k}.bin"), &format!("file-{k}.bin"))
            });
            assert!(
                report["local"].is_null()
                    || report["local"]["payload_bytes"] == files * SIZE * 3 / 4
            );
        }
    }
}

#[test]
fn a_file_that_cannot_be_saved_costs_no_other() {
    let lab = Lab::with(&[("a/1", 500), ("b/2", 500), ("c/3", 500)]);
    let servers = lab.databases::<2>();
    let proxy = Proxy::to(&servers[0]);
    lab.prefetch(&dbs(&servers), 1, "--memory 0");
    proxy.hold_after(0);
    let get = lab.spawn(&format!(
        "get a/1 b/2 c/3 --db {proxy} --db {} --cache c1 -o out --timeout 1h",
        servers[1]
    ));
    until("a connection", || (proxy.bytes()[1] > 0).then_some(()));
    lab.write("out/b/2", b"in the way");
    proxy.release();
    get.wait().fails(1, &["already exists", "Not saved: \"b/2\"\n"]);
    lab.assert_is("out/c/3", "c/3");
}

#[test]
fn caches_of_other_plans_are_served_and_the_odd_one_is_told() {
    let lab = Lab::sample(20, 6000);
    let servers = lab.databases::<2>();
    let dbs = dbs(&servers);
    lab.prefetch(&dbs, 2, "--memory 50%");
    lab.run(&format!("prefetch {dbs} --users 5 --user 4 --memory 10% --cache odd")).ok();
    let outcome = lab.run(&format!(
        "round {dbs} --want odd=file-4.bin c1=file-1.bin c2=file-2.bin --out out --json"
    ));
    assert!(
        outcome.json()["refill"] == json!([4])
            && outcome.stderr.contains("\"odd\" follows another")
    );
    lab.assert_is("out/user-4/file-4.bin", "file-4.bin");

    let site = lab.server(&format!("coordinate {dbs} --users 2 --memory 50% --window 1h"));
    let gets = (1..).zip(["odd", "c1", "c2"]).map(|(k, cache)| {
        let get = lab.spawn(&format!("get file-{k}.bin --coordinator {site} --cache {cache}"));
        site.await_metric("requests_total", k);
        get
    });
    for (k, get) in (1..).zip(Vec::from_iter(gets)) {
        let outcome = get.wait();
        outcome.ok();
        assert_eq!(outcome.stderr.contains("A refill would help:\n  mupir prefetch"), k == 1);
        lab.assert_is(&format!("file-{k}.bin"), &format!("file-{k}.bin"));
    }
    assert_eq!(site.metric("rounds_total"), 1);
}

#[test]
fn a_round_takes_only_so_many_plans_and_the_rest_wait_for_the_next() {
    let lab = Lab::sample(20, 6000);
    let servers = lab.databases::<2>();
    let dbs = dbs(&servers);
    let site = lab.server(&format!("coordinate {dbs} --users 9 --memory 0 --window 1h"));
    let get = |user: u32| {
        lab.run(&format!(
            "prefetch {dbs} --users 9 --user {user} --memory {user}1% --cache c{user}"
        ))
        .ok();
        lab.spawn(&format!("get file-1.bin --coordinator {site} --cache c{user} -o out/{user}"))
    };
    let mut gets = Vec::new();
    for user in 1..=9 {
        gets.push(get(user));
        site.await_metric("requests_total", user.into());
    }
    // The last has had its window, so its round follows at once.
    gets.into_iter().for_each(|get| drop(get.wait().ok()));
    assert_eq!(site.metric("rounds_total"), 2);
}

#[test]
fn an_old_database_gets_a_plan_that_it_knows_or_is_named_before_any_query() {
    let lab = Lab::sample(100, 4096);
    let servers = lab.databases::<2>();
    let spies @ [new, old] = &servers.each_ref().map(Spy::on);
    let prefetch = format!("prefetch {} --users 40 --user 1 --memory 25% --cache", dbs(spies));
    lab.run(&format!("{prefetch} newer")).ok();
    old.state().is_old = true;
    assert!(lab.run(&format!("{prefetch} older")).stderr.contains("too old for the best plan"));
    for flags in ["--cache newer", "--cache older --skip-absent"] {
        lab.run(&format!("get file-1.bin {} {flags}", dbs(spies)))
            .fails(1, &[&format!("database {old}"), "too old"]);
    }
    assert!(new.state().answers.is_empty());
    lab.run(&format!("get file-1.bin {} --cache older", dbs(spies))).ok();
    assert_eq!([lab.read("older")[8], lab.read("newer")[8]], [1, 2]);
}

#[test]
fn a_plan_that_a_database_would_refuse_fails_no_other_users_round() {
    let lab = Lab::two(8 << 20);
    let servers = lab.databases::<2>();
    let site =
        lab.server(&format!("coordinate {} --users 2 --memory 1 --window 1h", dbs(&servers)));
    lab.run(&format!("prefetch --coordinator {site} --user 1 --cache c")).ok();
    let get = lab.spawn(&format!("get a --coordinator {site} --cache c"));

    let mut client = CoordinatorClient::new(channel(&site));
    let pb::SitePlan { library_id, plan, .. } =
        RUNTIME.block_on(client.get_plan(pb::PlanRequest::default())).unwrap().into_inner();
    // Packets of one byte, in the last segment.
    let mut plan = plan.to_vec();
    let at = plan.len() - 12;
    plan[at..at + 4].copy_from_slice(&1u32.to_le_bytes());
    let request = pb::JoinRequest { library_id, plan: plan.into(), user: 1, message: Some(0) };
    let mut events = RUNTIME.block_on(client.join(request)).unwrap().into_inner();
    let status = loop {
        match RUNTIME.block_on(events.message()) {
            Ok(event) => assert!(!matches!(event.unwrap().event, Some(Event::Recipes(_)))),
            Err(status) => break status,
        }
    };
    assert!(status.message().contains("the work"), "{status}");
    get.wait().ok();
    lab.assert_is("a", "a");
}
