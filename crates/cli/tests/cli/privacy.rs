//! The first six rules of `docs/threat-model.md`, as a database would see them.

use std::collections::HashSet;

use mupir_client::{Cache, Databases, Options, Target, Want};
use prost::Message;

use crate::support::proxy::Proxy;
use crate::support::spy::{Fault, RUNTIME, Spy};
use crate::support::{Lab, Process, Server, dbs};

/// So many messages that two fair draws never match.
fn library(message_size: &str) -> Lab {
    let lab = Lab::new();
    lab.run(&format!("sample --out lib --messages 96 --message-size {message_size}")).ok();
    lab.write("lib/tiny", b"x");
    lab.run("pack lib -o lib.pack").ok();
    lab
}

#[test]
fn requests_have_one_distribution_for_all_demands_and_a_leaky_code_fails() {
    let lab = Lab::new();
    for case in [
        "2 --users 3 --databases 2 --memory 1/3 --scheme aligned",
        "2 --users 3 --databases 2 --memory 2/3 --scheme aligned",
        "2 --users 2 --databases 3 --memory 4/5 --scheme aligned",
        "3 --users 2 --databases 2 --memory 1 --scheme aligned",
        "4 --users 2 --databases 2 --memory 2 --scheme compact",
        "3 --users 1 --databases 4 --memory 0 --scheme compact",
        "2 --users 1 --databases 2 --memory 0 --scheme product",
        "2 --users 3 --databases 2 --memory 1 --scheme broadcast",
        "2 --users 3 --databases 2 --memory 1/3 --requests 2",
        "2 --users 3 --databases 2 --memory 1 --requests 3,3 --skip-absent",
        "3 --users 2 --databases 2 --memory 50% --scheme compact --requests 2,2",
        "3 --users 60 --databases 2 --memory 50% --asking 2 --requests 7,30 --skip-absent",
    ] {
        let audit = lab.run(&format!("audit --messages {case} --json")).json();
        assert_eq!(
            (&audit["method"], &audit["private"]),
            (&"exact".into(), &true.into()),
            "{case}"
        );
        assert!(audit["draws"].as_u64() > Some(1) || case.contains("broadcast"), "{case}");
        assert_eq!(audit["control"]["private"], false);
    }
    lab.run("audit --messages 2 --users 3 --databases 2 --memory 2/3 --scheme no-privacy")
        .fails(1, &["shows the demands"]);
}

#[test]
fn sampled_audits_pass_on_both_families_with_partial_rounds_and_several_names() {
    let lab = Lab::new();
    for (flags, array) in [
        ("--users 24 --memory 25%", "grid("),
        ("--users 200 --memory 25% --asking 32 --requests 5,5,29,100 --skip-absent", "grid("),
        ("--users 45 --memory 38% --message-size 200 --requests 3,3,3,17", "subsets("),
    ] {
        let text = lab.run(&format!("audit --messages 200 --databases 2 --draws 100 {flags}")).ok();
        assert!(
            text.contains(array) && text.contains("NO LEAK FOUND") && text.contains("LEAKS"),
            "{text}"
        );
    }
}

#[test]
fn rule_1_every_round_has_a_new_draw_and_no_flag_seeds_one() {
    let lab = library("4KiB");
    let servers = lab.databases::<2>();
    let spies = servers.each_ref().map(Spy::on);
    let site = lab.server(&format!("coordinate {} --users 1 --memory 0", dbs(&spies)));
    lab.run(&format!("prefetch --coordinator {site} --user 1 --cache c1")).ok();
    for _ in 0..3 {
        lab.run(&format!("get tiny {} --force", dbs(&spies))).ok();
        lab.run(&format!("get tiny --coordinator {site} --cache c1 --force")).ok();
    }
    assert_eq!(HashSet::<_>::from_iter(spies[0].take().selectors()).len(), 6);
    for command in ["get", "round", "coordinate", "demo", "measure"] {
        assert!(!lab.run(&format!("{command} --help")).ok().to_lowercase().contains("seed"));
    }
}

