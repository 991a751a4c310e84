//! What a user refuses, whichever servers are dishonest.

use std::time::SystemTime;

use bytes::Bytes;

use super::{DAY, copy, publish, signed_lab, update};
use crate::shards::front;
use crate::support::spy::Spy;
use crate::support::{Lab, Server, dbs};
use crate::updates::roll_out;
use crate::views::view::View;

/// Packs that no user of `lib.pack` may take once it has seen serial 2, each with the words of its refusal.
const BAD_PACKS: [(&str, &[&str]); 4] = [
    ("unsigned.pack", &["is unsigned"]),
    ("forged.pack", &["signed by another key", "SHA256:", "--publisher"]),
    ("renamed.pack", &["another name", "\"renamed\"", "--expect-name"]),
    ("old.pack", &["older than one that has been seen"]),
];

/// A lab whose `lib.pack` has serial 2, with the [`BAD_PACKS`].
fn lab_with_bad_packs() -> Lab {
    let lab = signed_lab();
    copy(&lab, "lib.pack", "old.pack");
    lab.write("evil/a", b"evil");
    let pack = "pack evil --message-size 1KiB -o";
    lab.run(&format!("{pack} unsigned.pack")).ok();
    lab.run(&format!("{pack} forged.pack --sign other --name lib --serial 9")).ok();
    lab.run(&format!("{pack} renamed.pack --sign key --serial 9")).ok();
    update(&lab, "second", "--sign key --valid-for 30d");
    lab
}

fn serving(lab: &Lab, pack: &str) -> [Server; 2] {
    [(); 2].map(|()| lab.server(&format!("serve {pack}")))
}

fn coordinator(lab: &Lab, databases: &str, flags: &str) -> Server {
    lab.server(&format!("coordinate {databases} --users 1 --memory 0 --window 0 {flags}"))
}

#[test]
fn no_databases_fronts_or_coordinator_move_a_cache_or_a_store_to_a_bad_library() {
    let lab = lab_with_bad_packs();
    let honest = lab.databases::<2>();
    lab.prefetch(&dbs(&honest), 1, "--memory 0 --publisher key.pub");
    let store = "--keep 1MiB --keep-in store";
    lab.run(&format!("prefetch {} {store} --publisher key.pub", dbs(&honest))).ok();
    let before = [lab.read("c1"), lab.read("c1.publisher")];

    for (pack, words) in BAD_PACKS {
        let databases = serving(&lab, pack);
        let site = coordinator(&lab, &dbs(&databases), "");
        let shards = serving(&lab, &format!("{pack} --shard 1/1"));
        let fronts = shards.each_ref().map(|shard| front(&lab, &[shard], ""));
        for servers in [dbs(&databases), dbs(&fronts), format!("--coordinator {site}")] {
            lab.run(&format!("prefetch {servers} --cache c1")).fails(1, words);
            lab.run(&format!("get a {servers} --cache c1 --refresh -o out")).fails(1, words);
            lab.run(&format!("prefetch {servers} {store}")).fails(1, words);
        }
        let afresh = "--users 1 --user 1 --memory 0 --cache c1 --force";
        lab.run(&format!("prefetch {} {afresh}", dbs(&databases))).fails(1, words);
        lab.assert_no("out");
        assert!(before == [lab.read("c1"), lab.read("c1.publisher")]);
    }
    lab.run("get a --cache c1 --refresh -o out").ok();
    lab.assert_is("out", "a");
}

#[test]
fn a_coordinator_with_a_key_refuses_a_bad_library_also_after_a_restart() {
    let lab = lab_with_bad_packs();
    copy(&lab, "lib.pack", "served.pack");
    let servers = [(); 2].map(|()| lab.server("serve served.pack --keep-old 0"));
    let flags = "--publisher key.pub --state-dir state";
    let site = coordinator(&lab, &dbs(&servers), flags);
    lab.run(&format!("get a --coordinator {site} -o first")).ok();

    lab.write("unsigned.pack.sig", b"");
    for (pack, words) in BAD_PACKS {
        copy(&lab, pack, "served.pack");
        roll_out(&servers);
        lab.run(&format!("get a --coordinator {site} -o out")).fails(1, &words[..1]);
        for pace in ["--window 0", "--steady 8Mbit"] {
            let start = format!("coordinate {} --users 1 --memory 0 {pace} {flags}", dbs(&servers));
            lab.run(&format!("{start} --listen 127.0.0.1:0")).fails(1, words);
        }
    }
}

