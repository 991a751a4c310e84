//! `mupir replay`, and the ids by which users' figures can be summed.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use crate::support::proxy::Proxy;
use crate::support::{Lab, dbs, noise, number, until};

const BURSTS: &str = "--steady 4Mbit --window 50ms --linger 100ms";
const LOG: &str = r#"192.0.2.7 - - [01/Mar/2024:00:00:09 +0000] "GET /a.txt?v=2 HTTP/1.1" 200 5
192.0.2.8 - - [01/Mar/2024:09:00:09 +0000] "GET /caf%C3%A9/ HTTP/1.1" 304 - "-" "Browser"
cut off" 200 5
192.0.2.7 - desk [01/Mar/2024:05:00:09 +0000] "GET /gone HTTP/1.1" 200 5
192.0.2.9 - - [01/Mar/2024:05:00:10 +0000] "POST /form HTTP/1.1" 200 5
"#;

type Row = BTreeMap<String, String>;

/// Three files in `lib`, with an index in `lib.pack`.
fn small_library() -> Lab {
    let lab = Lab::new();
    for (name, size) in [("a.txt", 3000), ("café/index.html", 20_000), ("=b, c", 70)] {
        lab.write(&format!("lib/{name}"), &noise(name, size));
    }
    lab.run("pack lib -o lib.pack --index").ok();
    lab
}

/// No cell of the CSV may have a comma.
fn rows(lab: &Lab, path: &str) -> Vec<Row> {
    let csv = String::from_utf8(lab.read(path)).unwrap();
    let mut lines = csv.lines().map(|line| Vec::from_iter(line.split(',').map(String::from)));
    let header = lines.next().unwrap();
    lines.map(|cells| header.iter().cloned().zip(cells).collect()).collect()
}

fn pick(value: &Value, keys: &[&str]) -> Value {
    keys.iter().map(|&key| value[key].clone()).collect()
}

#[test]
fn a_log_is_replayed_in_order_with_its_users_under_either_pace() {
    let lab = small_library();
    lab.write("access.log", LOG.as_bytes());
    for flags in [BURSTS, "--window 10ms", "--shared", "--memory 50% --window 10ms"] {
        let outcome = lab.run(&format!(
            "replay access.log --library lib.pack {flags} --csv r.csv --plot r.svg --json"
        ));
        let report = outcome.json();
        let keys = ["requests", "failed", "missing", "users", "bad_lines", "other_lines"];
        assert_eq!(pick(&report, &keys), json!([3, 1, 1, 3, 1, 1]), "{flags}");
        let keys = ["plain_bytes", "mirror_bytes", "workload_seconds"];
        assert_eq!(pick(&report, &keys), json!([23_000, 23_070, 32_400.0]));
        assert!(number(&report, "skipped_seconds") > 32_000.0);
        assert!(number(&report, "p50_seconds") <= number(&report, "p99_seconds"));
        assert_eq!(number(&report, "site_bytes_down") == 0.0, flags == "--shared");
        assert!(outcome.stderr.contains("line 3") && outcome.stderr.contains("\"gone\""));

        let cells =
            |row: &Row| ["time", "user", "name", "file_bytes"].map(|key| &*row[key]).join("|");
        let expected = [
            "0.000|192.0.2.7|a.txt|3000",
            "18000.000|desk|gone|",
            "32400.000|192.0.2.8|café/index.html|20000",
        ];
        assert_eq!(Vec::from_iter(rows(&lab, "r.csv").iter().map(cells)), expected);
        assert!(String::from_utf8(lab.read("r.svg")).unwrap().contains("plain download"));
    }
    assert!(lab.names("tmp").is_empty());
}