#[test]
fn rule_2_requests_differ_in_their_selectors_alone() {
    let lab = library("4KiB");
    let servers = lab.databases::<3>();
    let spies = servers.each_ref().map(Spy::on);
    lab.prefetch(&dbs(&servers), 3, "--memory 20%");
    let seen =
        ["c1=tiny", "c3=file-96.bin", "c1=file-1.bin c2=file-1.bin c3=file-50.bin"].map(|wants| {
            lab.run(&format!("round {} --want {wants} --out out --force", dbs(&spies))).ok();
            spies.each_ref().map(|spy| {
                let state = spy.take();
                assert!(state.answers[0].encoded_len() <= 1024 + 2 * 3 * 97 * 2 / 8);
                (state.without_selectors(), state.calls)
            })
        });
    assert!(seen.iter().all(|round| *round == seen[0]));
}

#[test]
fn rule_3_retries_and_standbys_never_give_a_server_two_queries() {
    let lab = library("600KiB");
    let servers = lab.databases::<4>();
    let spies @ [a, b, c, d] = &servers.each_ref().map(Spy::on);
    let get = format!("get file-7.bin --db {a} --db {b} --timeout 1s --force");

    // Both databases get one stripe through on the first try, and then stay down.
    for spy in [a, b] {
        spy.state().fault = Some((300_000, Fault::Fail));
    }
    lab.run(&format!("{get} --standby {c} --standby {d}")).ok();
    lab.assert_is("file-7.bin", "file-7.bin");
    for spy in [a, b] {
        let state = spy.take();
        let offsets = state
            .answers
            .iter()
            .map(|request| request.query.clone().unwrap().segment.unwrap().offset);
        assert_eq!(Vec::from_iter(offsets), [0, 256 << 10, 512 << 10]);
        assert_eq!(HashSet::<_>::from_iter(state.selectors()).len(), 1);
    }
    assert!(c.take().answers.is_empty() && d.take().answers.is_empty());

    for standbys in [2, 1] {
        for spy in [a, b] {
            spy.state().fault = Some((1000, Fault::Fail));
        }
        let flags: String =
            [c, d][..standbys].iter().map(|spy| format!(" --standby {spy}")).collect();
        let outcome = lab.run(&format!("{get}{flags}"));
        let [a, b, c, d] =
            spies.each_ref().map(|spy| HashSet::<_>::from_iter(spy.take().selectors()));
        assert!([&a, &b, &c, &d].iter().all(|queries| queries.len() <= 1) && a != b);
        if standbys == 2 {
            outcome.ok();
            assert_eq!(&a | &b, &c | &d);
        } else {
            outcome.fails(1, &["database 127.0.0.1:"]);
        }
    }
}

#[test]
fn rule_3_one_server_under_two_addresses_is_refused_before_any_query() {
    let lab = Lab::two(600);
    let [a, b] = lab.databases::<2>();
    let replicas = [(); 2].map(|()| lab.server("serve lib.pack --operator one"));
    let (alias, port) = (Spy::on(&a), a.address.rsplit(':').next().unwrap());
    for flags in [
        format!("--db {a} --db {a}"),
        format!("--db {a} --db localhost:{port}"),
        format!("--db {a} --db {b} --db {alias}"),
        format!("--db {a} --db {b} --standby {alias}"),
        dbs(&replicas),
    ] {
        lab.run(&format!("get a {flags}")).fails(1, &["same server"]);
    }
    assert!([&a, &b, &replicas[0]].iter().all(|server| server.metric("answer_bytes_total") == 0));
}

