//! Databases that collude, are silent or lie.

use serde_json::Value;

use crate::broadcast::Site;
use crate::support::proxy::Proxy;
use crate::support::spy::{Fault, Listing, Spy, State};
use crate::support::{Lab, Server, dbs, number, until};

const ROBUST: &str = "--memory 25% --spare 2";
const DOWN: &str = "127.0.0.1:1";

type Conduct = fn(&mut State);

fn library() -> Lab {
    Lab::sample(16, 1_440_000)
}

/// The address of each database that `report` names, and whether it lied.
fn faults(report: &Value) -> Vec<(String, bool)> {
    let read =
        |fault: &Value| (fault["address"].as_str().unwrap().to_owned(), fault["lied"] == true);
    report["faults"].as_array().unwrap().iter().map(read).collect()
}

#[test]
fn counted_loads_are_those_of_coded_caching_times_n_over_c() {
    let lab = Lab::new();
    for (databases, collude, spare, factor) in
        [(3, 2, 0, 3.0), (4, 2, 0, 2.0), (5, 2, 0, 5.0 / 3.0), (4, 1, 2, 4.0), (6, 3, 1, 3.0)]
    {
        let site = format!(
            "--messages 16 --message-size 100001 --users 4 --memory 25% --databases {databases}"
        );
        let report =
            lab.run(&format!("demo {site} --collude {collude} --spare {spare} --json")).json();
        assert!((number(&report, "load") / (1.5 * factor) - 1.0).abs() < 0.01, "{report}");
    }
}

#[test]
fn every_kind_of_liar_is_named_and_the_files_are_right() {
    let lab = library();
    let servers = lab.databases::<4>();
    lab.prefetch(&dbs(&servers), 4, ROBUST);
    let spies = servers.each_ref().map(Spy::on);
    let site = lab.server(&format!("coordinate {} --users 4 {ROBUST} --window 0", dbs(&spies)));
    let conducts: [(Conduct, bool); 7] = [
        (|spy| spy.fault = Some((0, Fault::Flip)), true),
        (|spy| spy.fault = Some((2_000_000, Fault::Flip)), true),
        (|spy| spy.spoiled_class = Some(0), true),
        (|spy| spy.fault = Some((1_000_000, Fault::End)), true),
        (|spy| spy.fault = Some((2_159_999, Fault::Repeat)), true),
        (|spy| spy.fault = Some((1_000_000, Fault::Trickle)), false),
        (|spy| spy.is_old = true, false),
    ];
    for (turn, (conduct, lied)) in conducts.into_iter().enumerate() {
        let liar = &spies[turn % 4];
        conduct(&mut liar.state());
        for via in [dbs(&spies), format!("--coordinator {site}")] {
            let outcome = lab.run(&format!("get file-3.bin {via} --cache c2 --force --json"));
            assert!(
                faults(&outcome.json()).contains(&(liar.to_string(), lied)),
                "{turn}: {}",
                outcome.ok()
            );
            assert!(outcome.stderr.contains(&format!("database {liar}")));
            lab.assert_is("file-3.bin", "file-3.bin");
        }
        let kind = if lied { "lied" } else { "silent" };
        assert!(
            site.metric(&format!("database_faults_total{{database=\"{liar}\",kind=\"{kind}\"}}"))
                > 0
        );
        liar.take();
    }
}

#[test]
fn past_the_bound_every_demand_fails_alike_and_no_file_is_written() {
    let lab = library();
    let servers = lab.databases::<4>();
    let spies = servers.each_ref().map(Spy::on);
    for name in ["file-1.bin", "file-16.bin"] {
        let get = |databases: String, spare: u32| {
            lab.run(&format!("get {name} {databases} --spare {spare}"))
        };
        spies[0].state().fault = Some((5, Fault::Flip));
        get(dbs(&spies), 1).fails(1, &["contradict each other"]);
        get(format!("{} --db {DOWN}", dbs(&spies[..3])), 2).fails(1, &["contradict each other"]);
        get(format!("{} --db {DOWN} --db 127.0.0.2:1", dbs(&spies[2..])), 1)
            .fails(1, &["unreachable"]);
        assert_eq!(spies[1].take().answers.len(), 2);
        lab.assert_no(name);
    }
}

