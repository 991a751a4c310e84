//! What a researcher takes from `plan` and `measure`: the columns, the sweeps and the plots.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use crate::support::{Lab, number};

const SOME_ASK: &str = "--messages 64 --message-size 16KiB --memory 25% --users 20 --databases 2 \
                        --asking 1,4,20 --scheme best";

type Row = BTreeMap<String, String>;

fn rows(lab: &Lab, line: &str) -> Vec<Row> {
    let csv = lab.run(&format!("{line} --csv -")).ok();
    let mut lines = csv.lines().map(|line| Vec::from_iter(line.split(',').map(String::from)));
    let header = lines.next().unwrap();
    let rows = lines.inspect(|cells| assert_eq!(cells.len(), header.len()));
    rows.map(|cells| header.iter().cloned().zip(cells).collect()).collect()
}

fn cell(row: &Row, column: &str) -> f64 {
    row[column].parse().unwrap()
}

fn cells(rows: &[Row], columns: &[&str]) -> Vec<String> {
    let of_row = |row: &Row| Vec::from_iter(columns.iter().map(|&name| &*row[name])).join(" ");
    rows.iter().map(of_row).collect()
}

#[test]
fn the_table_of_columns_has_those_of_the_output_and_no_others() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/measuring.md");
    let page = std::fs::read_to_string(path).unwrap();
    let table = page.lines().skip_while(|line| !line.starts_with("| Column |")).skip(2);
    let [mut all, mut planned, mut replayed] = [(); 3].map(|()| BTreeSet::new());
    for line in table.take_while(|line| line.starts_with('|')) {
        for name in line.split('|').nth(1).unwrap().split('`').skip(1).step_by(2) {
            let is_of_replay = line.contains("| Only `replay`");
            let defined = if is_of_replay { &mut replayed } else { &mut all };
            assert!(defined.insert(name.to_owned()), "{name} is defined twice");
            if !line.contains("| Only `") {
                planned.insert(name.to_owned());
            }
        }
    }
    let lab = Lab::sample(2, 100);
    let replay = "replay --zipf 1 --requests 1 --library lib.pack";
    let mut keys = BTreeSet::from_iter(rows(&lab, replay).remove(0).into_keys());
    let report = lab.run(&format!("{replay} --json")).json();
    keys.extend(report.as_object().unwrap().keys().cloned());
    assert_eq!(keys, replayed);

    let flags =
        "--messages 4 --message-size 600 --users 2,3 --databases 2 --memory 1 --scheme best";
    for (command, defined) in [("measure", all), ("plan", planned)] {
        let line = format!("{command} {flags}");
        assert_eq!(BTreeSet::from_iter(rows(&lab, &line)[0].keys().cloned()), defined);
        let sweep = lab.run(&format!("{line} --json")).json();
        let keys = sweep["points"][0].as_object().unwrap().keys();
        assert_eq!(BTreeSet::from_iter(keys.map(|key| key.replace("_decimal", ""))), defined);
    }
}

#[test]
fn plan_and_measure_agree_on_every_column_that_is_not_counted() {
    let lab = Lab::new();
    let [planned, measured] =
        ["plan", "measure"].map(|command| rows(&lab, &format!("{command} {SOME_ASK}")));
    assert_eq!((planned.len(), measured.len()), (3, 3));
    for (planned, measured) in planned.iter().zip(&measured) {
        for (column, value) in planned.iter().filter(|(column, _)| *column != "load") {
            assert_eq!(value, &measured[column], "{column}");
        }
        assert_eq!(planned["load"], planned["planned_load"]);
        assert_eq!(measured["total_bytes"], measured["payload_bytes"]);
        assert!(cell(measured, "load") >= cell(measured, "lower_bound"), "{measured:?}");
        assert!(cell(measured, "query_bytes") < cell(measured, "wire_bytes_up"));
        assert!(cell(planned, "array_members") > 0.0 && cell(planned, "packets") > 0.0);
    }
}

#[test]
fn no_row_of_any_scheme_is_under_its_bound() {
    let lab = Lab::new();
    let schemes = "best,aligned,compact,product,broadcast,sealed,cia,threshold,no-privacy";
    let line = format!(
        "plan --messages 2,5 --users 2,5 --asking 1,2,5 --databases 2,4 --collude 1,2 --spare 0,1 \
         --steps 8 --scheme {schemes}"
    );
    let rows = rows(&lab, &line);
    assert_eq!(BTreeSet::from_iter(cells(&rows, &["scheme"])).len(), 9);
    for row in &rows {
        for load in ["load", "planned_load", "formula_load"] {
            assert!(cell(row, load) >= cell(row, "lower_bound"), "{load} of {row:?}");
        }
    }
    let line = "plan --messages 1000 --users 1 --databases 3 --collude 2 --memory 0 --json";
    assert!((number(&lab.run(line).json(), "gap") - 1.0).abs() < 1e-9);
    let line = "plan --messages 64 --users 20 --asking 1 --databases 2 --memory 25% --json";
    assert!((number(&lab.run(line).json(), "gap") - 1.0).abs() < 1e-9);
}

