//! Size classes, and leaving files out.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::process::CommandExt;

use serde_json::{Value, json};

use crate::packing::KINDS;
use crate::support::spy::Spy;
use crate::support::{Lab, Process, dbs, noise, number};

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
    crate::broadcast::have_heard(&site.all("prefetch --user {}"));
    for (user, report) in (1..).zip(site.all("get large/{} small/{} -o out")) {
        assert!(report["requests"] == 2 && report["broadcast"].is_object(), "{report}");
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

/// A folder `lib` with these files, none of them packed yet.
fn folder(names: &[&str]) -> Lab {
    let lab = Lab::new();
    names.iter().for_each(|name| lab.write(&format!("lib/{name}"), name.as_bytes()));
    lab
}

/// The names that `pack lib` publishes with these flags.
fn published(lab: &Lab, flags: &str) -> Vec<String> {
    lab.run(&format!("pack lib -o p {flags}")).ok();
    let listing = lab.run("list p --json").json();
    let files = listing["files"].as_array().unwrap();
    files.iter().map(|file| file["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn an_exact_name_wins_over_a_pattern_and_is_remembered_as_one() {
    let lab = folder(&["Pay [q1]/a", "Pay 1", "d/Pay [q1]"]);
    assert_eq!(published(&lab, "--exclude 'Pay [q1]'"), ["Pay 1"]);
    assert_eq!(published(&lab, "--from p"), ["Pay 1"]);

    // A name that appears later cannot free what a pattern withheld.
    let lab = folder(&["Pay 1", "a"]);
    assert_eq!(published(&lab, "--exclude 'Pay [q1]'"), ["a"]);
    lab.write("lib/Pay [q1]", b"x");
    assert_eq!(published(&lab, "--from p --exclude 'Pay [q1]'"), ["a"]);

    let lab = folder(&["a", "*.tmp", "b.tmp", "d/un[closed", "d/back\\slash", "d/cafe\u{301}"]);
    let flags = "--exclude '*.tmp' --exclude 'un[closed' --exclude 'back\\slash' --exclude café";
    assert_eq!(published(&lab, flags), ["a"]);
}

#[test]
fn no_link_publishes_what_is_excluded() {
    let lab = folder(&["drafts/a", "docs/b", "docs/old/c"]);
    for (target, link) in [("drafts", "latest"), ("drafts/a", "one"), ("docs", "manual")] {
        symlink(target, lab.path(&format!("lib/{link}"))).unwrap();
    }
    assert_eq!(published(&lab, "--exclude drafts --exclude docs/old"), ["docs/b", "manual/b"]);
}

#[test]
fn an_exclude_may_be_a_path_through_the_folder() {
    let lab = folder(&["a", "drafts/b", "d/drafts"]);
    let absolute = lab.path("lib/drafts").display().to_string();
    for path in ["lib/drafts", "./lib//drafts/", "lib/d/../drafts", "'lib/dr*'", &absolute] {
        assert_eq!(published(&lab, &format!("--exclude {path}")), ["a", "d/drafts"], "{path}");
    }
    lab.write("lib/lib/drafts", b"x");
    assert_eq!(published(&lab, "--exclude lib/drafts"), ["a", "d/drafts"]);
}

#[test]
fn an_update_withholds_what_the_earlier_pack_did_and_users_cannot_read_that() {
    for kind in KINDS {
        let lab = folder(&["a", "secret-plans/b", "c.tmp"]);
        assert_eq!(published(&lab, &format!("{kind} --exclude 'secret-*'")), ["a", "c.tmp"]);
        let manifest = mupir_pack::read_manifest(&lab.path("p")).unwrap();
        assert!(!manifest.bytes().windows(6).any(|window| window == b"secret"));

        lab.write("copy", &lab.read("p"));
        lab.write("lib/secret-too", b"x");
        assert_eq!(published(&lab, "--from copy --exclude '*.tmp'"), ["a"]);
        assert_eq!(published(&lab, "--from p"), ["a"]);
        let whole = lab.read("p");
        for cut in [1, 40, 32 + 13 + 10] {
            lab.write("cut", &whole[..whole.len() - cut]);
            lab.run("pack lib -o q --from cut").fails(1, &["damaged"]);
        }
        let outcome = lab.run("pack lib -o p --from p --reset-excludes");
        assert!(outcome.stderr.contains("publishes 3 new names: \"c.tmp\""), "{}", outcome.stderr);
    }
}

#[test]
fn a_link_to_what_may_not_be_read_is_named() {
    let lab = folder(&["a", "locked/sub/b"]);
    fs::set_permissions(lab.path(""), Permissions::from_mode(0o777)).unwrap();
    lab.tool("cp", &format!("{} mupir", env!("CARGO_BIN_EXE_mupir"))).ok();
    fs::rename(lab.path("lib/locked"), lab.path("locked")).unwrap();
    fs::set_permissions(lab.path("locked"), Permissions::from_mode(0o0)).unwrap();
    let pack = |flags: &str| {
        let mut command = lab.program("./mupir", &format!("pack lib -o p {flags}"));
        // Root reads anything, so another user runs the copy.
        if lab.path("lib").metadata().unwrap().uid() == 0 {
            command.uid(65534);
        }
        Process::spawn(&mut command).wait()
    };
    symlink("../locked", lab.path("lib/outside")).unwrap();
    let outcome = pack("");
    outcome.ok();
    assert!(outcome.stderr.contains("lib/outside\": it is a symbolic link that leaves"));

    symlink("../locked/sub", lab.path("lib/through")).unwrap();
    pack("").fails(1, &["\"lib/through\"", "../locked/sub", "Permission denied", "--exclude"]);
    pack("--exclude through").ok();
    fs::set_permissions(lab.path("locked"), Permissions::from_mode(0o700)).unwrap();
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
