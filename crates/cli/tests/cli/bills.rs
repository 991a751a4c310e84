//! What `plan` says of steady rounds and of a month's reading.

use serde_json::{Value, json};

use crate::support::proxy::Proxy;
use crate::support::{Lab, dbs, number, until};

const LARGE: &str = "plan --files 19000000 --library-size 53GB";
const BURSTS: &str = "--steady 2Mbit --window 500ms --linger 1s";

fn plan(flags: &str) -> Value {
    Lab::new().run(&format!("{LARGE} {flags} --json")).json()
}

#[test]
fn an_indexed_library_gets_keys_and_messages_that_follow_its_files() {
    let lab = Lab::new();
    for (flags, size) in [
        ("--files 1000 --library-size 1MB", 4096),
        ("--files 1000 --library-size 9MB --message-size auto", 16_384),
        ("--files 1000 --library-size 9GB", 65_536),
        ("--files 1000 --library-size 9GB --message-size 1MiB", 1 << 20),
        // At 16 KiB the directory would have 4.4 MiB.
        ("--files 19000000 --library-size 53GB", 32_768),
    ] {
        let plan = lab.run(&format!("plan {flags} --json")).json();
        assert_eq!(json!([plan["message_bytes"], plan["queries"]]), json!([size, "keys"]));
    }
    assert_eq!(plan("--databases 3")["queries"], "bits");
}

#[test]
fn plan_warns_of_a_heavy_upload_and_a_grown_window_with_their_cures() {
    let warnings = |flags: &str| {
        let outcome = Lab::new().run(&format!("{LARGE} --steady 2Mbit {flags} --json"));
        let warnings = outcome.json()["steady"]["warnings"].as_array().unwrap().clone();
        assert!(warnings.iter().all(|text| outcome.stderr.contains(text.as_str().unwrap())));
        Vec::from_iter(warnings.iter().map(Value::to_string)).concat()
    };
    assert_eq!(warnings("--window 1s"), "");
    assert!(warnings("--window 1s --queries bits").contains("use --queries keys"));
    assert!(warnings("--window 100ms").contains("raise --steady"));
}

#[test]
fn the_bill_says_when_a_mirror_is_cheaper() {
    let lab = Lab::new();
    for (flags, is_cheaper) in [
        ("", false),
        (BURSTS, false),
        ("--steady 2Mbit", true),
        ("--users 30 --memory 25% --steady 2Mbit --linger 10s", true),
    ] {
        let bill = &plan(&format!("--reads 50 {flags}"))["bill"];
        let parts = ["download_bytes", "upload_bytes", "fill_bytes"].map(|key| number(bill, key));
        assert_eq!(number(bill, "total_bytes"), parts.iter().sum::<f64>());
        assert_eq!(bill["mirror_is_cheaper"], is_cheaper, "{bill}");
        assert_eq!(number(bill, "total_bytes") > 53e9, is_cheaper);
        let text = lab.run(&format!("{LARGE} --reads 50 {flags}")).ok();
        assert_eq!(text.contains("A mirror is cheaper"), is_cheaper, "{text}");
        assert!(text.lines().all(|line| line.chars().count() <= 80), "{text}");
    }
}

#[test]
fn a_lingering_bill_grows_with_the_reads_up_to_that_of_a_clock_that_never_stops() {
    let bill = |reads: u32| plan(&format!("{BURSTS} --reads {reads}"))["bill"].clone();
    let bills = [0, 50, 5000, 1_000_000].map(bill);
    let down = bills.each_ref().map(|bill| number(bill, "download_bytes"));
    assert!(down.is_sorted() && down[0] > 0.0 && number(&bills[0], "rounds") == 0.0, "{down:?}");
    let endless = plan("--steady 2Mbit --window 500ms --reads 50");
    assert!((down[3] / number(&endless["bill"], "download_bytes") - 1.0).abs() < 1e-3);
    assert!(number(&bills[3], "lane_share") > 1.0);
}