/// The first two flip the same bit. The answers then differ only at the fifth from those of another
/// polynomial, which is the true one plus (x + 2)(x + 3).
#[test]
fn two_liars_can_pass_for_one_and_get_an_honest_database_named_but_cause_no_wrong_file() {
    let lab = Lab::sample(16, 14_400);
    let servers = lab.databases::<5>();
    let plan = "--memory 25% --collude 2 --spare 2";
    lab.prefetch(&dbs(&servers), 4, plan);
    let liars = [0, 1].map(|index| Spy::on(&servers[index]));
    let databases = format!("{} {}", dbs(&liars), dbs(&servers[2..]));
    let site = lab.server(&format!("coordinate {databases} --users 4 {plan} --window 0"));
    for liar in &liars {
        liar.state().fault = Some((0, Fault::Flip));
    }

    let honest = servers[4].to_string();
    for via in [databases, format!("--coordinator {site}")] {
        let mut failures = 0;
        for user in 1..=4 {
            let outcome = lab.run(&format!("get file-3.bin {via} --cache c{user} -o got --json"));
            if !outcome.status.success() {
                outcome.fails(1, &["wrong answer", "Nothing was retried"]);
                lab.assert_no("got");
                failures += 1;
                continue;
            }
            lab.assert_is("got", "file-3.bin");
            std::fs::remove_file(lab.path("got")).unwrap();
            assert_eq!(faults(&outcome.json()), [(honest.clone(), true)]);
            let warning = &outcome.stderr;
            assert!(
                warning.contains(&format!("database {honest} seems to have lied"))
                    && warning.contains("it may be honest"),
                "{warning}"
            );
        }
        // The spoiled sum serves two of the users.
        assert_eq!(failures, 2, "{via}");
    }
}

#[test]
fn quick_liars_cannot_cut_off_the_databases_that_would_expose_them() {
    let lab = library();
    let servers = lab.databases::<4>();
    let liars = [0, 1].map(|index| Spy::on(&servers[index]));
    liars.iter().for_each(|liar| liar.state().spoiled_class = Some(0));
    let slow = [2, 3].map(|index| Proxy::to(&servers[index]));
    slow.iter().for_each(|link| link.hold_after(100_000));
    let get =
        lab.spawn(&format!("get file-1.bin {} {} --spare 2 --timeout 5s", dbs(&liars), dbs(&slow)));
    slow.iter().for_each(Proxy::await_hold);
    // This is well past the time that they would get after two honest answers.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    slow.iter().for_each(Proxy::release);
    get.wait().fails(1, &["contradict each other"]);
}

#[test]
fn a_spare_database_with_a_low_limit_is_named_and_does_not_split_the_round() {
    let lab = library();
    let servers = lab.databases::<2>();
    let strict = lab.server("serve lib.pack --max-users 1");
    let databases = format!("{} --db {strict}", dbs(&servers));
    lab.prefetch(&databases, 2, "--memory 50% --spare 1");
    let report = lab
        .run(&format!("round {databases} --want c1=file-1.bin c2=file-2.bin --out out --json"))
        .json();
    assert_eq!(faults(&report), [(strict.to_string(), false)]);
}

#[test]
fn a_cache_is_vouched_for_by_its_own_number_of_databases_whatever_another_allows() {
    let lab = Lab::sample(16, 6000);
    let servers = lab.databases::<4>();
    for (cache, trust) in [("loose", "--spare 2"), ("strict", "--collude 3")] {
        lab.run(&format!(
            "prefetch {} --users 2 --user 1 --memory 50% {trust} --cache {cache}",
            dbs(&servers)
        ))
        .ok();
    }
    let before = lab.read("strict");
    lab.write("lib/file-1.bin", b"new");
    lab.run("pack lib -o lib.pack --from lib.pack").ok();
    let newer = lab.databases::<3>();
    let databases = format!("{} {}", dbs(&newer), dbs(&servers[..1]));
    lab.run(&format!(
        "round {databases} --want loose=file-1.bin strict=file-1.bin --refresh --out out"
    ))
    .fails(1, &["different libraries"]);
    assert!(lab.read("strict") == before);
}

