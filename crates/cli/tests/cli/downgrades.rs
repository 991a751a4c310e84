//! No one moves a user to an older library, a weaker scheme or a used ticket without its knowing.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use mupir_client::{Client, Databases, Options, Settings};
use serde_json::json;

use crate::support::spy::{Listing, RUNTIME, Spy};
use crate::support::{Lab, Server, dbs, noise};
use crate::updates::roll_out;

const SIZE: usize = 6000;
const PLAN: &str = "--users 2 --memory 25%";
/// What an update does to each: it stays, is replaced, is added, and is in neither library.
const NAMES: [&str; 4] = ["file-9.bin", "file-2.bin", "added", "no-such-file"];

/// Two databases behind spies, and a coordinator. They hold a library and its update.
struct Site {
    lab: Lab,
    databases: [Server; 2],
    spies: [Spy; 2],
    coordinator: Server,
}

impl Site {
    /// The cache `old` is user 1's, from before the update, and `new` is user 2's, from after it.
    fn new() -> Self {
        let lab = Lab::sample(20, SIZE);
        let databases = lab.databases::<2>();
        let spies = databases.each_ref().map(Spy::on);
        let coordinator = lab.server(&format!("coordinate {} {PLAN} --window 0", dbs(&spies)));
        lab.run(&format!("prefetch {} {PLAN} --user 1 --cache old", dbs(&databases))).ok();

        lab.write("old.pack", &lab.read("lib.pack"));
        lab.write("replaced", &lab.read("lib/file-2.bin"));
        lab.write("lib/file-2.bin", &noise("replacement", SIZE));
        lab.write("lib/added", &noise("added", SIZE));
        lab.run("pack lib -o lib.pack --from old.pack").ok();
        roll_out(&databases);
        lab.run(&format!("prefetch {} {PLAN} --user 2 --cache new", dbs(&databases))).ok();
        Self { lab, databases, spies, coordinator }
    }

    fn routes(&self) -> [String; 2] {
        [dbs(&self.spies), format!("--coordinator {}", self.coordinator)]
    }

    /// The operators of `databases` make the old library their newest again.
    fn roll_back(&self, databases: &[Server]) {
        fs::rename(self.lab.path("old.pack"), self.lab.path("lib.pack")).unwrap();
        roll_out(databases);
    }
}

#[test]
fn a_cache_never_moves_to_a_library_that_any_database_lists_as_older() {
    let site = Site::new();
    let before = site.lab.read("new");
    let gets = NAMES.map(|name| format!("get {name} --refresh"));
    let others = ["get file-2.bin", "get added", "prefetch"].map(String::from);

    for route in site.routes() {
        for dishonest in &site.spies {
            dishonest.state().listing = Some(Listing::OnlyTheOldest);
            for command in gets.iter().chain(&others) {
                let outcome = site.lab.run(&format!("{command} {route} --cache new"));
                assert!(site.lab.read("new") == before, "{command} {route} changed the cache");
                outcome.fails(1, &["newer than"]);
            }
            for seen in site.spies.each_ref().map(Spy::take) {
                assert!(seen.call_names().iter().all(|&name| name == "Describe"));
            }
        }
    }
}

#[test]
fn filling_a_cache_again_with_its_settings_does_not_move_it_back_either() {
    let site = Site::new();
    let before = site.lab.read("new");
    site.spies[0].state().listing = Some(Listing::OnlyTheOldest);
    let [direct, relayed] = site.routes();
    for flags in [format!("{direct} {PLAN}"), relayed] {
        let outcome = site.lab.run(&format!("prefetch {flags} --user 2 --cache new"));
        assert!(site.lab.read("new") == before, "prefetch {flags} changed the cache");
        outcome.fails(1, &["newer than"]);
    }
}

#[test]
fn a_cache_stays_on_a_library_that_all_hold_when_only_one_operator_rolls_back() {
    let site = Site::new();
    let before = site.lab.read("new");
    site.roll_back(&site.databases[..1]);
    for route in site.routes() {
        site.lab.run(&format!("get file-2.bin {route} --cache new --refresh --force")).ok();
        assert!(site.lab.read("new") == before, "{route} changed the cache");
        site.lab.assert_is("file-2.bin", "file-2.bin");
    }
}

#[test]
fn a_cache_follows_a_rollback_by_all_operators() {
    let site = Site::new();
    let before = site.lab.read("new");
    site.roll_back(&site.databases);
    for route in site.routes() {
        site.lab.write("new", &before);
        site.lab.run(&format!("get file-2.bin {route} --cache new --refresh --force")).ok();
        assert!(site.lab.read("file-2.bin") == site.lab.read("replaced"));
    }
}

