//! Right files and right byte counts.

use crate::support::proxy::Proxy;
use crate::support::spy::Spy;
use crate::support::{Lab, dbs, noise, number};

#[test]
fn the_papers_loads_are_met_exactly_for_all_eight_demand_vectors() {
    let lab = Lab::two(120_000);
    let servers = lab.databases::<2>();
    let dbs = dbs(&servers);
    for (memory, load, payload) in [("1/3", "3/2", 180_000), ("1", "3/4", 90_000)] {
        lab.prefetch(&dbs, 3, &format!("--memory {memory}"));
        for vector in 0..8 {
            let names = [0, 1, 2].map(|user| ["a", "b"][vector >> user & 1]);
            let [x, y, z] = names;
            let report = lab
                .run(&format!(
                    "round {dbs} --want c1={x} c2={y} --want c3={z} --out out --force --json"
                ))
                .json();
            assert_eq!(
                (&report["payload_bytes"], &report["planned_load"]),
                (&payload.into(), &load.into())
            );
            (1..)
                .zip(names)
                .for_each(|(user, name)| lab.assert_is(&format!("out/user-{user}/{name}"), name));
        }
    }
}

#[test]
fn wire_bytes_are_within_a_fifth_of_a_percent_and_a_proxy_agrees() {
    const SIZE: usize = 16 << 20;
    let lab = Lab::two(SIZE);
    let servers = lab.databases::<2>();
    lab.prefetch(&dbs(&servers), 3, "--memory 1/3");
    let overhead = lab.read("c1").len() as i64 - SIZE as i64 / 3;
    assert!((0..512).contains(&overhead), "{overhead}");

    let proxies = servers.each_ref().map(Proxy::to);
    let report =
        lab.run(&format!("round {} --want c1=a c2=b c3=a --out out --json", dbs(&proxies))).json();
    let wire = number(&report, "wire_bytes_down") + number(&report, "wire_bytes_up");
    assert!(
        number(&report, "payload_bytes") < wire && wire <= 1.002 * 1.5 * SIZE as f64,
        "{report}"
    );
    for (proxy, counted) in proxies.iter().zip(report["databases"].as_array().unwrap()) {
        // The frames that close a connection may fall on either side of the report.
        for (key, seen) in ["wire_bytes_down", "wire_bytes_up"].into_iter().zip(proxy.bytes()) {
            assert!((number(counted, key) - seen as f64).abs() <= 64.0, "{key} {seen} {counted}");
        }
    }
}

#[test]
fn every_scheme_delivers_unequal_nested_files_at_its_planned_load() {
    let files =
        [("big", 5_000_003), ("x/y/z/deep", 3_000_000), ("x/small", 70), ("rest", 4_999_999)];
    let lab = Lab::with(&files);
    let servers = lab.databases::<3>();
    let dbs = dbs(&servers);
    for (scheme, memory) in [
        ("aligned", "0.7"),
        ("compact", "55%"),
        ("product", "7MB"),
        ("broadcast", "1/2"),
        ("best", "3"),
    ] {
        lab.prefetch(&dbs, 4, &format!("--scheme {scheme} --memory {memory}"));
        let report = lab
            .run(&format!(
                "round {dbs} --want c4=big c1=x/small c2=x/y/z/deep --out {scheme} --json"
            ))
            .json();
        for (user, name) in [(4, "big"), (1, "x/small"), (2, "x/y/z/deep")] {
            lab.assert_is(&format!("{scheme}/user-{user}/{name}"), name);
        }
        let plan = format!(
            "plan --messages 3 --users 4 --databases 3 --scheme {scheme} --memory {memory} --message-size 5000003 --json"
        );
        let plan = lab.run(&plan).json();
        assert_eq!(
            (&report["payload_bytes"], &report["planned_load"]),
            (&plan["answer_bytes"], &plan["load"])
        );
    }
}

#[test]
fn get_works_without_a_cache_and_takes_two_calls_with_one() {
    let lab = Lab::with(&[("dir/a", 9000), ("b", 8000), ("c", 7000)]);
    let servers = [lab.server("serve lib"), lab.server("serve lib.pack")];
    let spies = servers.each_ref().map(Spy::on);
    let dbs = dbs(&spies);
    assert_eq!(lab.run(&format!("get dir/a {dbs} --json")).json()["planned_load"], "7/4");
    lab.assert_is("a", "dir/a");
    assert_eq!(lab.run(&format!("get b {dbs} -o -")).stdout, noise("b", 8000));
    assert_eq!(
        lab.run(&format!("list --db {}", servers[0])).ok(),
        "8000  b\n7000  c\n9000  dir/a\n"
    );

    lab.prefetch(&dbs, 2, "--memory 1");
    spies.iter().for_each(|spy| drop(spy.take()));
    lab.run(&format!("get c {dbs} --cache c2 -o new/")).ok();
    lab.assert_is("new/c", "c");
    assert_eq!(lab.run("list --cache c2").ok(), "8000  b\n7000  c\n9000  dir/a\n");
    spies.iter().for_each(|spy| assert_eq!(spy.take().call_names(), ["Describe", "Answer"]));
    assert_eq!(lab.names("tmp"), [""; 0]);
}

