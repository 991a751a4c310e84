//! Folders, names and typed values, as people really have them.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;

use mupir_core::Manifest;
use mupir_core::internal::{Unplaced, place};

use crate::support::spy::Spy;
use crate::support::{Lab, Process, dbs};

/// Fetches every file as user 2 of 3.
fn fetch_all(files: &[(&str, usize)], memory: &str) {
    let lab = Lab::with(files);
    let servers = lab.databases::<2>();
    lab.run(&format!(
        "prefetch {} --users 3 --user 2 --memory {memory} --cache c=1",
        dbs(&servers)
    ))
    .ok();
    for (name, _) in files {
        let mut round = lab.command(&format!("round {} --out out --want", dbs(&servers)));
        Process::spawn(round.arg(format!("c=1={name}"))).wait().ok();
        lab.assert_is(&format!("out/user-2/{name}"), name);
    }
}

#[test]
fn empty_single_and_deep_files_are_fetched() {
    fetch_all(&[("only", 1)], "0.5");
    fetch_all(&[("empty", 0), ("also", 0)], "50%");
    fetch_all(&[("empty", 0), (&format!("{}deep", "d/".repeat(200)), 10), ("full", 10)], "1/3");
}

#[test]
fn sizes_around_packets_and_stripes_are_fetched() {
    // At (2, 3, 2) and M = 1/3, a stripe is six packets of 233,024 bytes.
    for size in [5, 6, 7, 233_023, 233_025, 1_398_143, 1_398_144, 1_398_145] {
        fetch_all(&[("a", size), ("b", size - 1), ("c", 1)], "1/3");
    }
}

#[test]
fn odd_names_are_fetched() {
    let names =
        ["a b", "x=y", "-dash", "файл/文件", "caf\u{e9}", "back\\slash", "new\nline", "<&>,\"'"];
    fetch_all(&names.map(|name| (name, 100)), "25%");
}

#[test]
fn names_are_found_as_people_type_them_and_shown_as_text() {
    let files = [
        ("dir/caf\u{e9}", 10),
        ("nai\u{308}ve", 9),
        ("\u{e9}e\u{301}", 8),
        ("-v", 7),
        ("red\u{1b}[31m\u{202e}", 6),
    ];
    let lab = Lab::with(&files);
    let servers = lab.databases::<2>();
    let dbs = dbs(&servers);
    for (typed, file) in [
        ("./dir/cafe\u{301}", 0),
        (".\\dir\\caf\u{e9}", 0),
        ("na\u{ef}ve", 1),
        ("\u{e9}\u{e9}", 2),
        ("-v", 3),
    ] {
        Process::spawn(lab.command(&format!("get {dbs} -o out --force --")).arg(typed)).wait().ok();
        lab.assert_is("out", files[file].0);
    }
    let (listed, missed) = (
        lab.run(&format!("list --db {}", servers[0])).ok(),
        lab.run(&format!("get red {dbs}")).stderr,
    );
    let fetched = Process::spawn(lab.command(&format!("get {dbs}")).arg(files[4].0)).wait().ok();
    for text in [listed, missed, fetched] {
        assert!(
            text.contains("red\\u{1b}[31m\\u{202e}") && !text.contains(['\u{1b}', '\u{202e}']),
            "{text}"
        );
    }
}

#[test]
fn a_manifest_cannot_write_outside_the_output_folder() {
    let lab = Lab::with(&[("a", 10)]);
    let servers = lab.databases::<2>();
    let spies = servers.each_ref().map(Spy::on);
    let absolute = lab.path("escaped").display().to_string();
    for name in ["../escaped", "x/../../escaped", &absolute] {
        let classes = place(vec![Unplaced { name: name.to_owned(), length: 10 }], false);
        let manifest = Manifest::encode(&classes, &[vec![[0; 32]]]);
        spies.iter().for_each(|spy| spy.state().manifest = Some(manifest.clone().into()));
        lab.prefetch(&dbs(&spies), 1, "--memory 0");
        lab.run(&format!("round {} --want c1={name} --out out", dbs(&spies)))
            .fails(1, &["could leave the output folder"]);
        lab.assert_no("out");
        lab.assert_no("escaped");
    }
}