#[test]
fn libraries_and_arrays_can_be_swept() {
    let lab = Lab::new();
    lab.write("two", b"* 1\n1 *\n");
    lab.write("three", b"* 1 2\n1 * 3\n2 3 *\n");
    let flags = "--messages 6,12 --message-size 600B,6kB --databases 2 --scheme compact";
    for command in ["plan", "measure"] {
        let rows = rows(&lab, &format!("{command} {flags} --array two --array three"));
        let columns = ["messages", "message_bytes", "array_number", "users", "memory", "load"];
        let cells = cells(&rows, &columns);
        assert_eq!(BTreeSet::from_iter(&cells).len(), 8);
        assert_eq!([&cells[0], &cells[7]], ["6 600 1 2 3.0 1.0", "12 6000 2 3 4.0 2.0"]);
    }
    for size in ["1,5MiB", "1,000"] {
        let line = format!("plan --messages 2 --users 2 --databases 2 --message-size {size}");
        lab.run(&line).fails(2, &["--message-size"]);
    }
}

#[test]
fn points_that_cannot_run_are_skipped_and_counted() {
    let lab = Lab::new();
    let site = "--messages 8 --message-size 600 --users 2 --memory 50% --databases 2,3";
    for command in ["plan", "measure"] {
        let outcome =
            lab.run(&format!("{command} {site} --collude 1,2 --scheme compact,threshold --json"));
        let sweep = outcome.json();
        assert_eq!((sweep["points"].as_array().unwrap().len(), &sweep["skipped"]), (5, &json!(3)));
        for words in ["skipped 2 of 8 points", "skipped 1 of 8 points", "use the threshold scheme"]
        {
            assert!(outcome.stderr.contains(words), "{}", outcome.stderr);
        }
        lab.run(&format!("{command} {site} --collude 3,4 --scheme best"))
            .fails(2, &["add databases"]);
    }
}

/// It gives how many there are.
fn check_twins(value: &Value) -> usize {
    let mut twins = value.as_array().into_iter().flatten().map(check_twins).sum();
    for (key, inner) in value.as_object().into_iter().flatten() {
        if let Some(exact) = inner.as_str().and_then(mupir_core::Fraction::parse) {
            assert!((number(value, &format!("{key}_decimal")) - exact.to_f64()).abs() < 1e-12);
            twins += 1;
        }
        twins += check_twins(inner);
    }
    twins
}

#[test]
fn every_exact_value_has_a_twin_that_is_a_number() {
    let lab = Lab::new();
    let site = "--messages 2 --users 3 --databases 2 --json";
    for flags in [
        "plan",
        "plan --memory 2/3",
        "plan --memory 1/3,2/3",
        "plan --memory 1 --scheme sealed",
        "measure --memory 1/3 --message-size 600",
        "demo --memory 1/3 --message-size 600",
        "audit --memory 1/3",
        "explain --memory 1/3 --demands 1,1,2",
    ] {
        let value = lab.run(&format!("{flags} {site}")).json();
        assert!(check_twins(&value) > 0, "{flags}");
    }
}

#[test]
fn keys_cut_the_upload_that_is_planned_counted_and_drawn() {
    let lab = Lab::new();
    let site = "--message-size 64 --users 2 --databases 2 --memory 0 --scheme compact";
    let measured = rows(&lab, &format!("measure {site} --messages 4096 --queries bits,keys"));
    // A key for 32 leaves has 5 levels, and each user sends one to each database.
    assert_eq!(cells(&measured, &["queries", "query_bytes"]), ["bits 2048", "keys 468"]);
    let saved = cell(&measured[0], "wire_bytes_up") - cell(&measured[1], "wire_bytes_up");
    assert!(saved > 1400.0 && measured[0]["payload_bytes"] == measured[1]["payload_bytes"]);

    let line = format!("plan {site} --messages 100,10000,1000000 --queries bits,keys --plot -");
    let svg = lab.run(&format!("{line} --y-axis upload")).ok();
    for words in ["compact, keys", "upload to all databases", "messages K", "10⁵"] {
        assert!(svg.contains(words), "{words}");
    }
    assert!(lab.run(&format!("{line} --y-axis L")).ok().contains("packets L"));
    for command in ["plan", "measure", "audit"] {
        let site = "--messages 9 --message-size 600 --users 2 --databases 3 --memory 0";
        lab.run(&format!("{command} {site} --queries keys")).fails(2, &["exactly 2 databases"]);
    }
}

#[test]
fn the_audit_of_keys_is_sampled_and_finds_a_fix_that_keeps_its_lowest_bit() {
    let lab = Lab::new();
    let site = "--users 2 --databases 2 --memory 50% --scheme compact --queries keys --json";
    let audit = lab.run(&format!("audit {site} --messages 5000 --width 2 --draws 400")).json();
    let control = &audit["control"];
    assert_eq!(
        json!([audit["queries"], audit["method"], audit["private"]]),
        json!(["keys", "sampled", true])
    );
    assert_eq!(json!([control["kind"], control["private"]]), json!(["leaking-keys", false]));

    let short = lab.run(&format!("audit {site} --messages 2"));
    assert!(short.json()["queries"] == "bits" && short.stderr.contains("no shorter"));
}
