//! The stored files of an indexed library. Those in `samples` must never change.

use std::fs;

use mupir_client::Cache;

use crate::gateway::http::{Gateway, STEADY};
use crate::shards::front;
use crate::support::{Lab, dbs, until};

/// The archive `harbour`, and `files` with `long` in frames and `new` from an update. It has a dictionary, withholds
/// `*.tmp`, and has `harbour/Tide` as its popular file.
const LIBRARY_4: &[u8] = include_bytes!("../samples/v4.pack");
/// Its shard 2/2.
const SHARD_2: &[u8] = include_bytes!("../samples/v2.shard");
/// User 2 of the site below, filled before that update and amended after it.
const CACHE_4: &[u8] = include_bytes!("../samples/v4.cache");
/// The plan that the site carried through the update.
const KEPT_PLAN_1: &[u8] = include_bytes!("../samples/v1.plan");
const SITE: &str = "--users 3 --memory 4KiB --steady 1Mbit --state-dir state";
const TABLE_1: &[u8] = include_bytes!("../samples/v1-store.table");
const MESSAGES_1: &[u8] = include_bytes!("../samples/v1-store.messages");

#[test]
fn a_pack_and_a_shard_open_whole() {
    let lab = Lab::new();
    lab.write("lib.pack", LIBRARY_4);
    lab.write("shard", SHARD_2);
    let shards = [lab.server("serve lib.pack --shard 1/2"), lab.server("serve shard")];
    let servers = [front(&lab, &shards, ""), lab.server("serve lib.pack")];
    lab.run(&format!("get . {} -o out", dbs(&servers))).ok();
    let long = String::from_iter((0..40_000).map(|line| format!("line {}\n", line % 100)));
    assert!(lab.read("out/files/long") == long.as_bytes());
    assert_eq!(lab.names("out/harbour").len(), 20);

    let gateway = Gateway::start(&lab, &format!("{} {STEADY}", dbs(&servers)));
    gateway.ask("GET", "/files/long", &["Range: bytes=-8"]).assert_is(206, b"line 99\n");
    gateway.get("/?search=port").assert_says(200, "href=\"/harbour/Harbour\"");
    assert_eq!(gateway.get("/harbour/Port").header("location"), "/harbour/Harbour");
}

#[test]
fn an_amended_cache_and_its_sites_kept_plan_open_whole() {
    let lab = Lab::new();
    lab.write("lib.pack", LIBRARY_4);
    lab.write("cache", CACHE_4);
    lab.write("state/3bc1e92b759b4dca-313902d1d4fceeaa.plan", KEPT_PLAN_1);
    Cache::open(lab.path("cache")).unwrap().verify().unwrap();
    let servers = lab.databases::<2>();
    let site = lab.server(&format!("coordinate {} {SITE}", dbs(&servers)));
    lab.run(&format!("get files/new harbour/Keel --coordinator {site} --cache cache -o out")).ok();
    assert_eq!(lab.read("out/files/new").len(), 1500);
    assert!(lab.read("cache") == CACHE_4);
}

#[test]
fn a_store_opens_whole() {
    let lab = Lab::new();
    lab.write("lib.pack", LIBRARY_4);
    lab.write("store/mupir-store.table", TABLE_1);
    lab.write("store/mupir-store.messages", MESSAGES_1);
    let servers = lab.databases::<2>();
    // No round leaves that could fill it anew.
    let flags = format!("{} {STEADY} --linger 1s --keep 4KiB --keep-in store", dbs(&servers));
    let gateway = Gateway::start(&lab, &flags);
    until("a full store", || gateway.get("/?status").text().contains("100% full").then_some(()));
    assert_eq!(servers[0].metric("jobs_total"), 0);
    gateway.get("/harbour/Tide").assert_says(200, "<h1>Tide</h1>");
    gateway.get("/?status").assert_says(200, "served 1 of 1 reads");
    assert!(fs::read(lab.path("store/mupir-store.messages")).unwrap() == MESSAGES_1);
}