#[test]
fn fills_and_manifests_go_on_without_a_database_that_is_down_or_lies() {
    let lab = library();
    let servers = lab.databases::<4>();
    let spies = servers.each_ref().map(Spy::on);
    let databases = format!("{} --db {DOWN}", dbs(&spies));
    let plan = "--users 4 --memory 25% --spare 3";
    let site = lab.server(&format!("coordinate {databases} {plan} --window 0"));
    let conducts: [Conduct; 2] = [
        |spy| spy.fault = Some((3, Fault::Flip)),
        |spy| spy.listing = Some(Listing::OnlyAnUnknown),
    ];
    for conduct in conducts {
        conduct(&mut spies[0].state());
        for (via, plan) in [(databases.clone(), plan), (format!("--coordinator {site}"), "")] {
            lab.run(&format!("prefetch {via} {plan} --user 1 --cache c --force")).ok();
            lab.run("get file-2.bin --cache c --force").ok();
            lab.assert_is("file-2.bin", "file-2.bin");
        }
        spies[0].take();
    }
}

#[test]
fn as_many_databases_as_may_collude_cannot_vouch_for_a_cache() {
    let lab = library();
    let servers = lab.databases::<3>();
    let spies = servers.each_ref().map(Spy::on);
    let prefetch =
        format!("prefetch {} --users 4 --user 1 --memory 25% --collude 2 --cache c", dbs(&spies));
    spies[2].state().fault = Some((0, Fault::Flip));
    lab.run(&prefetch).fails(1, &["disagree"]);
    lab.assert_no("c");
    spies[2].take();
    lab.run(&prefetch).ok();
}

#[test]
fn a_database_that_hangs_is_left_out_of_later_rounds_and_used_again_when_it_is_back() {
    let lab = crate::pieces::library();
    let servers = lab.databases::<3>();
    for pace in ["--window 0", "--steady 4Mbit --window 50ms"] {
        let spy = Spy::on(&servers[0]);
        let link = Proxy::to(&spy);
        let site = lab.server(&format!(
            "coordinate --db {link} {} --users 2 --memory 50% --spare 1 {pace}",
            dbs(&servers[1..])
        ));
        lab.run(&format!("prefetch --coordinator {site} --user 1 --cache c --force")).ok();
        let get = || faults(&lab.run("get text --cache c --force --json").json());
        until("a round with all", || get().is_empty().then_some(()));
        link.hold_after(0);
        assert_eq!(get(), [(link.to_string(), false)]);
        until("a round that does not ask it", || {
            spy.take();
            (get().len() == 1 && spy.take().answers.is_empty()).then_some(())
        });
        link.release();
        until("a round with all", || get().is_empty().then_some(()));
        lab.assert_is("text", "text");
    }
}

#[test]
fn nothing_lowers_what_a_cache_a_user_or_a_site_holds_against() {
    let lab = Lab::sample(16, 6000);
    let servers = lab.databases::<3>();
    let databases = dbs(&servers);
    let coordinate = |flags: &str| -> Server {
        lab.server(&format!("coordinate {databases} --users 2 --memory 50% {flags}"))
    };
    let [usual, steady, strict] =
        ["--window 0", "--steady 1Mbit", "--window 0 --collude 2"].map(coordinate);
    let prefetch = |flags: &str| lab.run(&format!("prefetch {flags} --user 1 --cache c"));
    prefetch(&format!("--coordinator {usual} --collude 2"))
        .fails(1, &["1 colluding", "2 colluding"]);
    prefetch(&format!("{databases} --users 2 --memory 50% --collude 2 --scheme compact"))
        .fails(2, &["cannot hold against"]);
    prefetch(&format!("{databases} --users 2 --memory 50% --collude 2 --spare 1"))
        .fails(2, &["need 4"]);

    prefetch(&format!("--coordinator {strict}")).ok();
    let cache = lab.read("c");
    prefetch(&format!("--coordinator {usual}")).fails(1, &["2 colluding", "--force"]);
    prefetch(&format!("{databases} --users 2 --memory 50% --collude 1"))
        .fails(1, &["2 colluding", "--force"]);
    lab.run(&format!("get file-1.bin --coordinator {steady} --cache c --refresh"))
        .fails(1, &["2 colluding"]);
    lab.run(&format!("get file-1.bin --coordinator {steady} --cache c"))
        .fails(1, &["another plan"]);
    let report =
        lab.run(&format!("get file-1.bin --coordinator {usual} --cache c --refresh --json")).json();
    assert!(
        report["planned_load"] == "3/2"
            && report["refill"] == serde_json::json!([])
            && lab.read("c") == cache
    );

    prefetch(&format!("--coordinator {usual} --force")).ok();
    lab.run("get file-2.bin --cache c --collude 2").fails(1, &["1 colluding", "2 colluding"]);
    lab.run(&format!("get file-2.bin --coordinator {strict} --cache c"))
        .fails(1, &["more bad databases", "mupir prefetch"]);

    let old = Spy::on(&servers[0]);
    old.state().is_old = true;
    lab.run(&format!("get file-2.bin --db {old} {} --collude 2", dbs(&servers[1..])))
        .fails(1, &[&old.to_string(), "too old"]);
}

