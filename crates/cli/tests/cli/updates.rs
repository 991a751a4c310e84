//! Changing a library, refreshing caches, and rolling the change out.

use std::fs;

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::packing::{KINDS, assert_holds_folder, text};
use crate::support::proxy::Proxy;
use crate::support::spy::Spy;
use crate::support::{Lab, Process, Server, dbs, noise, number, until};

const UPDATE: &str = "pack lib -o lib.pack --from lib.pack";

/// Edits one file, adds one and removes one, and packs the result.
fn change(lab: &Lab, step: u32, size: usize) {
    lab.write(&format!("lib/file-{}.bin", 2 * step), &noise(&format!("edit {step}"), size - 100));
    lab.write(&format!("lib/new-{step}"), &noise(&format!("new {step}"), size - 7));
    fs::remove_file(lab.path(&format!("lib/file-{}.bin", 2 * step + 1))).unwrap();
    lab.run(UPDATE).ok();
}

/// Sends SIGHUP, and waits until the log has `words` once more.
fn reload(server: &Server, words: &str) {
    let before = server.process.log().matches(words).count();
    server.process.signal("HUP");
    until("a reload", || (server.process.log().matches(words).count() > before).then_some(()));
}

pub(crate) fn roll_out(servers: &[Server]) {
    servers.iter().for_each(|server| reload(server, "serving library"));
}

#[test]
fn a_refresh_fetches_only_what_changed_however_old_the_cache() {
    const SIZE: usize = 32_000;
    let lab = Lab::sample(400, SIZE);
    let servers = lab.databases::<2>();
    let dbs = dbs(&servers);
    let site = lab.server(&format!("coordinate {dbs} --users 5 --memory 30% --window 0"));
    let fill = |cache: &str| {
        lab.run(&format!("prefetch {dbs} --users 5 --user 2 --memory 30% --cache {cache} --json"))
            .json()
    };
    let full = number(&fill("c"), "wire_bytes_down");
    fill("old");

    for (step, via) in (1..=6).zip([dbs.clone(), format!("--coordinator {site}")].iter().cycle()) {
        let refresh = || lab.run(&format!("prefetch {via} --cache c --json")).json();
        change(&lab, step, SIZE);
        roll_out(&servers);
        assert!(number(&refresh(), "wire_bytes_down") < 0.03 * full);
        let again = refresh();
        assert!(
            again["payload_bytes"] == 0 && number(&again, "wire_bytes_down") < 2000.0,
            "{again}"
        );
        lab.run(&format!("get new-{step} file-{}.bin {via} --cache c", 2 * step)).ok();
        lab.assert_is(&format!("new-{step}"), &format!("new-{step}"));
    }
    lab.run(&format!("get new-6 {dbs} --cache old --force")).fails(1, &["no file named"]);
    lab.run(&format!("get new-6 {dbs} --cache old --force --refresh")).ok();
    fill("fresh");
    assert!(lab.read("old") == lab.read("c") && lab.read("fresh") == lab.read("c"));
    lab.run(&format!("prefetch {dbs} --cache none")).fails(2, &["no cache", "--users"]);

    lab.flip("c", |length| length / 2);
    lab.run(&format!("prefetch {dbs} --cache c")).ok();
    assert!(lab.read("fresh") == lab.read("c"));
}

#[test]
fn updates_are_reproducible_and_keep_no_byte_of_a_removed_file() {
    let lab = Lab::with(&[("a", 5000), ("secret", 3000), ("b", 1500), ("c", 400)]);
    let (secret, before) = (lab.read("lib/secret"), lab.read("lib.pack"));
    assert_eq!(lab.run(&format!("{UPDATE} --json")).json()["changed_messages"], 0);
    assert!(lab.read("lib.pack") == before);

    fs::remove_file(lab.path("lib/secret")).unwrap();
    lab.write("lib/d", b"short");
    let [one, two] = ["one", "two"].map(|name| {
        lab.run(&format!("pack lib -o {name} --from lib.pack")).ok();
        lab.read(name)
    });
    assert!(
        one == two && !secret.chunks(8).any(|piece| one.windows(8).any(|window| window == piece))
    );
    assert!(!one.windows(6).any(|window| window == b"secret"));

    fs::remove_file(lab.path("lib/a")).unwrap();
    assert!(lab.run(UPDATE).stderr.contains("time to start afresh"));
    lab.run("pack lib -o three --from lib/b").fails(1, &["not a packed library"]);
}