#[test]
fn many_files_cost_far_less_than_separate_retrievals() {
    let lab = Lab::new();
    for file in 0..5000 {
        lab.write(
            &format!("lib/{}/{file}.h", file % 50),
            &noise(&file.to_string(), file * file % 3001),
        );
    }
    lab.write("lib/largest", &noise("largest", 20_000));
    let report = lab.run("demo --library lib --users 8 --memory 25% --json").json();
    assert_eq!(report["files"].as_array().unwrap().len(), 8);
    assert!(number(&report, "load") < 0.4 * number(&report, "separate_load"), "{report}");
}

#[test]
fn threads_share_one_stripe_of_a_large_library() {
    let lab = Lab::new();
    lab.run("sample --out lib --messages 1000 --message-size 20001").ok();
    let servers = [1, 3].map(|threads| lab.server(&format!("serve lib --threads {threads}")));
    for name in ["file-1.bin", "file-500.bin", "file-1000.bin"] {
        lab.run(&format!("get {name} {}", dbs(&servers))).ok();
        assert!(lab.read(name) == lab.read(&format!("lib/{name}")));
    }
}

#[test]
fn two_hundred_users_share_a_round_in_groups() {
    let report = Lab::new()
        .run("demo --messages 300 --message-size 2KiB --users 200 --memory 75% --json")
        .json();
    assert_eq!(report["files"].as_array().unwrap().len(), 200);
    assert!(number(&report, "load") < 0.5 * number(&report, "separate_load"), "{report}");
}

#[test]
fn a_hundred_thousand_files_work_with_a_query_and_a_manifest_past_four_mebibytes() {
    let lab = Lab::new();
    std::fs::create_dir(lab.path("lib")).unwrap();
    for name in (0..100_000).map(|file| file.to_string()) {
        std::fs::write(lab.path(&format!("lib/{name}")), noise(&name, 128)).unwrap();
    }
    lab.run("pack lib -o lib.pack").ok();
    let servers = lab.databases::<2>();
    let dbs = dbs(&servers);
    let filled = lab
        .run(&format!("prefetch {dbs} --users 340 --user 300 --memory 0 --cache c --json"))
        .json();
    assert!(number(&filled, "wire_bytes_down") > (4 << 20) as f64);
    let report = lab.run(&format!("get 77777 {dbs} --cache c --json")).json();
    assert!(number(&report["databases"][0], "wire_bytes_up") > (4 << 20) as f64, "{report}");
    lab.assert_is("77777", "77777");
}

#[test]
fn each_mistake_gives_one_clear_message_and_no_file() {
    let lab = Lab::with(&[("docs/report.txt", 600), ("b", 600)]);
    lab.write("other/a", b"other");
    let ([a, b, c], other) = (lab.databases::<3>(), [(); 2].map(|()| lab.server("serve other")));
    let both = format!("--db {a} --db {b}");
    lab.prefetch(&both, 2, "--memory 1");
    let prefetch = format!("prefetch {both} --users 2 --cache out");
    for (line, code, words) in [
        (
            format!("get docs/reprot.txt {both} -o out"),
            1,
            &["no file named", "did you mean \"docs/report.txt\""][..],
        ),
        (format!("get report.txt {both} -o out"), 1, &["did you mean \"docs/report.txt\""]),
        (
            format!("get b --db {a} --db 127.0.0.1:1 -o out"),
            1,
            &["database 127.0.0.1:1", "unreachable"],
        ),
        (format!("get b --db {a} --db {} -o out", other[0]), 1, &["different libraries"]),
        (format!("get '*.txt' {both} -o out"), 1, &["did you mean \"**/*.txt\""]),
        (format!("get '' {both} -o out"), 1, &["no file named"]),
        (format!("get b zzz {both} -o out"), 1, &["\"zzz\""]),
        (format!("get b docs {both} -o -"), 2, &["one file"]),
        (format!("get b docs {both} -o lib.pack"), 1, &["cannot write"]),
        (format!("{prefetch} --user 1 --memory 1 --asking 3"), 2, &["from 1 to 2"]),
        (format!("get b --db {a} -o out"), 2, &["at least two"]),
        (format!("get b {} --cache c1 -o out", dbs(&other)), 1, &["stale", "mupir prefetch"]),
        (format!("get b {both} --db {c} --cache c1 -o out"), 1, &["for 2 databases, not 3"]),
        (format!("get b {both} --cache lib.pack -o out"), 1, &["not a cache file"]),
        (format!("get b {both} --cache nothing -o out"), 1, &["cannot read", "mupir prefetch"]),
        (format!("round {both} --want c1=b c2=zzz --out out"), 1, &["\"zzz\"", "mupir list"]),
        (format!("{prefetch} --user 1 --memory 3"), 2, &["out of range", "0 to 2"]),
        (format!("{prefetch} --user 0 --memory 1"), 2, &["from 1 to 2"]),
        (format!("{prefetch} --user 1 --memory 1 --scheme no-privacy"), 2, &["not a scheme"]),
    ] {
        lab.run(&line).fails(code, words);
        lab.assert_no("out");
    }
}