#[test]
fn the_audit_passes_every_t_databases_and_catches_one_more() {
    let lab = Lab::new();
    for (site, sets, method) in [
        ("--messages 4 --users 1 --memory 0 --databases 3", 3, "exact"),
        ("--messages 40 --users 2 --memory 50% --databases 5 --draws 400", 10, "sampled"),
    ] {
        let audit = lab.run(&format!("audit {site} --collude 2 --json")).json();
        assert!(
            audit["private"] == true
                && audit["method"] == method
                && audit["databases"].as_array().unwrap().len() == sets,
            "{audit}"
        );
        assert!(
            audit["beyond"]["private"] == false
                && audit["beyond"]["databases"][0] == serde_json::json!([1, 2, 3]),
            "{audit}"
        );
    }
    let story = lab
        .run("explain --messages 4 --users 2 --databases 4 --collude 2 --memory 50% --demands A,b")
        .ok();
    assert!(story.contains("= A5 + B1\n") && story.contains("A5 = fold1[1] + B1"), "{story}");
}

#[test]
fn a_broadcast_carries_what_coded_caching_does_with_no_privacy() {
    let lab = Lab::sample(16, 1_120_000);
    let more = lab.databases::<2>();
    let site = Site::new(lab, &format!("{} --collude 2", dbs(&more)));
    site.lab.prefetch(
        &format!("{} {}", dbs(&site.databases), dbs(&more)),
        8,
        "--memory 25% --collude 2",
    );
    for report in site.all("get file-{}.bin -o out/") {
        assert_eq!(report["planned_load"], "4");
        let heard = number(&report["broadcast"], "bytes") / 1_120_000.0;
        assert!(report["broadcast"]["fallbacks"] == 1 || (2.0..3.0).contains(&heard), "{report}");
    }
    site.lab.assert_is("out/file-8.bin", "file-8.bin");
}

#[test]
fn a_cache_keeps_its_numbers_and_says_how_many_databases_it_needs() {
    let lab = Lab::two(4000);
    let servers = lab.databases::<4>();
    let prefetch = format!("prefetch {} --users 2 --user 1 --cache c --json", dbs(&servers));
    let numbers = |flags: &str| {
        let report = lab.run(&format!("{prefetch} {flags}")).json();
        ["collude", "spare"].map(|key| report[key].as_u64().unwrap())
    };
    assert_eq!(numbers("--memory 50% --collude 2 --spare 1"), [2, 1]);
    assert_eq!(numbers("--memory 25%"), [2, 1]);
    for given in 1..4 {
        lab.run(&format!("get a --cache c {}", dbs(&servers[..given])))
            .fails(1, &["is for 4 databases", "even one that is down"]);
    }
    lab.run(&format!("prefetch --cache c {}", dbs(&servers[..2])))
        .fails(1, &["is for 4 databases"]);
    assert_eq!(numbers("--memory 25% --force"), [1, 0]);
}