#[test]
fn a_table_is_read_however_it_was_saved_and_its_names_stay_text() {
    let lab = small_library();
    for table in [
        "0,u,a.txt\n90.5,u,\"=b, c\"\n",
        "\u{feff}Reads\r\nName;Time;User;\r\n;;;\r\n=b, c;100,5;u\r\n/a.txt;10;u\r\n",
        "time\tuser\tname\n2024-03-01 00:59\tu\ta.txt\n2024-03-01T02:00:30.5+01:00\tu\t/=b,%20c\n",
    ] {
        lab.write("reads.csv", table.as_bytes());
        let csv = lab.run("replay reads.csv --library lib --csv -").ok();
        let starts = ["time,user,name,", "0.000,u,a.txt,3000,", "90.500,u,\"'=b, c\",70,"];
        assert_eq!(csv.lines().count(), starts.len(), "{csv}");
        assert!(csv.lines().zip(starts).all(|(line, start)| line.starts_with(start)), "{csv}");
    }
}

#[test]
fn the_counts_are_those_that_the_links_carry() {
    let lab = small_library();
    lab.write("reads.csv", b"0,u,a.txt\n500,v,a.txt\n900,u,caf%C3%A9/index.html\n");
    let servers = lab.databases::<2>();
    for flags in ["", "--shared"] {
        let links = servers.each_ref().map(Proxy::to);
        let line = format!("replay reads.csv {} {BURSTS} {flags} --json", dbs(&links));
        let report = lab.run(&line).json();
        let [[down, up], [more_down, more_up]] = links.each_ref().map(Proxy::bytes);
        // The proxies also carry the first look at the library, which is no part of a site's traffic.
        let unseen_down = (down + more_down) as f64 - number(&report, "wire_bytes_down");
        let unseen_up = (up + more_up) as f64 - number(&report, "wire_bytes_up");
        assert!(
            (0.0..2.0 * number(&report, "setup_bytes_down")).contains(&unseen_down),
            "{report}"
        );
        assert!((0.0..2.0 * number(&report, "setup_bytes_up")).contains(&unseen_up), "{report}");
        assert!(number(&report, "wire_bytes_down") > 4.0 * number(&report, "setup_bytes_down"));
    }
}

#[test]
fn zipf_follows_the_popular_list_so_that_a_store_serves_its_head() {
    let lab = Lab::new();
    lab.run("sample --out lib --messages 300 --message-size 4KiB").ok();
    lab.write("popular", b"file-217.bin\nno-such-file\nfile-31.bin\n");
    lab.run("pack lib -o lib.pack --index --popular popular").ok();
    let servers = lab.databases::<2>();
    let zipf =
        format!("replay --zipf 1.5 --requests 200 --reads 8640000 {BURSTS} --csv r.csv --json");
    for (source, rank_of_31) in
        [("--library lib.pack".to_owned(), 1), (format!("{} --popular popular", dbs(&servers)), 2)]
    {
        let report = lab.run(&format!("{zipf} {source} --keep 16KiB --prefetch")).json();
        assert_eq!(pick(&report, &["requests", "failed", "store_bytes"]), json!([200, 0, 16_384]));
        let mut counts: BTreeMap<String, u32> = BTreeMap::new();
        for row in rows(&lab, "r.csv") {
            let is_popular = ["file-217.bin", "file-31.bin"].contains(&&*row["name"]);
            assert!(!is_popular || row["round_ids"].is_empty(), "{row:?}");
            *counts.entry(row["name"].clone()).or_default() += 1;
        }
        let mut ranked = Vec::from_iter(counts.keys());
        ranked.sort_by_key(|name| std::cmp::Reverse(counts[*name]));
        assert_eq!([ranked[0], ranked[rank_of_31]], ["file-217.bin", "file-31.bin"]);
        assert!(ranked.len() > 20 && number(&report, "without_round") < 200.0);
    }
}

#[test]
fn a_seed_picks_the_same_workload_at_any_speed() {
    let lab = Lab::sample(50, 100);
    let reads = |flags: &str| {
        lab.run(&format!("replay --zipf 0 --requests 10 --library lib.pack --csv r.csv {flags}"))
            .ok();
        Vec::from_iter(
            rows(&lab, "r.csv").iter().map(|row| format!("{} {}", row["time"], row["name"])),
        )
    };
    assert_eq!(reads("--seed 1"), reads("--seed 1 --speed 100000 --keep-gaps"));
    assert_ne!(reads("--seed 1"), reads("--seed 2"));
}

