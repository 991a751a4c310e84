//! What an operator relies on.

use futures_util::stream;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;

use crate::support::proxy::Proxy;
use crate::support::spy::{RUNTIME, channel};
use crate::support::{Lab, Process, Server, dbs, until};

#[test]
fn servers_offer_health_reflection_and_metrics() {
    let lab = Lab::two(600);
    let servers = lab.databases::<2>();
    let site = lab.server(&format!("coordinate {} --users 2 --memory 1", dbs(&servers)));
    for (server, service) in [(&servers[0], "mupir.v1.Database"), (&site, "mupir.v1.Coordinator")] {
        lab.run(&format!("health {server}")).ok();
        assert!(
            server.http("/healthz").contains("200 OK")
                && server.metric("wire_sent_bytes_total") > 0
        );
        let request = Some(MessageRequest::ListServices(String::new()));
        let request = ServerReflectionRequest { host: String::new(), message_request: request };
        let mut client = ServerReflectionClient::new(channel(server));
        let mut replies =
            RUNTIME.block_on(client.server_reflection_info(stream::iter([request]))).unwrap();
        assert!(format!("{:?}", RUNTIME.block_on(replies.get_mut().message())).contains(service));
    }
    lab.run(&format!("list --db {site}")).fails(1, &["unknown service"]);
    lab.run(&format!("serve lib.pack --listen {site}")).fails(1, &["cannot listen"]);
}

#[test]
fn settings_come_from_the_environment_and_logs_can_be_json() {
    let lab = Lab::two(600);
    let settings = [("MUPIR_LOG_FORMAT", "json"), ("MUPIR_INSECURE", "1")];
    let servers = [(); 2].map(|()| Server::start(lab.command("serve lib.pack").envs(settings)));
    let settings =
        [("MUPIR_DB", format!("{},{}", servers[0], servers[1])), ("MUPIR_JSON", "true".into())];
    assert_eq!(Process::spawn(lab.command("get a").envs(settings)).wait().json()["messages"], 2);
    let mut typed = lab.command(&format!("get b {}", dbs(&servers)));
    Process::spawn(typed.env("MUPIR_COORDINATOR", "127.0.0.1:1")).wait().ok();
    let both = [("MUPIR_DB", "127.0.0.1:1"), ("MUPIR_COORDINATOR", "127.0.0.1:1")];
    let clash = Process::spawn(lab.command("get a --cache c").envs(both)).wait();
    clash.fails(2, &["cannot be used with", "MUPIR_COORDINATOR, MUPIR_DB"]);
    let line: serde_json::Value =
        serde_json::from_str(servers[0].process.log().lines().next().unwrap()).unwrap();
    assert_eq!(line["fields"]["files"], 2);
    assert!(lab.run("completions zsh").ok().contains("--coordinator"));
}

#[test]
fn sigterm_lets_a_stream_finish_but_not_for_ever() {
    let lab = Lab::two(24 << 20);
    let [other] = lab.databases::<1>();
    for (drain, finishes) in [("1h", true), ("100ms", false)] {
        let server = lab.server(&format!("serve lib.pack --drain {drain}"));
        let proxy = Proxy::to(&server);
        proxy.hold_after(100_000);
        let get = lab.spawn(&format!("get a --db {proxy} --db {other} --force --timeout 1h"));
        proxy.await_hold();
        server.process.signal("TERM");
        if finishes {
            until("the drain", || server.http("/healthz").contains("503").then_some(()));
            proxy.release();
            get.wait().ok();
            lab.assert_is("a", "a");
        }
        server.process.wait().ok();
    }
}