#[test]
fn one_honest_database_is_enough_and_no_server_can_bend_a_signature() {
    let lab = lab_with_bad_packs();
    let servers = lab.databases::<2>();
    let spies = servers.each_ref().map(Spy::on);
    let site = coordinator(&lab, &dbs(&spies), "");
    let good = String::from_utf8(lab.read("lib.pack.sig")).unwrap();
    let lies: [(Bytes, &str); 5] = [
        (Bytes::new(), "is unsigned"),
        (vec![b'x'; 100_000].into(), "is unsigned"),
        ("noise".into(), "not the signature of a library"),
        (good.replace("serial 2", "serial 3").into(), "not the one that was signed"),
        (lab.read("old.pack.sig").into(), "for another id"),
    ];
    for (lie, words) in lies {
        for route in [dbs(&spies), format!("--coordinator {site}")] {
            let get = format!("get a {route} --publisher key.pub -o out --force");
            spies[0].state().signature = Some(lie.clone());
            spies[1].state().signature = None;
            lab.run(&get).ok();
            spies[1].state().signature = Some(lie.clone());
            lab.run(&get).fails(1, &[words]);
        }
    }
}

#[test]
fn an_expired_signature_names_the_clock_and_one_flag_goes_past_it() {
    let lab = signed_lab();
    let servers = lab.databases::<2>();
    publish(&lab, &servers, 2, SystemTime::now() - DAY);
    let words = ["expired at", "clock", "--allow-expired"];
    let get = format!("get a {} -o out --force", dbs(&servers));
    lab.run(&format!("{get} --publisher key.pub")).fails(1, &words);
    lab.run(&get).ok();

    lab.prefetch(&dbs(&servers), 1, "--memory 0 --publisher key.pub --allow-expired");
    lab.run(&format!("{get} --cache c1")).fails(1, &words);
    lab.run("round --want c1=a -o files").fails(1, &words);
    let outcome = lab.run(&format!("{get} --cache c1 --allow-expired"));
    assert!(
        outcome.status.success() && outcome.stderr.contains("expired at"),
        "{}",
        outcome.stderr
    );

    // An earlier signature of the same library does not outrank the one that has been seen.
    publish(&lab, &servers, 1, SystemTime::now() + DAY);
    lab.run(&format!("{get} --cache c1")).fails(1, &words);
    publish(&lab, &servers, 3, SystemTime::now() + DAY);
    lab.run(&format!("{get} --cache c1")).ok();
}

#[test]
fn a_key_is_replaced_and_a_stolen_one_cannot_use_up_the_serials() {
    let lab = signed_lab();
    let servers = lab.databases::<2>();
    lab.prefetch(&dbs(&servers), 1, "--memory 0 --publisher key.pub");
    lab.run("get a --cache c1 --publisher key.pub --publisher other.pub -o first").ok();
    update(&lab, "second", "--sign other");
    roll_out(&servers);
    lab.run("prefetch --cache c1").ok();

    lab.run(&format!("sign lib.pack --key key --serial {}", u64::MAX)).ok();
    roll_out(&servers);
    lab.run("prefetch --cache c1").ok();
    std::fs::remove_file(lab.path("lib.pack.sig")).unwrap();
    update(&lab, "third", "--sign other --serial 3");
    roll_out(&servers);
    lab.run("prefetch --cache c1").fails(1, &["older"]);
    lab.run("prefetch --cache c1 --publisher other.pub").ok();

    update(&lab, "fourth", "--sign key");
    roll_out(&servers);
    lab.run("prefetch --cache c1").fails(1, &["another key"]);
    lab.run("sign lib.pack --key other --name new").ok();
    roll_out(&servers);
    lab.run("prefetch --cache c1").fails(1, &["another name"]);
    lab.run("get a --cache c1 --refresh --expect-name new -o out").ok();
    lab.assert_is("out", "a");
}

#[test]
fn a_refusal_and_what_a_database_sees_of_it_do_not_depend_on_the_demand() {
    let lab = signed_lab();
    let servers = lab.databases::<2>();
    lab.prefetch(&dbs(&servers), 1, "--memory 25%");
    for flags in ["", "--cache c1", "--cache c1 --refresh"] {
        let [hit, other, miss] = ["a", "a b", "missing"].map(|names| {
            let spies = servers.each_ref().map(Spy::on);
            let outcome = lab
                .run(&format!("get {names} {} {flags} --publisher other.pub --json", dbs(&spies)));
            outcome.fails(1, &["another key"]);
            let [seen, _] = spies.map(Spy::stop);
            assert_eq!(seen.call_names(), ["Describe"]);
            (View::of(&seen), outcome.stdout)
        });
        for (view, error) in [other, miss] {
            hit.0.compare(&view).unwrap();
            assert!(error == hit.1 && String::from_utf8_lossy(&error).contains("\"refused\""));
        }
    }
}
