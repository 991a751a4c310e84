//! `plan`, `measure`, `explain` and `audit`.

use std::collections::{BTreeSet, HashMap};

use serde_json::json;

use crate::support::{Lab, dbs, number};

const PAPER: &str = "--messages 2 --users 3 --databases 2";

#[test]
fn plan_gives_exact_loads_corners_and_a_plot() {
    let lab = Lab::new();
    let plan = lab.run(&format!("plan {PAPER} --memory 2/3 --json")).json();
    assert_eq!(
        json!([plan["memory"], plan["load"], plan["lower_bound"], plan["gap"]]),
        json!(["2/3", "9/8", "1", 1.125])
    );
    let plan = lab.run(&format!("plan {PAPER} --plot p.svg --json")).json();
    let corners = plan["corners"]
        .as_array()
        .unwrap()
        .iter()
        .map(|corner| json!([corner["memory"], corner["load"]]));
    assert_eq!(
        json!(Vec::from_iter(corners)),
        json!([["0", "2"], ["1/3", "3/2"], ["1", "3/4"], ["2", "0"]])
    );
    let svg = String::from_utf8(lab.read("p.svg")).unwrap();
    assert!(
        ["aligned", "product", "compact", "lower bound"].iter().all(|label| svg.contains(label))
    );
    lab.run("plan --messages 1000000 --users 1000 --databases 3 --memory 10% --plot p.svg").ok();
    lab.run("plan --messages 100 --users 8 --databases 2 --memory 1 --scheme product")
        .fails(2, &["the limit is", "use the compact"]);
}

#[test]
fn measure_lands_on_every_curve() {
    let lab = Lab::new();
    let sweep = lab.run("measure --message-size 72000 --csv m.csv --plot m.svg --json").json();
    let csv = String::from_utf8(lab.read("m.csv")).unwrap();
    assert_eq!((sweep["points"].as_array().unwrap().len(), csv.lines().count()), (56, 57));
    for line in csv.lines().skip(1) {
        let cells: Vec<f64> =
            line.split(',').skip(1).take(4).map(|cell| cell.parse().unwrap()).collect();
        assert!((cells[1] - cells[3]).abs() <= 0.002 * cells[3], "{line}");
    }
    assert!(
        csv.contains("\nproduct,1.0,0.875,")
            && csv.contains("\naligned,1.0,0.75,")
            && csv.contains("\nthreshold,")
            && csv.contains("\nno-privacy,")
    );
    assert!(String::from_utf8(lab.read("m.svg")).unwrap().matches("<circle").count() >= 56);
}

#[test]
fn measure_takes_running_databases_and_says_what_it_leaves_out() {
    let lab = Lab::new();
    lab.run("sample --out lib --messages 40 --message-size 6000").ok();
    let servers = [(); 3].map(|()| lab.server("serve lib"));
    let outcome = lab.run(&format!("measure {} --users 2 --memory 50% --json", dbs(&servers)));
    assert!(outcome.stderr.contains("the product scheme cannot run"));
    assert_eq!(
        (number(&outcome.json(), "databases"), number(&outcome.json()["points"][0], "load")),
        (3.0, 0.75)
    );
}

#[test]
fn every_equation_that_explain_prints_holds() {
    let lab = Lab::new();
    for flags in [
        "--memory 1/3",
        "--memory 2/3",
        "--memory 1 --scheme product",
        "--memory 0.1",
        "--memory 1.9",
    ] {
        let line = format!("explain {PAPER} {flags} --demands 1,1,2 --seed 7");
        assert_eq!(lab.run(&line).ok(), lab.run(&line).ok());
        for segment in lab.run(&format!("{line} --json")).json()["segments"].as_array().unwrap() {
            let list = |value: &serde_json::Value| value.as_array().unwrap().clone();
            let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
            let answers =
                list(&segment["databases"]).into_iter().flat_map(|answers| list(&answers));
            let sums: HashMap<_, _> =
                answers.map(|answer| (text(&answer["name"]), text(&answer["sum"]))).collect();
            for (user, letter) in ["A", "A", "B"].into_iter().enumerate() {
                let mut known: BTreeSet<String> =
                    list(&segment["caches"][user]).iter().map(text).collect();
                for step in list(&segment["decoding"][user]).iter().map(text) {
                    let (target, terms) = step.split_once(" = ").unwrap();
                    let mut left = BTreeSet::new();
                    for term in terms.split(" + ") {
                        assert!(sums.contains_key(term) || known.contains(term), "{step}");
                        let packets = sums
                            .get(term)
                            .map_or(term, String::as_str)
                            .split(" + ")
                            .filter(|p| *p != "0");
                        left = &left ^ &packets.collect();
                    }
                    assert_eq!(left, [target].into(), "{step}");
                    known.insert(target.to_owned());
                }
                assert_eq!(
                    segment["packets"],
                    known.iter().filter(|packet| packet.starts_with(letter)).count()
                );
            }
        }
    }
    lab.run(&format!("explain {PAPER} --memory 1 --demands 1,3,1")).fails(2, &["from 1 to 2"]);
    lab.run("explain --messages 99 --users 1 --databases 2 --memory 1 --demands 1")
        .fails(2, &["too large"]);
}

#[test]
fn audit_samples_what_it_cannot_enumerate_and_its_control_fails() {
    let audit = Lab::new()
        .run("audit --messages 500 --users 8 --databases 2 --memory 25% --draws 200 --json")
        .json();
    let verdicts = json!([
        audit["method"],
        audit["private"],
        audit["control"]["method"],
        audit["control"]["private"]
    ]);
    assert_eq!(verdicts, json!(["sampled", true, "sampled", false]));
}

/// The naive scheme is the best baseline at the first site, and separate retrievals are at the second.
#[test]
fn a_load_is_shown_beside_the_naive_scheme_separate_retrievals_and_a_mirror() {
    let lab = Lab::new();
    for (messages, users, naive, separate, best) in [(4, 8, 2, 8.0, 2.0), (40, 2, 20, 2.0, 2.0)] {
        let site = format!(
            "--messages {messages} --message-size 6000 --users {users} --databases 2 --memory 50%"
        );
        let demo = lab.run(&format!("demo {site} --json")).json();
        let plan = lab.run(&format!("plan {site} --json")).json();
        let sweep = lab.run(&format!("measure {site} --scheme best --json")).json();
        let point = &sweep["points"][0];
        for report in [&demo, &plan, point] {
            assert_eq!(report["naive_load"], naive.to_string());
            assert_eq!(report["mirror_bytes"], messages * 6000);
        }
        for report in [&demo, &plan] {
            assert!(
                (0.9..=1.0).contains(&(number(report, "separate_load") / separate)),
                "{report}"
            );
        }
        assert_eq!(point["baseline_load"], best);

        let text = lab.run(&format!("demo {site}")).ok();
        let row = text.lines().find(|line| line.starts_with("sending all that is not cached"));
        let cells = Vec::from_iter(row.unwrap().split_whitespace().rev().take(2));
        assert_eq!(cells, [naive.to_string(), (naive * 6000).to_string()]);
        for command in ["demo", "plan", "measure --scheme best"] {
            let text = lab.run(&format!("{command} {site}")).ok();
            assert!(text.contains("not cached") && text.contains("plain mirror"), "{text}");
        }
    }
}
