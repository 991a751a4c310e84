//! What other sites get, and what keeps pages from reaching them. `.ci/gateway` has the same in real
//! browsers.

use super::http::{Gateway, Reply, STEADY, library};
use crate::support::spy::Spy;
use crate::support::{dbs, noise};

const LINK: [&str; 3] =
    ["Sec-Fetch-Site: cross-site", "Sec-Fetch-Mode: navigate", "Sec-Fetch-Dest: document"];

#[test]
fn other_sites_get_one_constant_page_and_start_no_round() {
    let large = noise("large", 100_000);
    let lab = library(&[("page.html", b"<p>"), ("a/index.html", b"<p>a"), ("b/c", &large)]);
    let databases = lab.databases::<2>();
    for pace in ["--on-demand".to_owned(), format!("{STEADY} --linger 1h")] {
        let spies = databases.each_ref().map(Spy::on);
        let gateway = Gateway::start(&lab, &format!("{} {pace}", dbs(&spies)));
        let tag = format!("If-None-Match: {}", gateway.ask("HEAD", "/a/", &[]).header("etag"));

        let first = gateway.ask("GET", "/page.html", &LINK);
        first.assert_says(403, "<a href=\"\">");
        assert_eq!(first.header("cache-control"), "no-store");
        assert_eq!(first.header("cross-origin-opener-policy"), "same-origin");
        assert!(first.header("content-security-policy").ends_with("frame-ancestors 'none'"));
        let requests: [(&str, &[&str]); 9] = [
            ("GET", &LINK),
            ("POST", &LINK),
            ("GET", &[LINK[0], LINK[1], LINK[2], "Sec-Fetch-User: ?1", &tag]),
            ("GET", &[LINK[0], LINK[1], LINK[2], "Range: bytes=999-"]),
            ("GET", &[LINK[0], LINK[1], LINK[2], "Sec-Purpose: prefetch"]),
            ("GET", &[LINK[0], LINK[1], "Sec-Fetch-Dest: iframe"]),
            ("GET", &[LINK[0], "Sec-Fetch-Mode: no-cors", "Sec-Fetch-Dest: image"]),
            ("GET", &["Sec-Fetch-Site: same-site", LINK[1], LINK[2]]),
            ("GET", &["Origin: http://other.test"]),
        ];
        for path in ["/page.html?q", "/missing", "/a", "/a/", "/b/", "/", "/?status", "/%ff"] {
            for (method, headers) in requests {
                let reply = gateway.ask(method, path, headers);
                assert_eq!(without_date(&reply), without_date(&first), "{path} {headers:?}");
            }
        }
        assert!(spies[0].state().answers.is_empty());

        let onward = ["Sec-Fetch-Site: same-origin", LINK[1], LINK[2]];
        gateway.ask("GET", "/page.html", &onward).assert_is(200, b"<p>");
        assert!(!spies[0].state().answers.is_empty());
    }
}

#[test]
fn it_answers_to_its_own_names_and_warns_of_those_that_are_unchecked() {
    let lab = library(&[("page.html", b"<p>")]);
    let databases = lab.databases::<2>();
    let start = |hosts: &str| {
        Gateway::start(&lab, &format!("{} --on-demand --allow-host {hosts}", dbs(&databases)))
    };
    let gateway = start("docs.test,docs.localhost");
    for (host, status) in [
        ("LOCALHOST:1", 200),
        ("[::1]", 200),
        ("docs.test:8080", 200),
        ("localhost.other.test", 421),
        ("0.0.0.0", 421),
    ] {
        assert_eq!(gateway.ask("GET", "/page.html", &[&format!("Host: {host}")]).status, status);
    }
    let warning =
        "Under docs.test (--allow-host) over plain HTTP, the check for other sites is off";
    assert!(gateway.process.log().contains(warning));
    gateway.get("/?status").assert_says(200, warning);

    let checked = start("docs.localhost");
    assert!(!(checked.process.log() + &checked.get("/?status").text()).contains("--allow-host"));
}

#[test]
fn every_response_keeps_pages_in_unless_outside_links_are_allowed() {
    let lab = library(&[("a/page.html", b"<p>")]);
    let databases = lab.databases::<2>();
    for (flag, allowed, words) in [
        ("", "response-origin", "a page reaches only this gateway. In any other"),
        ("--outside-links", "response-origin \"*://*:*\"", "Under --outside-links, a page can"),
    ] {
        let gateway = Gateway::start(&lab, &format!("{} --on-demand {flag}", dbs(&databases)));
        let mut replies = Vec::from(
            ["/a/page.html", "/a", "/a/", "/b", "/?status"].map(|path| gateway.get(path)),
        );
        replies.push(gateway.ask("GET", "/a/page.html", &["If-None-Match: *"]));
        for reply in replies {
            let allowlist = reply.header("connection-allowlist");
            assert_eq!(allowlist, format!("({allowed});redirects=allow"));
            assert!(reply.header("content-security-policy").starts_with("default-src 'self' "));
            assert_eq!(reply.header("referrer-policy"), "no-referrer");
            assert_eq!(reply.header("x-dns-prefetch-control"), "off");
        }
        gateway.get("/?status").assert_says(200, words);
    }
}

#[test]
fn a_service_worker_is_refused_and_removed() {
    let lab = library(&[("worker.js", b"//")]);
    let databases = lab.databases::<2>();
    let gateway = Gateway::start(&lab, &format!("{} --on-demand", dbs(&databases)));
    for path in ["/worker.js", "/of-an-older-library.js"] {
        let reply = gateway.ask("GET", path, &["Service-Worker: script", "If-None-Match: *"]);
        reply.assert_says(403, "service worker");
        assert_eq!(reply.header("clear-site-data"), "\"storage\"");
    }
    let script = gateway.get("/worker.js");
    script.assert_is(200, b"//");
    assert!(!script.head.contains("clear-site-data"));
}

#[test]
fn the_status_page_says_what_a_lingering_clock_shows() {
    let lab = library(&[("page.html", b"<p>")]);
    let databases = lab.databases::<2>();
    let start =
        |flags: &str| Gateway::start(&lab, &format!("{} {STEADY} {flags}", dbs(&databases)));
    let gateway = start("--linger 90s");
    let status = gateway.get("/?status");
    for words in ["in which periods of 1m 30s someone read", "slows rounds", "spoils a page"] {
        status.assert_says(200, words);
        assert!(!gateway.process.log().contains(words));
    }
    assert!(!start("").get("/?status").text().contains("--linger"));
}

fn without_date(reply: &Reply) -> (Vec<&str>, String) {
    (reply.head.lines().filter(|line| !line.starts_with("date: ")).collect(), reply.text())
}