/// A busy machine leaves rounds out, so the bytes are compared for each round that was answered.
#[test]
fn the_bill_has_the_bytes_that_real_steady_rounds_move() {
    let lab = Lab::sample(1000, "2KiB");
    let steady = "--steady 1Mbit --window 50ms --queries keys";
    let plan = lab.run(&format!("plan lib.pack {steady} --reads 1 --json")).json();
    let bill = &plan["bill"];
    let each_round =
        ["download_bytes", "upload_bytes"].map(|key| number(bill, key) / number(bill, "rounds"));

    let servers = lab.databases::<2>();
    let links = servers.each_ref().map(Proxy::to);
    let _gateway = lab.spawn(&format!("gateway --listen 127.0.0.1:0 {} {steady}", dbs(&links)));
    let after_rounds = |rounds: u64| {
        until("the rounds", || (servers[0].metric("answer_seconds_count") >= rounds).then_some(()));
        let [[down, up], [more_down, more_up]] = links.each_ref().map(Proxy::bytes);
        let rounds = servers[0].metric("answer_seconds_count");
        [rounds, down + more_down, up + more_up].map(|count| count as f64)
    };
    let start = after_rounds(3);
    let end = after_rounds(63);
    for (index, planned) in (1..).zip(each_round) {
        let counted = (end[index] - start[index]) / (end[0] - start[0]);
        assert!((counted / planned - 1.0).abs() < 0.1, "{counted} against {planned}");
    }
}

#[test]
fn the_bill_has_the_fills_and_the_rounds_on_demand_that_a_replay_counts() {
    let lab = Lab::new();
    lab.run("sample --out lib --messages 100 --message-size 64KiB").ok();
    lab.run("pack lib -o lib.pack --index").ok();
    let bursts = "--steady 80Mbit --window 50ms --linger 50ms";
    for (site, is_steady) in [
        ("--users 1 --memory 0".to_owned(), false),
        ("--users 2 --memory 0 --scheme compact --window 10ms".to_owned(), false),
        (format!("--users 1 --memory 0 {bursts}"), true),
        (format!("--users 5 --memory 0 {bursts}"), true),
        (format!("--users 2 --memory 50% {bursts}"), true),
    ] {
        let planned = site.replace("--window 10ms", "");
        let bill = &lab.run(&format!("plan lib.pack {planned} --reads 50 --json")).json()["bill"];
        let line = format!("replay --zipf 0 --requests 12 --library lib.pack {site} --json");
        let replay = lab.run(&line).json();
        let mut pairs = vec![(number(bill, "fill_bytes"), number(&replay, "setup_bytes_down"))];
        // A busy machine makes a lingering clock run longer.
        if !is_steady {
            for (key, way) in [("download_bytes", "down"), ("upload_bytes", "up")] {
                let [all, setup] =
                    ["wire", "setup"].map(|part| number(&replay, &format!("{part}_bytes_{way}")));
                pairs.push((number(bill, key) / number(bill, "reads"), (all - setup) / 12.0));
            }
        }
        for (planned, counted) in pairs {
            assert!((planned / counted - 1.0).abs() < 0.1, "{site}: {planned} against {counted}");
        }
    }
}

#[test]
fn a_bill_refuses_what_it_cannot_work_out() {
    let lab = Lab::new();
    for (flags, words) in [
        ("--files 10", "--library-size"),
        ("--files 0 --library-size 1GB", "at least 1"),
        ("--files 10 --library-size 1GB --message-size 0", "at least 1"),
        ("--files 10 --library-size 1GB --message-size 1", "larger --message-size"),
        ("--files 18446744073709551615 --library-size 1GB", "at most"),
        ("--files 1 --library-size 999999999999999999", "limit"),
        ("--files 10 --library-size 1GB --reads nan", "write a number"),
        ("--files 10 --library-size 1GB --reads 5 --users 1,2", "one value"),
        ("--files 10 --library-size 1GB --reads 5 --linger 1s", "--steady"),
        ("--messages 10 --users 1 --databases 2 --message-size auto", "--files"),
        ("--messages 10 --reads 5", "--reads"),
    ] {
        lab.run(&format!("plan {flags}")).fails(2, &[words]);
    }
}
