//! Sweeps and their files, the CIA scheme, and arrays from a file.

use serde_json::{Value, json};

use crate::support::{Lab, dbs, number};

/// Six members on four blocks.
const ARRAY: &str = "* * * 1 2 3\n* 1 2 * * 4\n1 * 3 * 4 *\n2 3 * 4 * *\n";

fn column(points: &Value, key: &str) -> Value {
    points.as_array().unwrap().iter().map(|point| point[key].clone()).collect()
}

#[test]
fn plan_gives_every_corner_of_theorem_1_beside_what_runs() {
    let line = "plan --messages 2 --users 100 --databases 2 --scheme aligned";
    let plan = Lab::new().run(&format!("{line} --json")).json();
    let corners = plan["formula_corners"].as_array().unwrap();
    assert_eq!(corners.len(), 36);
    assert_eq!(
        json!([corners[1]["load"], corners[1]["runnable_load"]]),
        json!(["102/101", "338/303"])
    );
}

#[test]
fn the_csv_files_of_plan_and_measure_carry_their_settings() {
    let lab = Lab::new();
    let flags = "--messages 9 --message-size 24000 --users 2..4 --databases 2,3 --asking 1,2 \
                 --memory 50% --scheme compact,sealed --csv -";
    let [planned, measured] = ["plan", "measure"].map(|command| {
        let csv = lab.run(&format!("{command} {flags}")).ok();
        let rows = Vec::from_iter(csv.lines().map(|line| Vec::from_iter(line.split(','))));
        let keys =
            ["scheme", "users", "databases", "asking", "memory", "messages", "message_bytes"];
        let places = keys.map(|key| rows[0].iter().position(|name| *name == key).unwrap());
        Vec::from_iter(rows[1..].iter().map(|row| places.map(|place| row[place]).join(" ")))
    });
    assert!(planned.len() == 24 && planned == measured, "{planned:?} {measured:?}");
    assert!(planned.contains(&"sealed 4 3 1 4.5 9 24000".to_owned()));
    lab.assert_no("-");
}

#[test]
fn a_plot_has_the_schemes_named_and_no_other_format() {
    let (lab, line) = (Lab::new(), "plan --messages 2 --users 3 --databases 2");
    let svg = lab.run(&format!("{line} --scheme aligned --plot -")).ok();
    assert!(svg.contains("aligned") && !svg.contains("product") && svg.contains("no privacy"));
    lab.run(&format!("{line} --plot x.png")).fails(2, &["x.svg", "rsvg-convert"]);
    lab.run(&format!("{line} --plot - --json")).fails(2, &["standard output"]);
    lab.assert_no("x.png");
}

#[test]
fn cia_reaches_its_corner_for_any_number_of_databases() {
    const SIZE: usize = 240_000;
    let lab = Lab::two(SIZE);
    let servers = lab.databases::<6>();
    for n in 2..=6 {
        let dbs = dbs(&servers[..n]);
        lab.prefetch(&dbs, 2, &format!("--memory {}/{} --scheme cia --force", n - 1, 2 * n));
        assert!(lab.read("c1").len() <= SIZE * (n - 1) / (2 * n) + 1024);
        for (first, second) in [("a", "b"), ("b", "b")] {
            let line = format!(
                "round {dbs} --want c1={first} --want c2={second} --out out --force --json"
            );
            assert_eq!(lab.run(&line).json()["payload_bytes"], SIZE * (n + 1) / n);
            lab.assert_is(&format!("out/user-1/{first}"), first);
            lab.assert_is(&format!("out/user-2/{second}"), second);
        }
    }
    let line = "plan --messages 2 --databases 2 --memory 1/4";
    assert_eq!(lab.run(&format!("{line} --users 2 --json")).json()["load"], "13/8");
    lab.run(&format!("{line} --users 3 --scheme cia")).fails(2, &["two users"]);
}

#[test]
fn cia_and_a_given_array_run_through_a_coordinator() {
    let lab = Lab::two(24_000);
    lab.write("array.txt", ARRAY.as_bytes());
    let servers = lab.databases::<2>();
    for (flags, load) in
        [("--users 2 --memory 1/4 --scheme cia", 1.5), ("--array array.txt --scheme compact", 2.0)]
    {
        let coordinator =
            lab.server(&format!("coordinate {} {flags} --window 10ms", dbs(&servers)));
        let flags = format!("--coordinator {coordinator} --cache c --force --json");
        lab.run(&format!("prefetch --user 2 {flags}")).ok();
        assert_eq!(number(&lab.run(&format!("get b {flags}")).json(), "load"), load);
        lab.assert_is("b", "b");
    }
}

#[test]
fn an_array_from_a_file_sets_the_users_and_the_memory() {
    let lab = Lab::new();
    lab.write("array.txt", ARRAY.as_bytes());
    let site = "--messages 12 --databases 2 --array array.txt";
    let line = format!("measure {site} --message-size 8000 --scheme compact,sealed --json");
    let points = &lab.run(&line).json()["points"];
    assert_eq!(
        json!([column(points, "users"), column(points, "memory"), column(points, "load")]),
        json!([[6, 6], ["6", "6"], [2.0, 1.0]])
    );
    let story = lab.run(&format!("explain {site} --scheme compact --demands 1,2,3,4,5,6")).ok();
    assert!(story.contains("sum 1, for users 1, 2, 4"), "{story}");
    assert_eq!(
        lab.run(&format!("audit {site} --scheme compact --draws 64 --json")).json()["private"],
        true
    );
    lab.write("array.txt", ARRAY.replacen('4', "1", 1).as_bytes());
    lab.run(&format!("plan {site}")).fails(1, &["array.txt", "row 2, column 6"]);
}
