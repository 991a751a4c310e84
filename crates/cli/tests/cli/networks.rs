//! Real networks: dead addresses, zones, proxies, cuts, and servers that start in any order.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use mupir_wire::pb::{self, database_client::DatabaseClient};
use tonic::codegen::http::StatusCode;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;

use crate::support::proxy::Proxy;
use crate::support::spy::{Fault, RUNTIME, Spy, channel};
use crate::support::{Lab, Server, dbs, until};

/// Nothing listens there.
const DOWN: &str = "127.0.0.1:1";

fn probes(server: &Server) -> [bool; 3] {
    ["/livez", "/readyz", "/healthz"].map(|path| server.http(path).contains("200 OK"))
}

#[test]
#[cfg(target_os = "linux")]
fn a_name_whose_first_address_drops_packets_is_reached_by_its_second() {
    let lab = Lab::two(600);
    let [server] = lab.databases::<1>();
    let port = server.address.parse::<SocketAddr>().unwrap().port();
    // Once the queue of a listener is full, the kernel drops what else comes.
    let _runtime = RUNTIME.enter();
    let bind = |socket: std::io::Result<tokio::net::TcpSocket>, ip: &str| {
        let socket = socket?;
        socket.bind(SocketAddr::new(ip.parse().unwrap(), port))?;
        socket.listen(0)
    };
    let hole = bind(tokio::net::TcpSocket::new_v6(), "::1")
        .or_else(|_| bind(tokio::net::TcpSocket::new_v4(), "127.0.0.2"))
        .unwrap();
    let address = hole.local_addr().unwrap();
    let connect = |_| TcpStream::connect_timeout(&address, Duration::from_millis(200)).ok();
    let queued = Vec::from_iter((0..8).map_while(connect));
    assert!(queued.len() < 8);

    let line = format!("list --db localhost:{port} --json");
    let listing = lab.run_on_host("SHIM_FIRST_ADDRESS", &address.ip().to_string(), &line).json();
    assert_eq!(listing["file_count"], 2);
}

#[test]
#[cfg(target_os = "linux")]
fn an_address_may_have_a_zone() {
    let lab = Lab::two(600);
    lab.run("list --db [fe80::1%lo]:1 --timeout 500ms").fails(1, &["database [fe80::1%lo]:1"]);
    lab.run("list --db [fe80::1%none0]:1").fails(1, &["no interface none0"]);
    // A host may have no IPv6 at all.
    let Ok(free) = std::net::TcpListener::bind("[::1]:0") else { return };
    let address = format!("[::1%lo]:{}", free.local_addr().unwrap().port());
    drop(free);
    let _server = lab.spawn(&format!("serve lib.pack --listen {address}"));
    until("the server", || lab.run(&format!("health {address}")).status.success().then_some(()));
}

#[test]
fn a_proxy_that_refuses_is_asked_once_and_one_in_trouble_again() {
    let lab = Lab::new();
    for (code, advice, is_retried) in
        [(403, "go around", false), (413, "limit", false), (503, "behind", true)]
    {
        let _runtime = RUNTIME.enter();
        let (calls, incoming) = (
            Arc::new(AtomicU32::new(0)),
            TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap(),
        );
        let (address, counter) = (incoming.local_addr().unwrap(), calls.clone());
        let refuse = move || {
            counter.fetch_add(1, SeqCst);
            std::future::ready(StatusCode::from_u16(code).unwrap())
        };
        let routes = Routes::from(Routes::default().into_axum_router().fallback(refuse));
        let proxy = RUNTIME.spawn(
            tonic::transport::Server::builder().add_routes(routes).serve_with_incoming(incoming),
        );
        lab.run(&format!("list --db {address}")).fails(1, &[&format!("HTTP {code}"), advice]);
        assert_eq!(calls.load(SeqCst) > 1, is_retried);
        proxy.abort();
    }
}

#[test]
fn a_user_outlasts_a_cut_on_either_side_of_its_coordinator() {
    const SIZE: usize = 6 << 20;
    let lab = Lab::two(SIZE);
    let servers = lab.databases::<2>();
    let far = servers.each_ref().map(Proxy::to);
    let site = lab.server(&format!("coordinate {} --users 1 --memory 1 --window 0", dbs(&far)));
    let near = Proxy::to(&site);
    for cut in [&near, &far[0]] {
        cut.cut_after(4 << 20);
        let outcome =
            lab.run(&format!("prefetch --coordinator {near} --user 1 --cache c --force --json"));
        assert!(outcome.stderr.contains("trying again"), "{}", outcome.stderr);
        assert_eq!(outcome.json()["payload_bytes"], SIZE);
    }
    near.cut_after(1 << 20);
    let outcome = lab.run(&format!("get a --coordinator {near} --cache c"));
    assert!(outcome.ok().contains("hash checked") && outcome.stderr.contains("trying again"));
    lab.assert_is("a", "a");
}