#[test]
fn renaming_a_folder_costs_a_twentieth_of_a_fill_at_most_in_packs_of_every_kind() {
    let lab = Lab::new();
    for index in 0..2001 {
        let name = format!("lib/{}/{index}", index % 4);
        lab.write(&name, &noise(&name, [900, 5000, 21_000][index % 3] + index));
    }
    for (step, kind) in KINDS.iter().enumerate() {
        lab.run(&format!("pack lib -o lib.pack {kind}")).ok();
        let servers = lab.databases::<2>();
        let prefetch = format!("prefetch {} --cache c{step} --json", dbs(&servers));
        let fill = lab.run(&format!("{prefetch} --users 2 --user 1 --memory 25%")).json();
        let folder = &lab.names("lib")[0];
        fs::rename(lab.path(&format!("lib/{folder}")), lab.path(&format!("lib/to-{step}")))
            .unwrap();
        assert_eq!(lab.run(&format!("{UPDATE} --json")).json()["changed_messages"], 0, "{kind}");
        roll_out(&servers);
        let refresh = lab.run(&prefetch).json();
        let part = number(&refresh, "wire_bytes_down") / number(&fill, "wire_bytes_down");
        assert!(part <= 0.05, "{kind}: {part}");
    }
}

#[test]
fn five_more_bytes_cost_that_file_at_most() {
    for flags in ["", "--compress"] {
        let lab = Lab::new();
        (0..40).for_each(|index| lab.write(&format!("lib/{index}"), &text(index, 90 * index)));
        let mut large = text(99, 40 << 10);
        lab.write("lib/large", &large);
        lab.run(&format!("pack lib -o lib.pack --message-size 1KiB {flags}")).ok();
        for _ in 0..3 {
            large.extend(b"again");
            lab.write("lib/large", &large);
            let changed = number(&lab.run(&format!("{UPDATE} --json")).json(), "changed_messages");
            let manifest = assert_holds_folder(&lab);
            let pieces = manifest.root().pieces(&manifest.find("large").unwrap().unwrap()).len();
            let most = if flags.is_empty() { 1 } else { pieces };
            assert!((1..=most).contains(&(changed as usize)), "{flags}: {changed}");
        }
    }
}

#[test]
fn random_updates_keep_every_file_and_no_other_byte_in_packs_of_every_kind() {
    for (seed, kind) in (0..).zip(KINDS) {
        let mut rng = StdRng::seed_from_u64(seed);
        let lab = Lab::new();
        let new_bytes = |rng: &mut StdRng| {
            let size = [0, 40, 40, 700, 4096, 9000, 40_000][rng.random_range(0..7)];
            let seed = rng.random_range(0..30);
            if rng.random() { text(seed, size) } else { noise(&seed.to_string(), size) }
        };
        (0..100).for_each(|index| lab.write(&format!("lib/{index}"), &new_bytes(&mut rng)));
        lab.run(&format!("pack lib -o lib.pack {kind}")).ok();
        for _ in 0..8 {
            for _ in 0..12 {
                let names = lab.names("lib");
                let old = format!("lib/{}", names[rng.random_range(0..names.len())]);
                let other = format!("lib/{}", rng.random_range(0..130));
                match rng.random_range(0..4) {
                    0 => fs::remove_file(lab.path(&old)).unwrap(),
                    1 => fs::rename(lab.path(&old), lab.path(&other)).unwrap(),
                    2 => lab.write(&other, &lab.read(&old)),
                    _ => lab.write(&other, &new_bytes(&mut rng)),
                }
            }
            lab.run(UPDATE).ok();
            assert_holds_folder(&lab);
        }
        lab.run("pack lib -o again.pack --from lib.pack").ok();
        assert!(lab.read("again.pack") == lab.read("lib.pack"), "{kind}");
    }
}

#[test]
fn caches_follow_more_messages_larger_messages_and_size_classes() {
    let lab = crate::classes::library();
    let servers = lab.databases::<2>();
    let dbs = dbs(&servers);
    lab.prefetch(&dbs, 3, "--memory 40%");
    for (name, size) in [("more", 139_000), ("huge", 300_000)] {
        lab.write(&format!("lib/{name}"), &noise(name, size));
        let warning = format!("{name:?} is larger than any message");
        assert_eq!(lab.run(UPDATE).stderr.contains(&warning), name == "huge");
        roll_out(&servers);
        lab.run(&format!("round {dbs} --want c1={name} c3=small/5 --out out --force --refresh"))
            .ok();
        lab.assert_is(&format!("out/user-1/{name}"), name);
        lab.assert_is("out/user-3/small/5", "small/5");
    }
}

