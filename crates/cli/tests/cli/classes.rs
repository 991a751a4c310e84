//! Size classes, and leaving files out.

use serde_json::{Value, json};

use crate::support::spy::Spy;
use crate::support::{Lab, dbs, noise, number};

/// The message size of each class.
const SIZES: [(&str, usize); 3] = [("large", 140_000), ("medium", 14_000), ("small", 1400)];

/// Three classes of 40 files each.
pub(crate) fn library() -> Lab {
    let lab = Lab::new();
    for ((class, size), index) in
        SIZES.into_iter().flat_map(|class| (0..40).map(move |index| (class, index)))
    {
        let name = format!("lib/{class}/{index}");
        lab.write(&name, &noise(&name, size - index * size / 60));
    }
    lab.run("pack lib -o lib.pack --size-classes").ok();
    lab
}

#[test]
fn a_file_costs_what_its_class_does_under_every_scheme_and_route() {
    let lab = library();
    let servers = lab.databases::<2>();
    let dbs = dbs(&servers);
    lab.prefetch(&dbs, 4, "--memory 25% --scheme compact");
    let site =
        lab.server(&format!("coordinate {dbs} --users 4 --memory 25% --window 0 --skip-absent"));
    for via in [format!("{dbs} --skip-absent"), format!("--coordinator {site}")] {
        for (class, size) in SIZES {
            let report =
                lab.run(&format!("get {class}/7 {via} --cache c2 -o out --force --json")).json();
            assert_eq!(
                json!([report["payload_bytes"], report["load"]]),
                json!([size * 3 / 2, 1.5])
            );
            lab.assert_is("out", &format!("{class}/7"));
        }
    }
    for settings in ["--scheme aligned --memory 3", "--scheme broadcast --memory 1MB", "--memory 0"]
    {
        lab.run(&format!("prefetch {dbs} --users 3 --user 3 {settings} --cache c")).ok();
        lab.run(&format!("get large/1 'small/3*' {dbs} --cache c -o all --force")).ok();
        ["large/1", "small/3", "small/39"]
            .iter()
            .for_each(|name| lab.assert_is(&format!("all/{name}"), name));
    }
    lab.run(&format!("get medium/0 {dbs}")).ok();
    lab.assert_is("0", "medium/0");
    lab.run(&format!("prefetch {dbs} --users 3 --user 3 --memory 1GB --cache c"))
        .fails(2, &["out of range"]);
    assert_eq!(lab.run("demo --library lib.pack --users 4 --json").json()["load"], 3.0);
}

#[test]
fn requests_in_several_classes_are_one_round_by_broadcast() {
    let site = crate::broadcast::Site::new(library(), "--window 1h");
    assert!(
        site.all("prefetch --user {}").iter().all(|report| report["broadcast"]["fallbacks"] == 0)
    );
    for (user, report) in (1..).zip(site.all("get large/{} small/{} -o out")) {
        assert!(report["requests"] == 2 && report["broadcast"]["fallbacks"] == 0, "{report}");
        assert!((number(&report, "load") - 4.04).abs() < 0.01, "{report}");
        site.lab.assert_is(&format!("out/small/{user}"), &format!("small/{user}"));
    }
    assert_eq!(site.coordinator.metric("rounds_total"), 1);
}

#[test]
fn a_database_learns_the_class_and_nothing_finer_and_not_even_that_with_hide_size() {
    let lab = library();
    let servers = lab.databases::<2>();
    let spies = servers.each_ref().map(Spy::on);
    let site = lab.server(&format!("coordinate {} --users 2 --memory 25% --window 0", dbs(&spies)));
    lab.run(&format!("prefetch --coordinator {site} --user 1 --cache c")).ok();
    for via in [dbs(&spies), format!("--coordinator {site}")] {
        let seen = |names: &str| {
            spies[0].take();
            lab.run(&format!("get {names} {via} --cache c -o out/ --force")).ok();
            spies[0].take().without_selectors()
        };
        assert!(seen("medium/0") == seen("medium/39") && seen("medium/0") != seen("small/0"));
        let hidden = seen("large/3 --hide-size");
        assert!(
            hidden.len() == 3
                && hidden == seen("medium/39 --hide-size")
                && hidden == seen("small/0 --hide-size")
        );
        assert!(seen("large/3 small/1 --hide-size") == seen("medium/3 medium/4 --hide-size"));
    }
}

#[test]
fn pack_list_and_plan_describe_the_classes_and_a_plain_pack_suggests_them() {
    let lab = library();
    let text = lab.run("pack lib -o lib.pack --size-classes").ok();
    assert!(
        text.contains("3 size classes")
            && text.contains("cost of a file")
            && text.contains("27.34 KiB"),
        "{text}"
    );
    assert!(lab.run("list lib.pack").ok().contains("  1400  among 40   small/0\n"));
    assert_eq!(lab.run("list --library lib.pack --json").json()["files"][0]["hides_among"], 40);
    let plan = lab.run("plan lib.pack --users 4 --databases 2 --memory 25% --json").json();
    let sizes =
        plan["classes"].as_array().unwrap().iter().map(|class| class["message_bytes"].clone());
    assert_eq!(Value::from_iter(sizes), json!([140_000, 14_000, 1400]));

    (40..400).for_each(|index| lab.write(&format!("lib/small/{index}"), b"tiny"));
    assert!(lab.run("pack lib -o plain.pack").stderr.contains("--size-classes"));
    lab.run("list lib").fails(1, &["not a packed library"]);
}

#[test]
fn exclude_leaves_files_out_and_says_how_many() {
    let lab = Lab::new();
    for name in ["a", "a.tmp", "d/b.tmp", "d/.git/x", "d/.git/y/z", "d/c", "c"] {
        lab.write(&format!("lib/{name}"), name.as_bytes());
    }
    let outcome = lab
        .run("pack lib -o p --exclude '*.tmp' --exclude .git/ --exclude ./c --exclude none --json");
    assert_eq!(outcome.json()["excluded"], 5);
    assert!(
        ["'*.tmp' left out 2 files", "none left out 0 files"]
            .iter()
            .all(|line| outcome.stderr.contains(line))
    );
    assert_eq!(lab.run("list p").ok(), "1  a\n3  d/c\n");
    lab.run("pack lib -o p --exclude '*'").fails(1, &["no files"]);
}