#[test]
fn an_old_cache_gets_a_notice_of_a_newer_library_whatever_it_asks() {
    let site = Site::new();
    for route in site.routes() {
        for (cache, outdated) in [("old", json!([1])), ("new", json!([]))] {
            for name in ["file-9.bin", "file-2.bin"] {
                let line = format!("get {name} {route} --cache {cache} --force --json");
                let outcome = site.lab.run(&line);
                assert_eq!(outcome.stderr.contains("newer library"), cache == "old", "{line}");
                assert_eq!(outcome.json()["outdated"], outdated, "{line}");
            }
        }
    }
    let wants = "--want old=file-9.bin new=file-9.bin";
    let outcome = site.lab.run(&format!("round {} {wants} --out out --json", dbs(&site.spies)));
    assert!(outcome.stderr.contains("newer library"), "{}", outcome.stderr);
    assert_eq!(outcome.json()["outdated"], json!([1]));
}

#[test]
fn one_database_alone_cannot_cause_a_notice_of_a_newer_library() {
    let site = Site::new();
    site.spies[0].state().listing = Some(Listing::AnUnknownAsNewest);
    for route in site.routes() {
        let outcome = site.lab.run(&format!("get added {route} --cache new --force --json"));
        assert!(!outcome.stderr.contains("newer library"), "{}", outcome.stderr);
        assert_eq!(outcome.json()["outdated"], json!([]));
    }
}

#[test]
fn an_unknown_name_brings_no_advice_to_refresh_because_of_it() {
    let site = Site::new();
    for route in site.routes() {
        let outcome = site.lab.run(&format!("get added {route} --cache old"));
        outcome.fails(1, &["no file named"]);
        for advice in ["Add --refresh", "mupir prefetch"] {
            assert!(!outcome.stderr.contains(advice), "{}", outcome.stderr);
        }
    }
}

#[test]
#[cfg(target_os = "linux")]
fn no_ticket_is_made_where_files_have_no_time_of_birth() {
    let lab = Lab::sample(8, SIZE);
    let database = lab.server("serve lib.pack");
    let prefetch = format!("prefetch --db {database} {PLAN} --user 1 --scheme sealed --cache c");
    lab.run_on_host("SHIM_NO_BIRTH", "1", &prefetch).fails(1, &["time of birth"]);
    assert!(!lab.path("c.tickets").exists() || lab.names("c.tickets").is_empty());
}

#[test]
#[cfg(target_os = "linux")]
fn a_ticket_that_is_found_where_files_have_no_time_of_birth_is_not_used() {
    /// See `cache/tickets.rs` in `mupir-client`.
    const STAMP_OFFSET: u64 = 12;
    let lab = Lab::sample(8, SIZE);
    let database = lab.server("serve lib.pack");
    lab.prefetch(&format!("--db {database}"), 1, "--memory 25% --scheme sealed --tickets 1");

    // Earlier releases made tickets there, and stamped them with a time of zero.
    let ticket = lab.path("c1.tickets").join(&lab.names("c1.tickets")[0]);
    let ticket = fs::File::options().write(true).open(ticket).unwrap();
    let stamp = blake3::Hasher::new()
        .update(&ticket.metadata().unwrap().ino().to_le_bytes())
        .update(&0u128.to_le_bytes())
        .update(&fs::read("/etc/machine-id").unwrap_or_default())
        .finalize();
    ticket.write_all_at(stamp.as_bytes(), STAMP_OFFSET).unwrap();

    let spy = Spy::on(&database);
    let get = format!("get file-1.bin --db {spy} --cache c1");
    lab.run_on_host("SHIM_NO_BIRTH", "1", &get).fails(1, &["ticket"]);
    assert!(spy.take().answers.is_empty());
}

#[test]
fn a_user_who_insists_on_sealed_gets_no_cache_from_an_unsealed_coordinator() {
    let lab = Lab::sample(8, SIZE);
    let databases = lab.databases::<2>();
    let spies = databases.each_ref().map(Spy::on);
    let prefetch_at =
        |coordinator: &Server| format!("prefetch --coordinator {coordinator} --user 1 --cache c");

    let unsealed = lab.server(&format!("coordinate {} {PLAN}", dbs(&spies)));
    let prefetch = prefetch_at(&unsealed);
    lab.run_with("MUPIR_SCHEME", "sealed", &prefetch).fails(1, &["not sealed"]);
    lab.run(&format!("{prefetch} --scheme sealed")).fails(1, &["not sealed"]);
    lab.assert_no("c");
    assert!(spies.iter().all(|spy| spy.take().prefetches.is_empty()));

    let sealed = lab.server(&format!("coordinate {} {PLAN} --scheme sealed", dbs(&spies)));
    let report = lab.run(&format!("{} --scheme sealed --json", prefetch_at(&sealed))).json();
    assert_eq!(report["tickets_left"], 8);
}

