//! A gateway that other devices share: its TLS, whom it admits, its probes and its metrics.

use std::fs::File;
use std::io::Write;
use std::net::TcpStream;

use super::http::{Reply, STEADY, library};
use crate::signatures::write_key;
use crate::support::proxy::Proxy;
use crate::support::{Lab, Process, Server, dbs, noise, until};

pub(crate) const TLS: &str = "--tls-cert tls/library.test.pem --tls-key tls/library.test.key";
pub(crate) const ADMITTING: &str = "--client-ca tls/ca.pem --allow devices.txt";

/// Only `phone` is on the list.
pub(crate) fn certify(lab: &Lab) {
    lab.run("certs --out tls library.test --client phone --client lost").ok();
    lab.write("devices.txt", b"phone\n");
}

/// What `openssl` gets for `path` with the certificate of `device`, if it gets a reply.
pub(crate) fn ask(
    lab: &Lab,
    gateway: &Server,
    device: Option<&str>,
    path: &str,
    headers: &[&str],
) -> Option<Reply> {
    let mut request = format!("GET {path} HTTP/1.0\r\nHost: library.test\r\n");
    request.extend(headers.iter().flat_map(|header| [header, "\r\n"]));
    lab.write("request", (request + "\r\n").as_bytes());
    let mut line = format!(
        "s_client -quiet -connect {gateway} -alpn h2,http/1.1 -CAfile tls/ca.pem \
         -verify_return_error -verify_hostname library.test"
    );
    if let Some(device) = device {
        line += &format!(" -cert tls/{device}.pem -key tls/{device}.key");
    }
    let mut command = lab.program("openssl", &line);
    command.env("PATH", std::env::var_os("PATH").unwrap());
    command.stdin(File::open(lab.path("request")).unwrap());
    let bytes = Process::spawn(&mut command).wait().stdout;
    (!bytes.is_empty()).then(|| Reply::of(bytes))
}

#[test]
fn it_serves_over_tls_under_the_name_in_its_certificate_and_follows_the_scheme() {
    let lab = Lab::new();
    lab.write("lib/page.html", b"<title>Harbour</title>");
    lab.write("lib/large", &noise("large", 300_000));
    write_key(&lab, "key");
    lab.run("pack lib --index -o lib.pack --sign key --valid-for 30d").ok();
    certify(&lab);
    let databases = lab.databases::<2>();
    let gateway =
        lab.server(&format!("gateway {} {STEADY} {TLS} --publisher key.pub", dbs(&databases)));
    assert!(gateway.process.log().contains("the library is at https://library.test:"));
    let _silent = TcpStream::connect(&gateway.address).unwrap();
    let get = |path, headers| ask(&lab, &gateway, None, path, headers).unwrap();

    get("/large", &[]).assert_is(200, &lab.read("lib/large"));
    get("/?opensearch", &[]).assert_says(200, "https://library.test/");
    get("/page.html", &["Origin: https://library.test"]).assert_says(200, "Harbour");
    get("/page.html", &["Origin: http://library.test"]).assert_says(403, "Another site");
    let expiry = |server: &Server| server.metric("signature_expiry_timestamp_seconds");
    assert!(expiry(&gateway) > 0 && expiry(&gateway) == expiry(&databases[0]));
    assert_eq!(get("https://other.test/page.html", &[]).status, 421);
}

#[test]
fn it_admits_only_listed_devices_and_takes_up_a_new_list_with_no_signal() {
    let lab = library(&[("a", &noise("a", 9000)), ("b", b"b")]);
    certify(&lab);
    let databases = lab.databases::<2>();
    let gateway = lab.server(&format!("gateway {} {STEADY} {TLS} {ADMITTING}", dbs(&databases)));
    let get = |device| ask(&lab, &gateway, device, "/a", &[]);

    get(Some("phone")).unwrap().assert_is(200, &lab.read("lib/a"));
    get(Some("lost")).unwrap().assert_says(403, "--allow");
    assert!(get(None).is_none());
    lab.write("devices.txt", b"lost\n");
    until("the new list", || (get(Some("phone"))?.status == 403).then_some(()));
    get(Some("lost")).unwrap().assert_is(200, &lab.read("lib/a"));
}

#[test]
fn its_probes_follow_its_servers_and_its_metrics_show_no_read() {
    let lab = library(&[("secret-name", &noise("a", 9000)), ("b", b"b")]);
    let [first, second] = lab.databases();
    let proxy = Proxy::to(&first);
    drop(first);
    let gateway = lab.server(&format!("gateway --db {proxy} --db {second} {STEADY}"));
    assert!(gateway.http("/livez").contains("200 OK"));
    assert!(gateway.http("/readyz").contains("503") && gateway.metric("ready") == 0);

    let first = lab.server("serve lib.pack");
    proxy.switch(&first);
    gateway.await_metric("healthy", 1);
    assert!(gateway.metric("library_checked_timestamp_seconds") > 0);
    assert!(gateway.metric("database_wire_received_bytes_total") > 0);
    drop(first);
    gateway.await_metric("healthy", 0);
    assert!(gateway.http("/healthz").contains(&proxy.to_string()));
    assert!(gateway.http("/readyz").contains("200 OK"));
    until("a round to be left out", || (gateway.metric("left_out_rounds_total") > 0).then_some(()));

    // The link to a coordinator carries only what is read, so there even a count of bytes would tell.
    let databases = lab.databases::<2>();
    let site = lab.server(&format!("coordinate {} --users 2 --memory 0 {STEADY}", dbs(&databases)));
    let of_site = lab.server(&format!("gateway --coordinator {site} --user 2 --timeout 60s"));
    of_site.await_metric("healthy", 1);
    let metrics = |server: &Server| {
        let page = server.http("/metrics");
        let is_timeless = |line: &&str| line.starts_with("mupir_") && !line.contains("timestamp");
        Vec::from_iter(page.lines().filter(is_timeless).map(str::to_owned))
    };
    let before = metrics(&of_site);
    let get = |path: &str| {
        let mut socket = TcpStream::connect(&of_site.address).unwrap();
        write!(socket, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        Reply::read(socket)
    };
    get("/secret-name").assert_is(200, &lab.read("lib/secret-name"));
    assert_eq!(get("/secret-missing").status, 404);
    assert_eq!(metrics(&of_site), before);
    assert!(!of_site.http("/metrics").contains("secret"));
}
