//! Real hosts: file modes, long names, missing locks, power cuts and signals.
#![cfg(target_os = "linux")]

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;

use mupir_client::Cache;

use crate::support::proxy::Proxy;
use crate::support::{Lab, Process, Server, dbs, until};

const FILL: &str = "--users 2 --user 1 --memory 1";

fn site() -> (Lab, [Server; 2], String) {
    let lab = Lab::two(6000);
    let servers = lab.databases::<2>();
    let dbs = dbs(&servers);
    (lab, servers, dbs)
}

fn unfinished(lab: &Lab, folder: &str) -> String {
    until("a file", || lab.names(folder).into_iter().find(|name| name.starts_with(".mupir-")))
}

#[test]
fn what_a_killed_pack_left_is_not_published() {
    let lab = Lab::two(600);
    File::create(lab.path("lib/hole")).unwrap().set_len(64 << 30).unwrap();
    let running = lab.spawn("pack lib -o lib/x.pack");
    let left = unfinished(&lab, "lib");
    drop(running);
    fs::remove_file(lab.path("lib/hole")).unwrap();
    for line in ["pack lib -o lib/x.pack", "pack lib -o y.pack --from ./lib/x.pack"] {
        let outcome = lab.run(&format!("{line} --json"));
        assert!(outcome.json()["file_count"] == 2 && outcome.stderr.contains(&left));
    }
}

#[test]
fn a_hangup_cleans_up_unless_it_is_ignored() {
    let lab = Lab::two(6 << 20);
    let servers = lab.databases::<2>();
    let proxy = Proxy::to(&servers[0]);
    let get = format!("get a --db {proxy} --db {} --timeout 1h", servers[1]);
    let mupir = env!("CARGO_BIN_EXE_mupir");
    let start = |handling: &str, line: &str| {
        proxy.hold_after(100_000);
        let line = format!("--{handling}-signal=HUP {mupir} {line}");
        let running = Process::spawn(&mut lab.program("/usr/bin/env", &line));
        unfinished(&lab, "");
        running.signal("HUP");
        running
    };
    File::create(lab.path("lib/hole")).unwrap().set_len(64 << 30).unwrap();
    let plan = "plan --messages 99 --users 1..4096 --databases 2..64 --csv a";
    for line in [&get, "pack lib -o a", plan] {
        start("default", line).wait().fails(1, &["hangup"]);
        lab.assert_no("a");
    }
    let ignoring = start("ignore", &get);
    proxy.release();
    ignoring.wait().ok();
    lab.assert_is("a", "a");
}

#[test]
fn a_server_that_is_still_starting_catches_sigterm() {
    let lab = Lab::two(600);
    File::create(lab.path("lib/hole")).unwrap().set_len(64 << 30).unwrap();
    std::os::unix::fs::symlink("nowhere", lab.path("lib/link")).unwrap();
    let server = lab.spawn("serve lib --listen 127.0.0.1:0");
    until("packing", || server.log().contains("left out").then_some(()));
    server.signal("TERM");
    assert_eq!(server.wait().ok(), "");
}

#[test]
fn a_replaced_file_keeps_its_mode() {
    let (lab, _servers, dbs) = site();
    for (line, mode) in [
        (format!("get a {dbs} -o"), 0o600),
        (format!("get a {dbs} -o"), 0o755),
        (format!("prefetch {dbs} {FILL} --cache"), 0o400),
        ("pack lib -o".to_owned(), 0o640),
        ("plan --messages 2 --users 2 --databases 2 --csv".to_owned(), 0o600),
    ] {
        let name = format!("{}-{mode}", &line[..3]);
        lab.write(&name, b"earlier");
        fs::set_permissions(lab.path(&name), Permissions::from_mode(mode)).unwrap();
        lab.run(&format!("{line} {name} --force")).ok();
        assert_eq!(
            lab.path(&name).metadata().unwrap().permissions().mode() & 0o777,
            mode,
            "{line}"
        );
        assert_ne!(lab.read(&name), b"earlier");
    }
}

#[test]
fn a_file_is_on_the_disk_before_its_name_and_its_name_before_the_end() {
    let (lab, _servers, dbs) = site();
    for (line, folder) in [
        (format!("prefetch {dbs} {FILL} --cache one/c"), "/one"),
        (format!("get a {dbs} -o two/"), "/two"),
        (format!("round {dbs} --want one/c=a one/c=b --out three"), "/three/user-1"),
        ("certs --out four localhost".to_owned(), "/four"),
        ("pack lib -o five/x.pack".to_owned(), "/five"),
    ] {
        let outcome = lab.run_on_host("SHIM_SHOW_SYNCS", "1", &line);
        outcome.ok();
        let synced = Vec::from_iter(outcome.stderr.lines());
        assert!(synced.iter().any(|path| path.ends_with(".partial")), "{synced:?}");
        assert!(synced.last().unwrap().ends_with(folder), "{synced:?}");
    }
}

