//! Every way to read works on an indexed library, and costs what is read.

use std::fs;

use futures_util::TryStreamExt;
use mupir_client::{Client, ErrorKind, Found, Steady};
use mupir_wire::pb;

use super::{MANY, STEADY, contents, large, name, small, text};
use crate::gateway::http::Gateway;
use crate::shards::front;
use crate::support::proxy::Proxy;
use crate::support::spy::{RUNTIME, Spy, channel};
use crate::support::{Lab, dbs, noise, number};

const FILES: [&str; 4] = ["a.txt", "b/noise", "b/empty", "long.txt"];

fn mixed() -> Lab {
    let (noise, long) = (noise("b", 9000), text(300_000));
    small(&[("a.txt", b"alpha"), ("b/noise", &noise), ("b/empty", b""), ("long.txt", &long)])
}

#[track_caller]
fn assert_gets_all(lab: &Lab, flags: &str) {
    lab.run(&format!("get a.txt b '*ng.txt' {flags} -o out")).ok();
    FILES.iter().for_each(|name| lab.assert_is(&format!("out/{name}"), name));
    fs::remove_dir_all(lab.path("out")).unwrap();
}

#[test]
fn every_scheme_and_route_reads_it() {
    let lab = mixed();
    let servers = lab.databases::<4>();
    let two = dbs(&servers[..2]);
    assert_gets_all(&lab, &two);
    assert_gets_all(&lab, &format!("{two} --queries bits"));
    assert_gets_all(&lab, &format!("{two} --steady 40Mbit --window 50ms"));
    assert_gets_all(&lab, &format!("{} --collude 2 --spare 1", dbs(&servers)));

    for scheme in ["compact", "aligned"] {
        lab.prefetch(&two, 3, &format!("--memory 1/3 --scheme {scheme} --force"));
        assert_gets_all(&lab, &format!("{two} --cache c2"));
        lab.run(&format!("round {two} --want c1=a.txt c3=b/noise --out both --force")).ok();
        lab.assert_is("both/user-3/b/noise", "b/noise");
    }
    lab.prefetch(&two, 1, "--memory 25% --scheme sealed --tickets 32 --force");
    lab.run(&format!("get b/noise {two} --cache c1 --show-size -o got --force")).ok();
    lab.assert_is("got", "b/noise");

    for pace in ["--window 0", "--steady 40Mbit --window 50ms"] {
        let site = lab.server(&format!("coordinate {two} --users 3 --memory 1/3 {pace}"));
        lab.run(&format!("prefetch --coordinator {site} --user 2 --cache c --force")).ok();
        assert_gets_all(&lab, &format!("--coordinator {site} --cache c"));
        let bare = lab.server(&format!("coordinate {two} --users 3 --memory 0 {pace}"));
        assert_gets_all(&lab, &format!("--coordinator {bare} --user 3"));
    }
}

#[test]
fn its_shards_serve_as_one_database() {
    let lab = large(0);
    lab.run("split lib.pack --shards 3 -o shards").ok();
    let shards = Vec::from_iter(
        lab.names("shards").iter().map(|name| lab.server(&format!("serve shards/{name}"))),
    );
    let databases = [front(&lab, &shards, ""), lab.server("serve lib.pack")];
    for pace in ["", STEADY] {
        lab.run(&format!("get {} {} {pace} -o got --force", name(7), dbs(&databases))).ok();
        lab.assert_is("got", &name(7));
    }
}

#[test]
fn a_steady_client_fetches_only_the_directory_openly_and_finds_every_kind_of_name() {
    let lab = large(33 << 20);
    let databases = lab.databases::<2>();
    let spies = databases.each_ref().map(Spy::on);
    let gateway = Gateway::start(&lab, &format!("{} {STEADY}", dbs(&spies)));
    gateway.get("/style.css").assert_is(200, b"p { margin: 0 }");
    let openly = || spies.iter().map(|spy| spy.state().prefetches.len()).sum::<usize>();
    let at_first = openly();

    for number in [0, 2500, MANY - 1] {
        gateway.get(&format!("/{}", name(number))).assert_is(200, &contents(number));
    }
    assert_eq!(gateway.get("/many/0001").status, 404);
    gateway.get("/?search=road+JACK").assert_says(200, "href=\"/page.html\"");
    let end = gateway.ask("GET", "/zeros-and-noise", &["Range: bytes=-3000"]);
    end.assert_is(206, &lab.read("lib/zeros-and-noise")[(33 << 20) - 3000..]);
    let listing = gateway.get(&format!("/many/?after={}", &name(4899)[5..])).text();
    assert!((4900..MANY).all(|number| listing.contains(&name(number)[5..])));
    assert!(!listing.contains("rel=\"next\"") && !listing.contains(&name(4898)[5..]));
    assert_eq!(openly(), at_first);
    assert!(
        spies[0]
            .state()
            .answers
            .iter()
            .flat_map(|call| &call.query)
            .all(|one| !one.keys.is_empty())
    );

    let proxy = Proxy::to(&databases[0]);
    let line = format!("list 'many/002*' --db {proxy} --db {} {STEADY} --json", databases[1]);
    assert_eq!(lab.run(&line).json()["files"].as_array().unwrap().len(), 10);
    let whole = Proxy::to(&databases[0]);
    assert_eq!(lab.run(&format!("list many --db {whole}")).ok().lines().count(), MANY);
    assert!(whole.bytes()[0] > 2 << 20, "{:?}", whole.bytes());
}

