//! An update of an indexed library costs what has changed.

use std::fs;
use std::os::unix::fs::MetadataExt;

use mupir_client::Cache;

use super::{STEADY, contents, large, name};
use crate::gateway::http::Gateway;
use crate::support::proxy::Proxy;
use crate::support::{Lab, dbs, noise, number, until};
use crate::updates::roll_out;

const UPDATE: &str = "pack lib -o lib.pack --from lib.pack --json";

fn add(lab: &Lab, name: &str) {
    lab.write(&format!("lib/{name}"), &noise(name, 700));
    let report = lab.run(UPDATE).json();
    assert!(number(&report, "update_bytes") < 40_000.0, "{report}");
}

#[test]
fn one_new_file_costs_a_cache_a_few_pages_and_is_appended_to_it() {
    let lab = large(33 << 20);
    let databases = lab.databases::<2>();
    let caches = [("whole", ""), ("steady", "--for-steady")];
    for (cache, flag) in caches {
        let site = "--users 4 --user 2 --memory 25%";
        lab.run(&format!("prefetch {} {site} {flag} --cache {cache}", dbs(&databases))).ok();
    }
    for new in ["many/2500 new", "new"] {
        add(&lab, new);
        roll_out(&databases);
        for (cache, flag) in caches {
            let before = fs::metadata(lab.path(cache)).unwrap();
            let proxies = databases.each_ref().map(Proxy::to);
            lab.run(&format!("prefetch {} --cache {cache}", dbs(&proxies))).ok();
            let bytes: u64 = proxies.iter().flat_map(Proxy::bytes).sum();
            assert!(bytes < 50_000, "{bytes} bytes for {cache}");
            let after = fs::metadata(lab.path(cache)).unwrap();
            assert!(after.ino() == before.ino() && after.len() - before.len() < 50_000);
            Cache::open(lab.path(cache)).unwrap().verify().unwrap();

            let pace = if flag.is_empty() { "" } else { STEADY };
            let line =
                format!("get '{new}' {} {pace} --cache {cache} -o got --force", dbs(&databases));
            lab.run(&line).ok();
            lab.assert_is("got", new);
        }
    }
}

#[test]
fn a_cache_whose_update_was_cut_short_opens_as_it_was() {
    let lab = large(0);
    let databases = lab.databases::<2>();
    lab.prefetch(&dbs(&databases), 2, "--memory 50%");
    let (before, library) = (lab.read("c1"), Cache::open(lab.path("c1")).unwrap().library());
    add(&lab, "new");
    roll_out(&databases);
    let update = format!("prefetch {} --cache c1", dbs(&databases));
    lab.run(&update).ok();
    let after = lab.read("c1");
    assert!(after.starts_with(&before));
    for length in [before.len() + 1, before.len() + 200, after.len() - 1] {
        lab.write("c1", &after[..length]);
        assert_eq!(Cache::open(lab.path("c1")).unwrap().library(), library);
        lab.run(&update).ok();
        assert!(lab.read("c1") == after);
    }
}

#[test]
fn gateways_follow_updates_on_both_routes() {
    let lab = large(33 << 20);
    let databases = lab.databases::<2>();
    let site = |memory: &str| {
        let flags = format!("{} --users 4 --memory {memory} --asking 2 {STEADY}", dbs(&databases));
        lab.server(&format!("coordinate {flags}"))
    };
    let (coded, bare) = (site("25%"), site("0"));
    lab.run(&format!("prefetch --coordinator {coded} --user 1 --cache c")).ok();
    let gateways = [
        format!("{} {STEADY}", dbs(&databases)),
        format!("--coordinator {coded} --cache c"),
        format!("--coordinator {bare} --user 1"),
    ]
    .map(|flags| Gateway::start(&lab, &flags));
    gateways.iter().for_each(|gateway| assert_eq!(gateway.get("/new").status, 404));

    fs::remove_file(lab.path(&format!("lib/{}", name(5)))).unwrap();
    add(&lab, "new");
    roll_out(&databases);
    for gateway in &gateways {
        until("the new file", || (gateway.get("/new").status == 200).then_some(()));
        gateway.get("/new").assert_is(200, &lab.read("lib/new"));
        gateway.get(&format!("/{}", name(6))).assert_is(200, &contents(6));
        assert_eq!(gateway.get(&format!("/{}", name(5))).status, 404);
    }
}
