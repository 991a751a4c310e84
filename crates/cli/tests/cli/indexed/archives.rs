//! ZIM archives, as a reader gets them from a gateway.

use serde_json::{Value, json};

use crate::gateway::http::{Gateway, STEADY};
use crate::support::{Lab, Server, dbs};

const HARBOUR: &[u8] = include_bytes!("../../../../pack/tests/archives/harbour.zim");
const CRAWL: &[u8] = include_bytes!("../../../../pack/tests/archives/crawl.zim");

fn serve(archive: &[u8]) -> (Lab, [Server; 2], Gateway) {
    let lab = Lab::new();
    lab.write("it.zim", archive);
    lab.run("pack it.zim -o lib.pack").ok();
    let databases = lab.databases::<2>();
    let gateway = Gateway::start(&lab, &format!("{} {STEADY}", dbs(&databases)));
    (lab, databases, gateway)
}

#[test]
fn a_search_finds_titles_whatever_their_case_and_accents() {
    let (lab, _databases, gateway) = serve(HARBOUR);
    let titles = |typed: &str| {
        let reply = gateway.get(&format!("/?search={typed}&json"));
        serde_json::from_slice::<Value>(&reply.body).unwrap()[1].clone()
    };
    for typed in ["hit+the+ROAD", "road%20jack", "+Jack+"] {
        assert_eq!(titles(typed), json!(["Hit the Road Jack"]));
    }
    assert_eq!(titles("COTE"), json!(["Côte d’Azur"]));
    assert_eq!(titles("%CE%9B%CE%99%CE%9C%CE%91%CE%9D%CE%99"), json!(["Λιμάνι"]));
    assert_eq!(titles("%D0%B3%D0%B0%D0%B2"), json!(["Гавань"]));
    // Two redirects and its own title lead to one page.
    assert_eq!(titles("harbo").as_array().unwrap().len(), 1);
    assert_eq!(titles("port"), json!(["Harbour"]));
    assert_eq!(titles("xyz"), json!([]));
    assert_eq!(
        lab.run("list lib.pack --search 'road JACK'").ok(),
        "Hit_the_Road_Jack\tHit the Road Jack\n"
    );

    let page = gateway.get("/?search=%22%3E%3Cb%3Esecret");
    assert!(!page.text().contains("<b>") && page.header("cache-control") == "no-store");
    assert!(!gateway.process.log().contains("secret"));
}

#[test]
fn an_archive_gets_a_home_page_and_a_page_for_missing_names() {
    let (_lab, _databases, gateway) = serve(HARBOUR);
    for words in ["The Harbour Encyclopedia", "href=\"/Harbour\">Main page", "name=\"search\""] {
        gateway.get("/").assert_says(200, words);
    }
    gateway
        .get("/?opensearch")
        .assert_says(200, &format!("http://{}/?search={{searchTerms}}", gateway.address));
    gateway
        .ask("GET", "/Sea_anchor", &["Accept: text/html"])
        .assert_says(404, "value=\"Sea anchor\"");
    assert_eq!(gateway.get("/Port").header("location"), "/Harbour");
    let page = gateway.get("/Harbour");
    assert_eq!(page.header("last-modified"), "Fri, 01 Mar 2024 00:00:00 GMT");
    page.assert_says(200, "<h1>Harbour</h1>");
}

#[test]
fn every_path_of_a_crawl_is_served_and_get_writes_only_those_that_can_be_files() {
    let (lab, databases, gateway) = serve(CRAWL);
    for (path, media_type, bytes) in [
        ("", "text/html", "<p>Home</p>"),
        ("a", "text/html; charset=utf-8", "<p>A</p>"),
        ("a/", "text/html", "<p>Folder A</p>"),
        ("a/b%20c%25.txt", "text/plain", "B and C"),
        ("empty", "text/plain", ""),
        ("menu.js?ver=2", "text/javascript", "menu(2)"),
        ("menu.js%3Fver=2", "text/javascript", "menu(2)"),
        ("same", "text/html; charset=utf-8", "<p>A</p>"),
    ] {
        let reply = gateway.get(&format!("/site.example/{path}"));
        reply.assert_is(200, bytes.as_bytes());
        assert_eq!(reply.header("content-type"), media_type);
    }
    assert_eq!(gateway.get("/site.example/twice").header("location"), "/site.example/");

    lab.run(&format!("get site.example/tides {} -o out/", dbs(&databases))).ok();
    assert_eq!(lab.read("out/tides"), "high low ".repeat(300).as_bytes());
    lab.run(&format!("get '**' {} -o all/", dbs(&databases))).fails(1, &["site.example/"]);
    assert_eq!(lab.read("all/site.example/menu.js?ver=2"), b"menu(2)");
}

#[test]
fn a_damaged_archive_leaves_no_output_and_the_same_one_changes_nothing() {
    let lab = Lab::new();
    lab.write("it.zim", &HARBOUR[..HARBOUR.len() / 2]);
    lab.run("pack it.zim -o lib.pack").fails(1, &["it.zim"]);
    lab.write("it.zim", HARBOUR);
    lab.flip("it.zim", |length| length / 2);
    lab.run("pack it.zim -o lib.pack").fails(1, &["checksum"]);
    lab.assert_no("lib.pack");

    lab.write("it.zim", HARBOUR);
    lab.run("pack it.zim -o lib.pack").ok();
    assert_eq!(
        lab.run("pack it.zim -o new.pack --from lib.pack --json").json()["changed_messages"],
        0
    );
}