#[test]
fn a_coordinators_users_look_up_in_its_rounds() {
    let lab = large(33 << 20);
    let databases = lab.databases::<2>();
    for (memory, user) in [("25%", "--cache c"), ("0", "--user 2")] {
        let flags = format!("{} --users 4 --memory {memory} --asking 2 {STEADY}", dbs(&databases));
        let site = lab.server(&format!("coordinate {flags}"));
        if memory != "0" {
            lab.run(&format!("prefetch --coordinator {site} --user 2 --cache c")).ok();
        }
        let proxy = Proxy::to(&site);
        lab.run(&format!("get {} --coordinator {proxy} {user} -o got --force", name(9))).ok();
        lab.assert_is("got", &name(9));
        assert!(proxy.bytes()[0] < 500_000, "{:?}", proxy.bytes());
        lab.run(&format!("get many/none --coordinator {site} {user}")).fails(1, &["many/none"]);
    }
}

#[test]
fn on_demand_a_client_holds_the_index_and_sends_one_round() {
    let lab = large(0);
    let databases = lab.databases::<2>();
    let spies = databases.each_ref().map(Spy::on);
    lab.run(&format!("get {} {} -o got", name(1234), dbs(&spies))).ok();
    lab.assert_is("got", &name(1234));
    assert_eq!(spies[0].take().answers.len(), 1);

    lab.run(&format!(
        "prefetch {} --users 1 --user 1 --memory 0 --for-steady --cache c",
        dbs(&spies)
    ))
    .ok();
    assert!(lab.read("c").len() < 500_000);
    lab.run(&format!("get {} {} --cache c -o other", name(1), dbs(&spies))).fails(1, &["--steady"]);
    assert!(spies[0].take().answers.is_empty());
}

#[test]
fn a_range_of_a_large_compressed_file_costs_about_its_own_size() {
    let long = text(12 << 20);
    let lab = Lab::new();
    lab.write("lib/long.txt", &long);
    lab.run("pack lib -o lib.pack --index --message-size 16KiB").ok();
    assert!(lab.read("lib.pack").len() < 6 << 20);
    let databases = lab.databases::<2>();
    RUNTIME.block_on(async {
        let client = Client::direct(&databases).show_size(true).connect().await.unwrap();
        let file = client.open("long.txt").await.unwrap();
        for start in [0, 65_000, (4 << 20) - 1, (12 << 20) - 4096] {
            let before = client.traffic()[0].payload_bytes;
            let parts: Vec<_> = file.read(start..start + 4096).try_collect().await.unwrap();
            assert!(parts.concat() == long[start as usize..][..4096]);
            let pieces = client.traffic()[0].payload_bytes - before;
            assert!((1..=256 << 10).contains(&pieces), "{pieces} bytes at {start}");
        }
    });
}

#[test]
fn a_program_looks_up_lists_and_searches() {
    let lab = large(0);
    let databases = lab.databases::<2>();
    RUNTIME.block_on(async {
        let mut steady = Steady::new(20_000_000);
        steady.window = std::time::Duration::from_millis(20);
        let client = Client::direct(&databases).steady(steady).connect().await.unwrap();
        assert_eq!(client.get_bytes(&name(3)).await.unwrap(), contents(3));
        assert_eq!(client.get_bytes("none").await.unwrap_err().kind(), ErrorKind::NotFound);
        let Some(Found::Folder(top)) = client.lookup("").await.unwrap() else { panic!() };
        let children: Vec<_> =
            top.children().map_ok(|child| child.name).try_collect().await.unwrap();
        assert_eq!(children, ["many/", "page.html", "style.css", "zeros-and-noise"]);
        let found = client.search("hit THE", 5).await.unwrap();
        assert_eq!((&*found[0].text, &*found[0].name), ("Hit the Road Jack", "page.html"));
        let entry = client.open("style.css").await.unwrap().entry().clone();
        assert_eq!(entry.media_type(), Some("text/css; charset=utf-8"));
    });
}

#[test]
fn show_size_pays_only_for_a_power_of_two() {
    let lab = Lab::new();
    (0..80).for_each(|file| lab.write(&format!("lib/{file}"), &noise(&file.to_string(), 1000)));
    lab.write("lib/font", &noise("font", 9000));
    lab.write("lib/wheel", &noise("wheel", 1_000_000));
    for format in ["--index", ""] {
        let packed = lab.run(&format!("pack lib -o lib.pack --message-size 1KiB {format}"));
        assert!(packed.stderr.contains("--show-size"), "{}", packed.stderr);
        let databases = lab.databases::<2>();
        let cost = |flag: &str| {
            let line = format!("get font {} {flag} -o got --force --json", dbs(&databases));
            number(&lab.run(&line).json(), "payload_bytes")
        };
        assert!(cost("") > 1e6);
        assert!(cost("--show-size") <= 2.0 * 16.0 * 1024.0);
        lab.assert_is("got", "font");
    }
}

#[test]
fn an_earlier_client_is_told_to_upgrade() {
    let lab = mixed();
    let [database] = lab.databases();
    let mut client = pb::database_client::DatabaseClient::new(channel(&database));
    let status = RUNTIME.block_on(client.describe(pb::DescribeRequest::default())).unwrap_err();
    assert!(status.message().contains("upgrade"), "{status}");
}