#[test]
fn a_user_who_insists_on_sealed_sends_no_request_from_an_unsealed_cache() {
    let lab = Lab::sample(8, SIZE);
    let databases = lab.databases::<2>();
    let spies = databases.each_ref().map(Spy::on);
    let direct = dbs(&spies);
    let coordinator = lab.server(&format!("coordinate {direct} {PLAN} --window 0"));
    lab.run(&format!("prefetch {direct} {PLAN} --user 1 --cache plain")).ok();
    lab.run(&format!("prefetch {direct} {PLAN} --user 2 --cache sealed --scheme sealed")).ok();

    for line in [
        format!("get file-1.bin {direct}"),
        format!("get file-1.bin {direct} --cache plain"),
        format!("get file-1.bin --coordinator {coordinator} --cache plain"),
        format!("round {direct} --want sealed=file-2.bin plain=file-1.bin --out out"),
    ] {
        lab.run_with("MUPIR_SCHEME", "sealed", &line).fails(1, &["not sealed"]);
        lab.run(&format!("{line} --scheme sealed")).fails(1, &["not sealed"]);
    }
    assert!(spies.iter().all(|spy| spy.take().answers.is_empty()));
    assert_eq!(coordinator.metric("requests_total"), 0);

    let get = format!("get file-1.bin {direct} --cache sealed --scheme sealed --json");
    assert_eq!(lab.run(&get).json()["tickets_left"], 7);
}

#[test]
fn a_sealed_user_is_never_advised_to_refill_for_an_unsealed_plan() {
    let lab = Lab::sample(20, SIZE);
    let databases = lab.databases::<2>();
    let direct = dbs(&databases);
    let plan = "--users 3 --memory 50%";
    for (user, scheme) in [(1, "best"), (2, "best"), (3, "sealed")] {
        let flags = format!("--user {user} --scheme {scheme} --cache c{user}");
        lab.run(&format!("prefetch {direct} {plan} {flags}")).ok();
    }
    let coordinator = lab.server(&format!("coordinate {direct} {plan} --window 0"));

    for line in [
        format!("get file-3.bin --coordinator {coordinator} --cache c3"),
        format!("round {direct} --want c1=file-1.bin c2=file-2.bin c3=file-3.bin --out out"),
    ] {
        let outcome = lab.run(&format!("{line} --json"));
        assert_eq!(outcome.json()["refill"], json!([]), "{line}");
        assert!(!outcome.stderr.contains("would help"), "{}", outcome.stderr);
    }
}

#[test]
fn the_library_refuses_a_pin_of_too_few_digits_as_the_binary_does() {
    let lab = Lab::sample(8, SIZE);
    let databases = lab.databases::<2>();
    let addresses = databases.each_ref().map(|database| database.address.parse().unwrap());
    let listing = lab.run("list lib.pack --json").json();
    let id = listing["library_id"].as_str().unwrap();
    let prefetch = |pin: &str| {
        let mut options = Options::default();
        options.expect_library = Some(pin.to_owned());
        let settings = Settings::new(1, "25%".parse().unwrap());
        RUNTIME.block_on(async {
            let databases = Databases::connect(&addresses, &options).await?;
            databases.prefetch(&settings, 1, lab.path("c")).await
        })
    };

    for pin in ["", &" ".repeat(32), &id[..1], &id[..31]] {
        assert!(prefetch(pin).is_err(), "{pin:?} was taken as a pin");
        lab.assert_no("c");
    }
    assert!(prefetch(&id[..32]).unwrap().is_pinned());
}

#[test]
fn a_client_that_expects_a_library_reads_nothing_with_the_cache_of_another() {
    let lab = Lab::sample(8, SIZE);
    let databases = lab.databases::<2>();
    lab.prefetch(&dbs(&databases), 1, "--memory 25%");
    let builder = Client::direct(&databases).cache(lab.path("c1")).expect_library("0".repeat(32));
    let read = RUNTIME.block_on(async { builder.connect().await?.get_bytes("file-1.bin").await });
    let error = read.unwrap_err().to_string();
    assert!(error.contains(&"0".repeat(32)), "{error}");
}