#[test]
fn equal_folders_pack_to_equal_bytes_and_nothing_is_skipped_in_silence() {
    let lab = Lab::new();
    for name in
        ["one/a", "one/sub/twin", "one/same", "two/same", "two/sub/twin", "two/a", "private"]
    {
        lab.write(name, b"identical");
    }
    lab.run("pack one -o one.pack").ok();
    for (target, link) in [
        ("..", "two/sub/loop"),
        ("nowhere", "two/broken"),
        ("../private", "two/outside"),
        ("self", "two/self"),
    ] {
        symlink(target, lab.path(link)).unwrap();
    }
    let _socket = UnixListener::bind(lab.path("two/socket")).unwrap();
    lab.run("pack two -o two/two.pack").ok();
    let outcome = lab.run("pack two -o two/two.pack");
    for name in ["loop", "broken", "outside", "self", "socket", "two.pack"] {
        assert!(outcome.stderr.contains(&format!("{name}\": it is")), "{name}: {}", outcome.stderr);
    }
    assert!(lab.read("one.pack") == lab.read("two/two.pack"));
    symlink("a", lab.path("one/inside")).unwrap();
    assert_eq!(lab.run("pack one -o one.pack --json").json()["file_count"], 4);
}

#[test]
fn a_folder_that_cannot_be_packed_whole_is_refused() {
    let lab = Lab::new();
    fs::create_dir_all(lab.path("none/inside")).unwrap();
    lab.run("pack none -o out").fails(1, &["no files"]);
    lab.run("pack missing -o out").fails(1, &["cannot read"]);
    // Some file systems refuse such a name themselves.
    if fs::write(lab.path("none").join(OsStr::from_bytes(b"latin\xe9")), b"x").is_ok() {
        lab.run("pack none -o out").fails(1, &["latin\\xE9", "not UTF-8"]);
    }

    lab.write("lib/locked", b"x");
    fs::set_permissions(lab.path("lib/locked"), Permissions::from_mode(0o0)).unwrap();
    let mut pack = lab.command("pack lib -o out");
    // Root reads anything, so another user runs a copy of the binary.
    if lab.path("lib").metadata().unwrap().uid() == 0 {
        fs::set_permissions(lab.path(""), Permissions::from_mode(0o777)).unwrap();
        Process::spawn(lab.program("/bin/cp", "").args([env!("CARGO_BIN_EXE_mupir"), "mupir"]))
            .wait()
            .ok();
        pack = lab.program("./mupir", "pack lib -o out");
        pack.uid(65534);
    }
    Process::spawn(&mut pack).wait().fails(1, &["locked", "Permission denied"]);
    lab.assert_no("out");
}

#[test]
fn pack_and_list_warn_when_one_file_makes_every_retrieval_costly() {
    let lab = Lab::with(&[("film", 1 << 20), ("a", 100), ("b", 100)]);
    let [server] = lab.databases::<1>();
    for line in ["pack lib -o lib.pack".to_owned(), format!("list --db {server}")] {
        assert!(lab.run(&line).stderr.contains("costs as much as the largest file, \"film\""));
    }
    assert_eq!(Lab::two(1 << 20).run("pack lib -o lib.pack").stderr, "");
}

#[test]
fn typed_values_work_or_name_the_cause() {
    let lab = Lab::two(600);
    let plan = "plan --messages 4 --users 3 --databases 2 --message-size '1 GiB' --json --memory";
    for (typed, memory) in
        [("'1 / 3'", "1/3"), ("200mb", "390625/2097152"), ("'1.5 GiB'", "3/2"), ("'25 %'", "1")]
    {
        assert_eq!(lab.run(&format!("{plan} {typed}")).json()["memory"], memory);
    }
    for (typed, cause) in [
        ("0,5", "decimal point"),
        ("-1", "negative"),
        ("101%", "out of range"),
        ("3x", "not a unit"),
    ] {
        lab.run(&format!("{plan} {typed}")).fails(2, &[cause]);
    }
    let [server] = lab.databases::<1>();
    let port = server.address.rsplit(':').next().unwrap();
    for address in [
        format!("http://{server}/"),
        format!("LOCALHOST:{port}"),
        format!("[::ffff:127.0.0.1]:{port}"),
    ] {
        let outcome = lab.run(&format!("list --db {address}"));
        assert!(
            outcome.status.success()
                || address.starts_with('[') && outcome.stderr.contains("unreachable")
        );
    }
    lab.run("list --db ::1:7000").fails(2, &["brackets"]);
    lab.run("list --db localhost").fails(2, &["needs a port"]);
}
