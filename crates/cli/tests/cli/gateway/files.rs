//! What a reader gets: files, ranges, folders and odd names.

use super::http::{Gateway, STEADY, library};
use crate::support::spy::Spy;
use crate::support::{Process, dbs, noise};

#[test]
fn files_and_ranges_arrive_at_either_pace() {
    let plain = noise("plain", 300_000);
    let text: Vec<u8> =
        (0..60_000).flat_map(|line| format!("line {line}\n").into_bytes()).collect();
    let lab = library(&[("plain.bin", &plain), ("long.txt", &text), ("empty", b"")]);
    let databases = lab.databases::<2>();
    for pace in [STEADY, "--on-demand"] {
        let gateway = Gateway::start(&lab, &format!("{} {pace}", dbs(&databases)));
        gateway.get("/empty").assert_is(200, b"");
        assert_eq!(gateway.ask("GET", "/empty", &["Range: bytes=0-"]).status, 416);
        for (path, bytes) in [("/plain.bin", &plain), ("/long.txt", &text)] {
            let length = bytes.len();
            let range = |range: &str| gateway.ask("GET", path, &[&format!("Range: bytes={range}")]);
            gateway.get(path).assert_is(200, bytes);
            let middle = range("270000-280000");
            middle.assert_is(206, &bytes[270_000..=280_000]);
            assert_eq!(middle.header("content-range"), format!("bytes 270000-280000/{length}"));
            range("-10").assert_is(206, &bytes[length - 10..]);
            range("4095-99999999").assert_is(206, &bytes[4095..]);
            range("0-0,5-9").assert_is(200, bytes);
            let past = range(&format!("{length}-"));
            assert_eq!(past.status, 416);
            assert_eq!(past.header("content-range"), format!("bytes */{length}"));
        }
    }
}

#[test]
fn all_but_the_bytes_of_a_file_cost_no_query() {
    let lab = library(&[
        ("a/index.html", b"<p>"),
        ("a/photo.jpg", &noise("photo", 100_000)),
        ("b/c/d.css", b"p{}"),
        ("b/e.txt", b"text"),
    ]);
    let databases = lab.databases::<2>();
    let spies = databases.each_ref().map(Spy::on);
    let gateway = Gateway::start(&lab, &format!("{} --on-demand", dbs(&spies)));

    for (path, media_type) in [
        ("/a/", "text/html"),
        ("/b/c/d.css", "text/css"),
        ("/b/e.txt", "text/plain; charset=utf-8"),
    ] {
        assert_eq!(gateway.ask("HEAD", path, &[]).header("content-type"), media_type);
    }
    let head = gateway.ask("HEAD", "/b/e.txt", &[]);
    assert_eq!((head.header("content-length"), head.body.len()), ("4", 0));
    let tag = head.header("etag");
    assert_eq!(
        gateway.ask("GET", "/b/e.txt", &[&format!("If-None-Match: \"x\", W/{tag}")]).status,
        304
    );
    assert_eq!(gateway.ask("GET", "/a/", &["If-Match: \"x\""]).status, 412);
    assert_eq!(gateway.get("//b/c?x=1").header("location"), "/b/c/?x=1");
    assert_eq!(links(&gateway.get("/b/").text()), ["../", "c/", "e.txt"]);
    assert_eq!(links(&gateway.get("/").text()), ["a/", "b/"]);
    for path in ["/b/e", "/b/e.txt/", "/../lib.pack", "/a/%2e%2e/..%2flib.pack", "/../a/", "/%ff"] {
        gateway.get(path).assert_says(404, "no file or folder");
    }
    assert_eq!(gateway.ask("PUT", "/b/e.txt", &[]).header("allow"), "GET, HEAD");
    gateway.get("/?status").assert_says(200, "it sees when and how much is read");
    assert!(spies[0].state().answers.is_empty());

    gateway.get("/a/").assert_is(200, b"<p>");
    let resume = |version: &str| {
        gateway.ask("GET", "/b/./c/../e.txt", &["Range: bytes=2-", &format!("If-Range: {version}")])
    };
    resume(tag).assert_is(206, b"xt");
    resume("\"another\"").assert_is(200, b"text");
    assert_eq!(spies[0].state().answers.len(), 3);
}

#[test]
fn odd_names_work_and_stay_text_and_out_of_the_log() {
    let names = [
        "secret <script>alert(1)<",
        "secret\" onclick=\"x",
        "secret 100%41#?+&amp;.txt",
        "secret\r\nSet-Cookie: x",
        "secret:caf\u{e9}",
        "secret-nai\u{308}ve",
    ];
    let folder = "<i>e\u{301}\n";
    let paths = names.map(|name| format!("{folder}/{name}"));
    let files: Vec<(&str, &[u8])> =
        paths.iter().zip(names).map(|(path, name)| (path.as_str(), name.as_bytes())).collect();
    let lab = library(&files);
    let databases = lab.databases::<2>();
    let mut command =
        lab.command(&format!("gateway --listen 127.0.0.1:0 {} {STEADY}", dbs(&databases)));
    let gateway = Gateway::of(Process::spawn(command.env("RUST_LOG", "trace")));

    let redirect = gateway.get("/%3Ci%3E%C3%A9%0A");
    let location = redirect.header("location");
    assert_eq!(location, "/%3Ci%3Ee%CC%81%0A/");
    let listing = gateway.get(location).text();
    assert!(
        ["<script", "<i>", "\" onclick", "\r"].iter().all(|bad| !listing.contains(bad)),
        "{listing}"
    );
    let follow = |link: &str| gateway.get(&format!("{location}{link}")).text();
    let mut sorted = names;
    sorted.sort_unstable();
    assert_eq!(Vec::from_iter(links(&listing)[1..].iter().map(|link| follow(link))), sorted);

    assert_eq!(follow("secret:cafe%CC%81"), names[4]);
    assert_eq!(follow("secret-na%C3%AFve"), names[5]);
    assert_eq!(follow("secret%20100%2541%23%3f+&amp;.txt"), names[2]);
    assert_eq!(gateway.get("/secret").status, 404);
    assert!(!gateway.process.log().contains("secret"));
}

#[test]
fn a_long_listing_is_whole_and_a_name_as_it_is_spelled_wins_over_a_forgiven_one() {
    let names = Vec::from_iter((0..600).map(|number| format!("{number:03}")));
    let paths = Vec::from_iter(names.iter().map(|name| format!("a\\b/{name}")));
    let mut files: Vec<(&str, &[u8])> = vec![("a/b/index.html", b"page"), ("a/c", b"c")];
    files.extend(paths.iter().map(|path| (path.as_str(), &b"x"[..])));
    let lab = library(&files);
    let databases = lab.databases::<2>();
    let gateway = Gateway::start(&lab, &format!("{} --on-demand", dbs(&databases)));

    assert_eq!(gateway.get("/a%5Cb").header("location"), "/a%5Cb/");
    assert_eq!(links(&gateway.get("/a%5Cb/").text())[1..], names);
    gateway.get("/a/b/").assert_is(200, b"page");
    gateway.get("/a%5Cc").assert_is(200, b"c");
}

/// Where the rows of a listing lead.
fn links(listing: &str) -> Vec<&str> {
    let rows = listing.split("<td><a href=\"").skip(1);
    rows.map(|row| row.split('"').next().unwrap()).collect()
}
