//! Servers as systemd and Kubernetes run them.

use std::fs;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use crate::support::{Lab, Server, dbs, until};

#[test]
fn each_server_tells_systemd_when_it_has_started() {
    let lab = Lab::two(100);
    let databases = lab.databases::<2>();
    let systemd = UnixDatagram::bind(lab.path("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    for line in [
        "serve lib.pack".to_owned(),
        format!("coordinate {} --users 2 --memory 0", dbs(&databases)),
        format!("gateway {} --on-demand", dbs(&databases)),
    ] {
        let _server = Server::start(lab.command(&line).env("NOTIFY_SOCKET", lab.path("notify")));
        let mut message = [0; 64];
        let length = systemd.recv(&mut message).unwrap();
        assert_eq!(message[..length].trim_ascii(), b"READY=1");
    }
}

#[test]
fn a_secret_that_is_renewed_by_turning_a_link_needs_no_signal() {
    let lab = Lab::two(100);
    lab.run("certs --out old 127.0.0.1 --days 1").ok();
    lab.run("certs --out new 127.0.0.1").ok();
    let mount = |folder: &str| {
        symlink(folder, lab.path("next")).unwrap();
        fs::rename(lab.path("next"), lab.path("secret")).unwrap();
    };
    mount("old");
    let server = "--tls-cert secret/127.0.0.1.pem --tls-key secret/127.0.0.1.key \
                  --client-ca secret/ca.pem";
    let client = |folder: &str| {
        format!(
            "--ca {folder}/ca.pem --client-cert {folder}/client.pem --client-key {folder}/client.key"
        )
    };
    let databases = [(); 2].map(|()| lab.server(&format!("serve lib.pack {server}")));
    let site = lab.server(&format!(
        "coordinate {} --users 1 --memory 0 --window 0 {server} {}",
        dbs(&databases),
        client("secret")
    ));
    let expiry = |server: &Server, role: &str| {
        server.metric(&format!("certificate_expiry_timestamp_seconds{{role=\"{role}\"}}"))
    };
    let first = expiry(&site, "server");

    mount("new");
    for (server, role) in [(&databases[0], "server"), (&site, "server"), (&site, "client")] {
        until("the new certificate", || (expiry(server, role) > first + 86_400).then_some(()));
    }
    lab.run(&format!("get a --coordinator {site} {}", client("new"))).ok();
    lab.assert_is("a", "a");

    // A secret that has gone leaves the last one in use.
    mount("missing");
    until("a refusal", || databases[0].process.log().contains("old one stays").then_some(()));
    lab.run(&format!("health {} {}", databases[0], client("new"))).ok();
}