#[test]
fn rule_4_a_short_file_reads_and_checks_the_whole_message_and_nothing_is_retried() {
    let lab = library("600KiB");
    let servers = lab.databases::<2>();
    let spies = servers.each_ref().map(Spy::on);
    let get = |name: &str| lab.run(&format!("get {name} {} -o out --json --force", dbs(&spies)));
    assert_eq!(get("tiny").json()["payload_bytes"], get("file-1.bin").json()["payload_bytes"]);
    std::fs::remove_file(lab.path("out")).unwrap();

    for name in ["tiny", "file-1.bin"] {
        spies.iter().for_each(|spy| drop(spy.take()));
        spies[0].state().fault = Some((600_000, Fault::Flip));
        get(name).fails(1, &["wrong answer", "Nothing was retried"]);
        lab.assert_no("out");
        assert_eq!(spies[0].take().call_names(), ["Describe", "GetManifest", "Answer"]);
        assert_eq!(spies[1].take().call_names(), ["Describe", "Answer"]);
    }
}

#[test]
fn rule_4_names_cost_the_same_whoever_asks_and_whether_or_not_they_share_a_message() {
    let lab = library("4KiB");
    for name in ["few/1", "few/2", "few/3", "more/1", "more/2", "more/3", "more/4"] {
        lab.write(&format!("lib/{name}"), b"y");
    }
    lab.run("pack lib -o lib.pack").ok();
    let servers = lab.databases::<2>();
    let spies = servers.each_ref().map(Spy::on);
    let site =
        lab.server(&format!("coordinate {} --users 29 --memory 50% --window 0", dbs(&spies)));
    for user in [1, 29] {
        lab.run(&format!("prefetch --coordinator {site} --user {user} --cache c{user}")).ok();
    }
    let seen = |via: &str, names: &str| {
        spies[0].take();
        lab.run(&format!("get {names} {via} -o out --force")).ok();
        spies[0].take().without_selectors()
    };
    let (direct, relayed) = (dbs(&spies), format!("--coordinator {site}"));
    let first = seen(&format!("{direct} --cache c1"), "few");
    for via in [&direct, &relayed] {
        for names in ["more", "tiny tiny tiny tiny", "file-1.bin file-2.bin file-3.bin tiny"] {
            assert!(seen(&format!("{via} --cache c29"), names) == first, "{via} {names}");
        }
    }
    assert!(seen(&format!("{direct} --cache c1"), "tiny few/1") != first);
}

#[test]
fn rule_4_a_mistyped_name_reaches_no_database() {
    let lab = Lab::two(600);
    let servers = lab.databases::<2>();
    let spies = servers.each_ref().map(Spy::on);
    let site = lab.server(&format!("coordinate {} --users 1 --memory 1", dbs(&spies)));
    lab.prefetch(&dbs(&servers), 1, "--memory 1");
    spies.iter().for_each(|spy| drop(spy.take()));
    for via in [dbs(&spies), format!("--coordinator {site}")] {
        lab.run(&format!("get typo {via} --cache c1")).fails(1, &["no file named"]);
    }
    assert!(spies.iter().all(|spy| spy.take().calls.is_empty()));
}

#[test]
fn rule_5_plain_text_off_loopback_needs_insecure() {
    let lab = Lab::two(600);
    let [a] = lab.databases::<1>();
    // This address reaches this machine, but is not loopback.
    let outside = a.address.replace("127.0.0.1", "0.0.0.0");
    lab.run(&format!("list --db http://{outside}")).fails(1, &["needs TLS", "--insecure"]);
    lab.run(&format!("list --db {outside}")).fails(1, &["TLS"]);
    lab.run(&format!("list --db {outside} --insecure")).ok();
    lab.run("serve lib.pack --listen 0.0.0.0:0").fails(2, &["needs TLS", "--insecure"]);
    lab.run("certs --out . localhost").ok();
    let coordinate =
        format!("coordinate --db {a} --db {a} --users 2 --memory 0 --listen 0.0.0.0:0");
    lab.run(&format!("{coordinate} --tls-cert localhost.pem --tls-key localhost.key"))
        .fails(2, &["--client-ca"]);
}