#[test]
fn databases_move_one_at_a_time_and_no_round_fails() {
    let lab = Lab::sample(20, 6000);
    let servers = [(); 2].map(|()| lab.server("serve lib.pack"));
    let dbs = dbs(&servers);
    let site = lab.server(&format!("coordinate {dbs} --users 2 --memory 25% --window 0"));
    lab.prefetch(&dbs, 2, "--memory 25%");
    let vias =
        [dbs.clone(), format!("{dbs} --cache c1"), format!("--coordinator {site} --cache c1")];
    let all_work =
        || vias.iter().for_each(|via| drop(lab.run(&format!("get file-9.bin {via} --force")).ok()));
    let has_new =
        || lab.run(&format!("get new-1 {dbs} --cache c2 --refresh --force")).status.success();

    change(&lab, 1, 6000);
    let good = lab.read("lib.pack");
    lab.write("bad", &good[..good.len() - 1]);
    fs::rename(lab.path("lib.pack"), lab.path("good")).unwrap();
    fs::rename(lab.path("bad"), lab.path("lib.pack")).unwrap();
    reload(&servers[0], "wrong length");
    all_work();

    fs::rename(lab.path("good"), lab.path("lib.pack")).unwrap();
    for (index, server) in servers.iter().enumerate() {
        reload(server, "serving library");
        all_work();
        assert_eq!(has_new(), index == 1);
    }
    lab.run(&format!("round {dbs} --want c1=file-3.bin c2=new-1 --out out")).ok();
    lab.assert_is("out/user-2/new-1", "new-1");
}

#[test]
fn an_old_library_goes_after_its_time() {
    let lab = Lab::sample(20, 6000);
    let servers = [(); 2].map(|()| lab.server("serve lib.pack --keep-old 0"));
    lab.prefetch(&dbs(&servers), 1, "--memory 25%");
    change(&lab, 1, 6000);
    servers.iter().for_each(|server| reload(server, "no longer serving"));
    lab.run(&format!("get file-3.bin {} --cache c1", dbs(&servers)))
        .fails(1, &["stale", "mupir prefetch"]);
}

#[test]
fn a_refresh_that_is_killed_or_runs_out_of_disk_leaves_the_old_cache_and_resumes() {
    const SIZE: usize = 6 << 20;
    let lab = Lab::sample(5, SIZE);
    let servers = lab.databases::<2>();
    lab.prefetch(&dbs(&servers), 1, "--memory 50%");
    let old = lab.read("c1");
    change(&lab, 1, SIZE);
    roll_out(&servers);

    let limited = format!(
        "-c 'ulimit -f 1000; exec \"$0\" prefetch {} --cache c1' {}",
        dbs(&servers),
        env!("CARGO_BIN_EXE_mupir")
    );
    Process::spawn(&mut lab.program("/bin/sh", &limited))
        .wait()
        .fails(1, &["cannot write", "space"]);
    let proxy = Proxy::to(&servers[0]);
    proxy.hold_after(2_000_000);
    let running = lab.spawn(&format!("prefetch --db {proxy} --db {} --cache c1", servers[1]));
    until("some packets", || {
        fs::metadata(lab.path("c1.partial")).ok().filter(|m| m.len() > 4_500_000)
    });
    drop(running);
    assert!(lab.read("c1") == old);

    let report = lab.run(&format!("prefetch {} --cache c1 --json", dbs(&servers))).json();
    assert!(number(&report, "payload_bytes") < SIZE as f64 - 1e6, "{report}");
    lab.run(&format!("get new-1 {} --cache c1", dbs(&servers))).ok();
    lab.assert_is("new-1", "new-1");
}

#[test]
fn a_refresh_is_the_same_whatever_is_asked_for() {
    let lab = Lab::sample(20, 6000);
    let servers = lab.databases::<2>();
    let spies = servers.each_ref().map(Spy::on);
    lab.prefetch(&dbs(&servers), 1, "--memory 25%");
    let old = lab.read("c1");
    change(&lab, 1, 6000);
    roll_out(&servers);
    let seen = ["new-1", "file-2.bin", "file-9.bin", "no-such-file"].map(|name| {
        lab.write("c1", &old);
        lab.run(&format!("get {name} {} --cache c1 --refresh", dbs(&spies)));
        spies.each_ref().map(|spy| spy.take().prefetches)
    });
    assert!(!seen[0][0].is_empty() && seen.iter().all(|prefetches| *prefetches == seen[0]));
}

#[test]
fn users_who_refresh_at_once_share_a_broadcast_of_the_changed_messages() {
    let site = crate::broadcast::Site::new(Lab::sample(40, 28_000), "--window 1h");
    site.all("prefetch --user {}");
    let before = site.coordinator.metric("fill_bytes_total");
    change(&site.lab, 1, 28_000);
    roll_out(&site.databases);
    let have_heard = crate::broadcast::have_heard(&site.all("prefetch"));
    assert!(!have_heard || site.coordinator.metric("fill_bytes_total") - before == 2 * 28_000);
    site.all("get new-1 -o {}/");
    site.lab.assert_is("5/new-1", "new-1");
}