#[test]
fn a_sealed_request_that_is_cut_takes_a_new_ticket_and_one_that_cannot_run_takes_none() {
    let lab = Lab::sample(64, "256KiB");
    let [server] = lab.databases::<1>();
    let spy = Spy::on(&server);
    let site = lab.server(&format!("coordinate --db {spy} --users 1 --memory 0 --scheme sealed"));
    lab.run(&format!("prefetch --coordinator {site} --user 1 --cache c --tickets 3")).ok();
    let near = Proxy::to(&site);
    near.cut_after(50_000);
    let report = lab.run(&format!("get file-9.bin --coordinator {near} --cache c --json")).json();
    let selectors = spy.state().selectors();
    assert!(report["tickets_left"] == 1 && selectors.len() == 2 && selectors[0] != selectors[1]);
    lab.assert_is("file-9.bin", "file-9.bin");

    let waiting =
        lab.server(&format!("coordinate --db {DOWN} --users 1 --memory 0 --scheme sealed"));
    lab.run(&format!("get file-1.bin --coordinator {waiting} --cache c"))
        .fails(1, &["waiting for"]);
    assert_eq!(lab.names("c.tickets").len(), 1);
}

#[test]
fn a_coordinator_waits_for_its_databases_and_says_when_rounds_fail() {
    let lab = Lab::two(600_000);
    let servers = lab.databases::<2>();
    let (spy, late) = (Spy::on(&servers[0]), Proxy::to(&DOWN));
    let flags = format!("--db {spy} --db {late} --users 1 --window 0 --timeout 500ms");
    let [site, wrong] =
        ["1", "3"].map(|memory| lab.server(&format!("coordinate {flags} --memory {memory}")));
    assert_eq!(probes(&site), [true, false, false]);
    lab.run(&format!("health {site}")).fails(1, &["not serving"]);
    late.switch(&servers[1]);
    until("readiness", || (probes(&site) == [true; 3]).then_some(()));
    wrong.process.wait().fails(2, &["out of range"]);

    lab.run(&format!("prefetch --coordinator {site} --user 1 --cache c")).ok();
    let get = format!("get a --coordinator {site} --cache c --force");
    spy.state().fault = Some((0, Fault::Fail));
    lab.run(&get).fails(1, &["database"]);
    until("ill health", || (probes(&site) == [true, true, false]).then_some(()));
    spy.state().fault = None;
    lab.run(&get).ok();
    assert_eq!(probes(&site), [true; 3]);

    late.switch(&DOWN);
    lab.run(&get).fails(1, &["database"]);
    assert_eq!(probes(&site), [true, false, false]);
    late.switch(&servers[1]);
    until("health", || lab.run(&format!("health {site}")).status.success().then_some(()));
}

#[test]
fn a_coordinator_counts_the_bytes_of_both_its_links() {
    let lab = Lab::two(600_000);
    let servers = lab.databases::<2>();
    let site = lab.server(&format!("coordinate {} --users 1 --memory 1", dbs(&servers)));
    lab.run(&format!("prefetch --coordinator {site} --user 1 --cache c")).ok();
    let from_databases = site.metric("database_wire_received_bytes_total");
    let sent: u64 = servers.iter().map(|server| server.metric("wire_sent_bytes_total")).sum();
    assert!((600_000..=sent).contains(&from_databases));
    assert!(site.metric("wire_received_bytes_total") > from_databases);
}

#[test]
fn a_query_that_names_its_server_is_refused_by_any_other() {
    let lab = Lab::two(600);
    let servers = lab.databases::<2>();
    let spy = Spy::on(&servers[0]);
    lab.run(&format!("get a --db {spy} --db {}", servers[1])).ok();
    let mut clients = servers.each_ref().map(|server| DatabaseClient::new(channel(server)));
    let description =
        RUNTIME.block_on(clients[0].describe(pb::DescribeRequest::default())).unwrap();
    let request = pb::AnswerRequest {
        server_id: description.into_inner().server_id,
        ..spy.take().answers.remove(0)
    };
    let codes = clients.map(|mut client| {
        RUNTIME.block_on(client.answer(request.clone())).err().map(|status| status.code())
    });
    assert_eq!(codes, [None, Some(tonic::Code::FailedPrecondition)]);
}