#[test]
fn rule_5_no_log_metric_or_debug_output_has_a_name() {
    let lab = Lab::with(&[("secret-one", 600), ("secret-two", 600)]);
    let traced = |line: &str| {
        let mut command = lab.command(line);
        command.env("RUST_LOG", "trace");
        command
    };
    let servers = [(); 2].map(|()| Server::start(&mut traced("serve lib")));
    let site = Server::start(&mut traced(&format!(
        "coordinate {} --users 2 --memory 1 --window 0",
        dbs(&servers)
    )));
    let mut texts = Vec::new();
    for line in [
        format!("prefetch --coordinator {site} --user 1 --cache c1"),
        format!("get secret-one --coordinator {site} --cache c1"),
        format!("get secret-two {}", dbs(&servers)),
        format!("round {} --want c1=secret-two --out out", dbs(&servers)),
    ] {
        let outcome = Process::spawn(&mut traced(&line)).wait();
        outcome.ok();
        texts.push(outcome.stderr);
    }
    assert!(texts.iter().all(|log| log.contains("TRACE")));
    for server in servers.iter().chain([&site]) {
        texts.extend([server.process.log(), server.http("/metrics")]);
    }

    let (cache, addresses) = (
        Cache::open(lab.path("c1")).unwrap(),
        servers.each_ref().map(|s| s.address.parse().unwrap()),
    );
    for name in ["secret-one", "secret-one", "secret-three"] {
        let databases =
            RUNTIME.block_on(Databases::connect(&addresses, &Options::default())).unwrap();
        let result = RUNTIME.block_on(databases.round(&[Want::new(
            &cache,
            name,
            Target::Folder(lab.path("api")),
        )]));
        texts.push(format!("{result:?} {cache:?} {:?}", cache.manifest().find(name)));
    }
    lab.assert_is("api/secret-one", "secret-one");
    texts.iter().for_each(|text| assert!(!text.contains("secret"), "{text}"));
}

#[test]
fn rule_6_a_database_reads_every_message_whatever_is_selected() {
    for (messages, flags, reads) in
        [(4, "", 4), (256, "", 256), (257, "--even-work", 257), (257, "", 0)]
    {
        let lab = Lab::sample(messages, 1000);
        let servers = [(); 2].map(|()| lab.server(&format!("serve lib.pack {flags}")));
        lab.prefetch(&dbs(&servers), 1, "--memory 0 --scheme compact");
        for round in 1..=4 {
            lab.run(&format!("get file-{round}.bin {} --cache c1", dbs(&servers))).ok();
            let touched = servers.each_ref().map(|server| server.metric("even_work_bytes_total"));
            assert_eq!(touched, [round * reads * 1000; 2], "{messages} {flags}");
        }
    }
}

#[test]
fn rule_6_at_a_coordinator_a_stalled_database_holds_back_no_other() {
    // Far more than the sockets and the stream's window can hold.
    const SIZE: u64 = 32 << 20;
    let lab = Lab::sample(3, SIZE);
    let [quick, stalled] = lab.databases::<2>();
    let proxy = Proxy::to(&stalled);
    let plan = "--users 1 --memory 0 --scheme compact";
    let site = lab.server(&format!("coordinate --db {quick} --db {proxy} {plan} --timeout 1h"));
    lab.run(&format!("prefetch --coordinator {site} --user 1 --cache c")).ok();

    proxy.hold_after(100_000);
    let get = lab.spawn(&format!("get file-2.bin --coordinator {site} --cache c"));
    proxy.await_hold();
    quick.await_metric("answer_seconds_count", 1);
    assert_eq!(quick.metric("answer_bytes_total"), SIZE);
    assert_eq!(stalled.metric("answer_seconds_count"), 0);
    proxy.release();
    get.wait().ok();
    lab.assert_is("file-2.bin", "file-2.bin");
}
