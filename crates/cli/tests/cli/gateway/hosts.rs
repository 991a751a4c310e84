//! The gateway does what web hosts do, on every format where it can.

use std::io::Write;
use std::net::{Shutdown, TcpStream};

use super::http::{Gateway, PACK, Reply, STEADY};
use crate::support::{Lab, Server, dbs, noise};

const INDEXED: &str = "pack lib -o lib.pack --index";

fn serve(pack: &str, files: &[(&str, &[u8])]) -> (Lab, [Server; 2], Gateway) {
    let lab = Lab::new();
    files.iter().for_each(|(name, bytes)| lab.write(&format!("lib/{name}"), bytes));
    lab.run_with("SOURCE_DATE_EPOCH", "1700000000", pack).ok();
    let databases = lab.databases::<2>();
    let gateway = Gateway::start(&lab, &format!("{} {STEADY}", dbs(&databases)));
    (lab, databases, gateway)
}

#[test]
fn names_resolve_as_on_a_web_host() {
    let names = ["about.html", "notes.html", "notes/index.html", "only/index.html", "404.html"];
    for pack in [PACK, INDEXED] {
        let (_lab, _databases, gateway) = serve(pack, &names.map(|name| (name, name.as_bytes())));
        gateway.get("/about?from=home").assert_is(200, b"about.html");
        gateway.get("/notes").assert_is(200, b"notes.html");
        gateway.get("/notes/").assert_is(200, b"notes/index.html");
        assert_eq!(gateway.get("/only").header("location"), "/only/");
        for path in ["/none", "/about/", "/notes/none.png"] {
            gateway.ask("GET", path, &["Range: bytes=1-2"]).assert_is(404, b"404.html");
        }
    }
}

#[test]
fn a_type_follows_the_content_where_the_name_does_not_settle_it() {
    let cases: [(&str, &[u8], &str); 8] = [
        ("wiki/Harbour", b"\n<!DOCTYPE html><p>\xc3\xa9", "text/html; charset=utf-8"),
        ("wiki/Node.js_(software)", b"<html>", "text/html; charset=utf-8"),
        ("latin.html", b"<meta charset=latin1>\xe9", "text/html"),
        ("notes.md", b"\xc3\xa9", "text/markdown; charset=utf-8"),
        ("README", b"\xc3\xa9", "text/plain; charset=utf-8"),
        ("picture", b"\x89PNG\r\n\x1a\n", "image/png"),
        ("program", b"\x7fELF\0", "application/octet-stream"),
        ("plan.svgz", b"\x1f\x8b", "image/svg+xml"),
    ];
    let (_lab, _databases, gateway) = serve(INDEXED, &cases.map(|(name, bytes, _)| (name, bytes)));
    for (name, _, media_type) in cases {
        assert_eq!(gateway.get(&format!("/{name}")).header("content-type"), media_type, "{name}");
    }
    assert_eq!(gateway.get("/plan.svgz").header("content-encoding"), "gzip");
}

#[test]
fn dates_work_in_every_conditional_request() {
    let package = noise("package", 60_000);
    let (_lab, _databases, gateway) = serve(INDEXED, &[("a.deb", &package)]);
    let [before, date, after] =
        [19, 20, 21].map(|second| format!("Tue, 14 Nov 2023 22:13:{second} GMT"));
    assert_eq!(gateway.ask("HEAD", "/a.deb", &[]).header("last-modified"), date);
    for (header, status) in [
        (format!("If-Modified-Since: {date}"), 304),
        ("If-Modified-Since: Tuesday, 14-Nov-23 22:13:20 GMT".to_owned(), 304),
        (format!("If-Modified-Since: {before}"), 200),
        ("If-Modified-Since: yesterday".to_owned(), 200),
        (format!("If-Modified-Since: {after}\r\nIf-None-Match: \"other\""), 200),
        (format!("If-Unmodified-Since: {date}"), 200),
        (format!("If-Unmodified-Since: {before}"), 412),
    ] {
        assert_eq!(gateway.ask("GET", "/a.deb", &[&header]).status, status, "{header}");
    }
    let resume = |date: &str| {
        gateway.ask("GET", "/a.deb", &["Range: bytes=50000-", &format!("If-Range: {date}")])
    };
    resume(&date).assert_is(206, &package[50_000..]);
    resume(&after).assert_is(200, &package);
}

#[test]
fn requests_are_answered_as_the_rfcs_say() {
    for pack in [PACK, INDEXED] {
        let (_lab, _databases, gateway) = serve(pack, &[("a/b", b"bytes")]);
        let raw = |headers: &str| {
            let mut socket = TcpStream::connect(&gateway.address).unwrap();
            write!(socket, "GET /a/b HTTP/1.1\r\n{headers}\r\n").unwrap();
            socket.shutdown(Shutdown::Write).unwrap();
            Reply::read(socket)
        };
        let host = format!("Host: {}\r\n", gateway.address);
        let reply = raw(&host);
        reply.assert_is(200, b"bytes");
        assert_eq!(reply.header("cross-origin-opener-policy"), "same-origin");
        assert_eq!(reply.header("cross-origin-embedder-policy"), "require-corp");
        assert_eq!((raw("").status, raw(&host.repeat(2)).status), (400, 400));

        let head = gateway.ask("HEAD", "/a/b", &["Range: bytes=1-2"]);
        assert_eq!((head.status, head.header("content-length")), (200, "5"));
        for (header, status) in
            [("If-None-Match: *", 304), ("If-Match: \"x\"", 412), ("If-Match: *", 200)]
        {
            assert_eq!(gateway.ask("GET", "/a/", &[header]).status, status, "{header}");
        }
    }
}