#[test]
fn users_of_one_round_get_its_id_and_those_of_the_next_another() {
    let lab = Lab::two(6000);
    let databases = lab.databases::<2>();
    let site = "--users 2 --memory 1 --window 100s";
    let coordinator = lab.server(&format!("coordinate {} {site}", dbs(&databases)));
    lab.prefetch(&dbs(&databases), 2, "--memory 1");
    let mut payloads = BTreeMap::new();
    for _ in 0..2 {
        let get = |user| {
            format!("get a --coordinator {coordinator} --cache c{user} -o {user} --force --json")
        };
        for process in [1, 2].map(|user| lab.spawn(&get(user))) {
            let report = process.wait().json();
            let round = &report["rounds"][0];
            assert_eq!(round["wire_bytes_up"], report["wire_bytes_up"]);
            payloads.insert(round["id"].to_string(), round["payload_bytes"].as_u64().unwrap());
        }
    }
    assert_eq!(payloads.len(), 2);
    assert_eq!(payloads.values().sum::<u64>(), coordinator.metric("payload_bytes_total"));

    lab.write("reads.csv", b"0,u,a\n0,v,b\n1000,u,b\n1000,v,a\n");
    lab.run(&format!("replay reads.csv {} {site} --csv r.csv", dbs(&databases))).ok();
    let rows = rows(&lab, "r.csv");
    let rounds =
        BTreeSet::from_iter(rows.iter().map(|row| (&row["round_ids"], &row["round_bytes"])));
    let bytes = rounds.iter().map(|(_, bytes)| bytes.parse::<u64>().unwrap());
    assert_eq!(Vec::from_iter(bytes), Vec::from_iter(payloads.into_values()));
}

#[test]
fn reads_that_fail_are_counted_and_the_replay_ends() {
    let lab = Lab::sample(100, "4KiB");
    for pace in ["--requests 30 --reads 864000 --keep-gaps", &format!("--requests 6 {BURSTS}")] {
        let [first, second] = lab.databases::<2>();
        let flags = format!("--zipf 0 {pace} --timeout 1s --json");
        let replay = lab.spawn(&format!("replay --db {first} --db {second} {flags}"));
        until("a round", || (second.metric("answer_seconds_count") > 0).then_some(()));
        drop(second);
        let outcome = replay.wait();
        let report = outcome.json();
        assert_eq!(report["missing"], 0);
        assert!(number(&report, "failed") > 0.0 && outcome.stderr.contains("failed, first"));
    }
}

#[test]
fn replay_refuses_what_it_cannot_run() {
    let lab = small_library();
    lab.write("access.log", LOG.as_bytes());
    lab.write("dates.csv", b"01/02/2024 10:00,u,a.txt\n");
    lab.write("log.gz", b"\x1f\x8b\x08\0");
    lab.write("empty", b"");
    for (flags, status, words) in [
        ("", 2, "--zipf"),
        ("access.log --zipf 1", 2, "--zipf"),
        ("--zipf nan", 2, "write a number"),
        ("--zipf 1 --requests 0", 2, "--requests"),
        ("--zipf 1 --steady 1Mbit --speed 100", 2, "lower --speed to 25"),
        ("--zipf 1 --keep 1MB", 2, "--steady"),
        ("--zipf 1 --csv - --json", 2, "standard output"),
        ("access.log --users 2", 2, "--shared"),
        ("access.log --csv access.log", 1, "--force"),
        ("dates.csv", 1, "line 1"),
        ("log.gz", 1, "decompress"),
        ("empty", 1, "no reads"),
        ("absent", 1, "check the path"),
    ] {
        lab.run(&format!("replay --library lib.pack {flags}")).fails(status, &[words]);
    }
    assert_eq!(lab.read("access.log"), LOG.as_bytes());
}