#[test]
fn without_locks_a_prefetch_keeps_to_a_file_of_its_own() {
    let (lab, _servers, dbs) = site();
    lab.run(&format!("prefetch {dbs} {FILL} --cache whole")).ok();
    let others = &lab.read("whole")[..1000];
    lab.write("d.partial", others);
    for cache in ["c", "d"] {
        lab.run_on_host("SHIM_NO_LOCKS", "1", &format!("prefetch {dbs} {FILL} --cache {cache}"))
            .ok();
        assert!(lab.read(cache) == lab.read("whole"));
    }
    assert!(lab.read("d.partial") == others);
    lab.assert_no("c.partial");
}

#[test]
fn what_a_power_cut_left_is_started_again() {
    let (lab, _servers, dbs) = site();
    let prefetch = format!("prefetch {dbs} {FILL} --cache");
    lab.write("c.partial", &[0; 100_000]);
    lab.run(&format!("{prefetch} c")).ok();
    lab.write("d.partial", &[&[0; 4096][..], b"later bytes"].concat());
    lab.run(&format!("{prefetch} d")).fails(1, &["d.partial"]);
    lab.run(&format!("{prefetch} d --force")).ok();
    assert!(lab.read("c") == lab.read("d"));
    Cache::open(lab.path("c")).unwrap().verify().unwrap();
}

#[test]
fn the_longest_names_and_paths_work() {
    let (lab, _servers, dbs) = site();
    let [cache, output] = ["c", "o"].map(|letter| letter.repeat(255));
    lab.run(&format!("prefetch {dbs} {FILL} --scheme sealed --cache {cache}")).ok();
    lab.run(&format!("get a {dbs} --cache {cache} -o {output}")).ok();
    lab.assert_is(&output, "a");

    let folder = format!("{}/{}", vec![&*output; 15].join("/").replace('o', "d"), "e".repeat(252));
    for name in ["a", "b"] {
        lab.run(&format!("get {name} {dbs} -o {folder}/")).ok();
        lab.tool("cmp", &format!("{folder}/{name} lib/{name}")).ok();
    }
}

#[test]
fn an_error_names_the_path_at_fault_and_the_setting_that_chose_it() {
    let (lab, _servers, dbs) = site();
    let listen = "--listen 127.0.0.1:0";
    for (variable, line) in [
        ("TMPDIR", format!("serve lib {listen}")),
        ("TMPDIR", format!("get a {dbs} -o -")),
        ("TMPDIR", format!("coordinate {dbs} --users 2 --memory 1 {listen}")),
        ("TMPDIR", "demo".to_owned()),
        ("MUPIR_SPOOL_DIR", format!("coordinate {dbs} --users 2 --memory 1 {listen}")),
        ("MUPIR_CACHE", format!("get a {dbs}")),
        ("MUPIR_CA", format!("list {dbs}")),
    ] {
        lab.run_with(variable, "gone", &line).fails(1, &["\"gone\"", variable]);
    }
    lab.run(&format!("get a {dbs} -o /proc/new/a")).fails(1, &["folder \"/proc\""]);
    lab.run(&format!("prefetch {dbs} {FILL} --cache /proc/new/c")).fails(1, &["\"/proc/new\""]);
}

#[test]
fn settings_are_compared_by_their_value() {
    let (lab, servers, dbs) = site();
    lab.run(&format!("prefetch {dbs} {FILL} --cache c")).ok();
    let whole = lab.read("c");
    lab.write("d.partial", &whole[..whole.len() - 1000]);
    for (cache, most) in [("c", 0), ("d", 1000)] {
        let line = format!("prefetch {dbs} --users 2 --user 1 --memory 50% --cache {cache} --json");
        assert!(lab.run(&line).json()["payload_bytes"].as_u64().unwrap() <= most);
        assert!(lab.read(cache) == whole);
    }

    let round = format!("round {dbs} --want c=* ./c=a --out out --json");
    assert_eq!(lab.run(&round).json()["files"].as_array().unwrap().len(), 2);
    lab.run("plan --messages 2 --users 2 --databases 2 --csv x --plot lib/../x")
        .fails(2, &["both name"]);
    lab.run("certs --out tls ::1 0::1").fails(2, &["two certificates"]);

    let replicas = ["Example.org", "'example.ORG '"]
        .map(|name| lab.server(&format!("serve lib.pack --operator {name}")));
    lab.run(&format!("get a --db {} --db {}", replicas[0], replicas[1])).fails(1, &["same server"]);
    let unnamed = [(); 2].map(|()| lab.server("serve lib.pack --operator ''"));
    lab.run(&format!("get a --db {} --db {}", unnamed[0], servers[0])).ok();
    lab.run(&format!("get b --db {} --db {}", unnamed[0], unnamed[1])).ok();
}

#[test]
fn a_command_that_is_stuck_on_its_output_still_stops() {
    let lab = Lab::new();
    let (mut reader, writer) = std::io::pipe().unwrap();
    let line = "plan --messages 2 --users 2 --databases 2 --steps 2000 --csv -";
    let mut child = lab.command(line).stdout(writer).spawn().unwrap();
    std::io::Read::read_exact(&mut reader, &mut [0]).unwrap();
    lab.tool("sh", &format!("-c 'kill {}'", child.id())).ok();
    until("the end", || child.try_wait().unwrap());
    assert_eq!(child.wait().unwrap().code(), Some(1));
}
