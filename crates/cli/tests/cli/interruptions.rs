//! Signals, full disks and closed pipes.

use std::fs::{self, File};
use std::process::Stdio;

use crate::support::proxy::Proxy;
use crate::support::spy::Spy;
use crate::support::{Lab, Process, dbs, until};

#[test]
fn a_signal_during_get_or_prefetch_leaves_the_earlier_file_and_prefetch_resumes() {
    let lab = Lab::two(6 << 20);
    let servers = lab.databases::<2>();
    let spy = Spy::on(&servers[0]);
    let dbs = format!("--db {spy} --db {}", servers[1]);
    lab.prefetch(&dbs, 1, "--memory 0");
    lab.write("out", b"earlier");
    let (cache, prefetch) =
        (lab.read("c1"), format!("prefetch {dbs} --users 3 --user 1 --memory 2/3 --cache c1"));
    for signal in ["INT", "KILL"] {
        for line in [format!("get a {dbs} -o out --force"), prefetch.clone()] {
            let proxy = Proxy::to(&spy);
            proxy.hold_after(1_500_000);
            let running = lab.spawn(&line.replace(&spy.to_string(), &proxy.to_string()));
            proxy.await_hold();
            if line == prefetch {
                until("some packets", || {
                    fs::metadata(lab.path("c1.partial")).ok().filter(|m| m.len() > 1_000_000)
                });
                lab.run(&prefetch).fails(1, &["another prefetch"]);
            }
            running.signal(signal);
            let outcome = running.wait();
            if signal == "INT" {
                outcome.fails(1, &["interrupted"]);
                lab.assert_no("nothing");
            }
            assert!(lab.read("out") == b"earlier" && lab.read("c1") == cache);
        }
    }
    spy.take();
    lab.run(&prefetch).ok();
    assert!(spy.take().prefetches[0].skip >= 999_000);
    let resumed = lab.read("c1");

    // What was left is checked too, and fetched again if it is bad.
    lab.write("c1.partial", &resumed[..2_000_000]);
    lab.flip("c1.partial", |_| 1_000_000);
    lab.run(&format!("{prefetch} --force")).ok();
    assert!(lab.read("c1") == resumed && !lab.path("c1.partial").exists());
    lab.run(&format!("get b {dbs} --cache c1")).ok();
    lab.assert_is("b", "b");
}

#[test]
fn a_signal_during_pack_leaves_the_earlier_library() {
    let lab = Lab::two(600);
    let earlier = lab.read("lib.pack");
    File::create(lab.path("lib/hole")).unwrap().set_len(64 << 30).unwrap();
    for signal in ["INT", "KILL"] {
        let running = lab.spawn("pack lib -o lib.pack");
        until("packing", || lab.names("").into_iter().find(|name| name.starts_with(".mupir-")));
        running.signal(signal);
        assert!(!running.wait().status.success() && lab.read("lib.pack") == earlier);
        if signal == "INT" {
            lab.assert_no("nothing");
        }
    }
}

#[test]
fn a_full_disk_leaves_the_earlier_file() {
    let lab = Lab::two(3 << 20);
    let servers = lab.databases::<2>();
    let dbs = dbs(&servers);
    lab.prefetch(&dbs, 1, "--memory 0");
    lab.write("out", b"earlier");
    for (line, file) in [
        ("pack lib -o lib.pack".to_owned(), "lib.pack"),
        (format!("prefetch {dbs} --users 1 --user 1 --memory 1 --cache c1"), "c1"),
        (format!("get a {dbs} -o out --force"), "out"),
    ] {
        let earlier = lab.read(file);
        // Past this limit on file size, writes fail as they do on a full disk.
        let limited =
            format!("-c 'ulimit -f 1000; exec \"$0\" {line}' {}", env!("CARGO_BIN_EXE_mupir"));
        Process::spawn(&mut lab.program("/bin/sh", &limited))
            .wait()
            .fails(1, &["cannot write", "space"]);
        assert!(lab.read(file) == earlier);
        lab.assert_no("nothing");
    }
}

#[test]
fn nothing_is_overwritten_by_surprise() {
    let lab = Lab::two(600);
    let servers = lab.databases::<2>();
    let dbs = dbs(&servers);
    lab.write("mine", b"precious");
    std::os::unix::fs::symlink("mine", lab.path("link")).unwrap();
    for line in [
        format!("get a {dbs} -o mine"),
        format!("prefetch {dbs} --users 1 --user 1 --memory 0 --cache mine"),
        "pack lib -o mine".to_owned(),
        "plan --messages 2 --users 2 --databases 2 --plot mine".to_owned(),
        "measure --csv mine".to_owned(),
    ] {
        lab.run(&line).fails(1, &["already exists", "--force"]);
    }
    lab.write("c.partial", b"precious");
    lab.run(&format!("prefetch {dbs} --users 1 --user 1 --memory 0 --cache c --force"))
        .fails(1, &["move it away"]);
    lab.run(&format!("get a {dbs} -o link --force")).fails(1, &["not a regular file"]);
    assert_eq!(lab.read("mine"), b"precious");
    assert_eq!(servers[0].metric("answer_bytes_total"), 0);
}

#[test]
fn a_closed_pipe_is_not_a_panic() {
    let lab = Lab::two(600);
    let servers = lab.databases::<2>();
    for line in [
        format!("list --db {}", servers[0]),
        format!("get a {} -o -", dbs(&servers)),
        "plan --messages 2 --users 2 --databases 2 --json".to_owned(),
        "completions bash".to_owned(),
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = lab.command(&line).stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    }
}

#[test]
fn demo_and_measure_leave_no_files() {
    let lab = Lab::new();
    assert!(lab.run("demo --message-size 6000").ok().contains("the paper's Theorem 1"));
    assert_eq!(lab.names("tmp"), [""; 0]);
    let running = lab.spawn("measure --message-size 6000 --steps 1000");
    until("the bed to start", || lab.names("tmp").pop());
    running.signal("TERM");
    running.wait().fails(1, &["interrupted"]);
    assert_eq!(lab.names("tmp"), [""; 0]);
}
