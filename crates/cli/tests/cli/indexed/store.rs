//! A store holds the start of the public order, and never gives a wrong byte.

use std::fs;

use super::{STEADY, contents, large, name};
use crate::gateway::http::Gateway;
use crate::support::spy::Spy;
use crate::support::{Lab, Process, dbs, noise, until};
use crate::updates::roll_out;

const KEEP: &str = "--keep 100KiB --keep-in store";
const MESSAGES: &str = "store/mupir-store.messages";
/// They are far apart by name and by place.
const POPULAR: [usize; 4] = [4000, 100, 2000, 3000];

fn library() -> Lab {
    let lab = large(0);
    lab.write("popular", POPULAR.map(name).join("\n").as_bytes());
    lab.run("pack lib -o lib.pack --index --message-size 1KiB --popular popular").ok();
    lab
}

fn await_full(gateway: &Gateway) {
    until("a full store", || gateway.get("/?status").text().contains("100% full").then_some(()));
}

fn read(gateway: &Gateway, numbers: &[usize]) {
    for &number in numbers {
        gateway.get(&format!("/{}", name(number))).assert_is(200, &contents(number));
    }
}

/// The stored messages, whatever their slots.
fn stored(lab: &Lab, path: &str) -> Vec<Vec<u8>> {
    let mut messages = Vec::from_iter(lab.read(path).chunks(1024).map(<[u8]>::to_vec));
    messages.sort();
    messages
}

#[test]
fn stores_end_up_alike_on_every_route_whatever_is_read_and_serve_the_popular_files() {
    let lab = library();
    let databases = lab.databases::<2>();
    lab.run(&format!("prefetch {} --keep 100KiB --keep-in open --for-steady", dbs(&databases)))
        .ok();
    let expected = stored(&lab, "open/mupir-store.messages");
    assert_eq!(expected.len(), 100);

    let site = lab.server(&format!("coordinate {} --users 2 --memory 0 {STEADY}", dbs(&databases)));
    lab.run(&format!("prefetch --coordinator {site} --user 1 {KEEP}")).ok();
    assert!(stored(&lab, MESSAGES) == expected);
    for route in [format!("{} {STEADY}", dbs(&databases)), format!("--coordinator {site} --user 2")]
    {
        fs::remove_dir_all(lab.path("store")).unwrap();
        let gateway = Gateway::start(&lab, &format!("{route} {KEEP}"));
        read(&gateway, &[4500, 4999]);
        await_full(&gateway);
        assert!(stored(&lab, MESSAGES) == expected);
        read(&gateway, &POPULAR);
        gateway.get("/?status").assert_says(200, "served 4 of 6 reads");
    }
}

#[test]
fn damage_a_crash_and_a_second_process_lose_only_stored_pages() {
    let lab = library();
    let databases = lab.databases::<2>();
    let flags = format!("{} {STEADY} {KEEP}", dbs(&databases));
    let first = Gateway::start(&lab, &flags);
    await_full(&first);
    let full = stored(&lab, MESSAGES);
    let second = Gateway::start(&lab, &flags);
    read(&second, &POPULAR);
    lab.run(&format!("prefetch {} {KEEP} --for-steady", dbs(&databases))).fails(1, &["store"]);
    drop((first, second));

    let table = lab.read("store/mupir-store.table");
    let damages: [(&str, &[u8]); 4] = [
        (MESSAGES, &noise("damage", 100 << 10)),
        (MESSAGES, b"cut"),
        ("store/mupir-store.table", &table[..table.len() / 2 + 7]),
        ("store/mupir-store.cache", b"no cache"),
    ];
    for (path, bytes) in damages {
        lab.write(path, bytes);
        let gateway = Gateway::start(&lab, &flags);
        read(&gateway, &POPULAR);
        let is_mended =
            || stored(&lab, MESSAGES).iter().filter(|one| full.contains(one)).count() >= 5;
        until("popular pages to come again", || is_mended().then_some(()));
    }
}

#[test]
fn a_full_disk_leaves_a_gateway_serving() {
    let lab = library();
    let databases = lab.databases::<2>();
    // No file may pass 400 KiB, which has room for the directory.
    let line = format!(
        "-c 'trap \"\" XFSZ; ulimit -f 800; exec \"$0\" gateway --listen 127.0.0.1:0 {} {STEADY} --keep 1MiB --keep-in store' {}",
        dbs(&databases),
        env!("CARGO_BIN_EXE_mupir"),
    );
    let gateway = Gateway::of(Process::spawn(&mut lab.program("/bin/sh", &line)));
    until("a warning", || gateway.process.log().contains("the store stays as it is").then_some(()));
    read(&gateway, &[POPULAR[0], 4999]);
    gateway.get("/?status").assert_says(200, "served 1 of 2 reads");
}

#[test]
fn a_store_follows_an_update_and_its_folder_follows_xdg() {
    let lab = library();
    let databases = lab.databases::<2>();
    let spies = databases.each_ref().map(Spy::on);
    let line = format!("gateway --listen 127.0.0.1:0 {} {STEADY} --keep 100KiB", dbs(&spies));
    let gateway =
        Gateway::of(Process::spawn(lab.command(&line).env("XDG_CACHE_HOME", lab.path("xdg"))));
    await_full(&gateway);
    let messages = format!("xdg/mupir/{}/mupir-store.messages", lab.names("xdg/mupir")[0]);

    let changed = noise("changed", 300);
    lab.write(&format!("lib/{}", name(POPULAR[0])), &changed);
    lab.run("pack lib -o lib.pack --from lib.pack").ok();
    roll_out(&databases);
    until("the new bytes", || {
        lab.read(&messages).windows(300).any(|bytes| bytes == changed).then_some(())
    });
    gateway.get(&format!("/{}", name(POPULAR[0]))).assert_is(200, &changed);
    assert!(lab.read(&messages).len() <= 100 << 10);
    lab.run(&line).fails(2, &["--keep-in"]);
}
