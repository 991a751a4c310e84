//! Certificates as operators make and change them: by openssl, on a wrong clock, and while serving.

use std::fs;

use crate::support::{Lab, Server, dbs, until};

const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";
const SECP256K1: &str = "ec -pkeyopt ec_paramgen_curve:secp256k1";
const PSS: &str = "rsa-pss -pkeyopt rsa_keygen_bits:2048";
const NAMED: &str = "subjectAltName=IP:127.0.0.1";
const SERVER: &str =
    "--tls-cert tls/127.0.0.1.pem --tls-key tls/127.0.0.1.key --client-ca users.pem";

/// Makes `NAME.pem`, which signs itself, and `NAME.key`.
fn self_signed(lab: &Lab, name: &str, key: &str, flags: &str) {
    let files = format!("-keyout {name}.key -out {name}.pem");
    lab.tool(
        "openssl",
        &format!("req -x509 -nodes -newkey {key} -subj /CN={name} {files} {flags}"),
    )
    .ok();
}

/// Makes `leaf.pem`, for 127.0.0.1 in its CN, and `leaf.key`. Without extensions it has version 1.
fn signed(lab: &Lab, key: &str, ca: &str, extensions: &str) {
    lab.tool(
        "openssl",
        &format!("req -nodes -newkey {key} -subj /CN=127.0.0.1 -keyout leaf.key -out csr"),
    )
    .ok();
    lab.write("extensions", extensions.as_bytes());
    let extensions = if extensions.is_empty() { "" } else { "-extfile extensions" };
    let signer = format!("-CA {ca}.pem -CAkey {ca}.key -set_serial 1");
    lab.tool("openssl", &format!("x509 -req -in csr {signer} -out leaf.pem {extensions}")).ok();
}

fn as_client(name: &str) -> String {
    format!("--ca tls/ca.pem --client-cert {name}.pem --client-key {name}.key")
}

#[test]
fn each_openssl_recipe_works_or_gets_its_cause_and_cure() {
    let lab = Lab::two(600);
    let serve = |name: &str| format!("serve lib.pack --tls-cert {name}.pem --tls-key {name}.key");
    let health = |server: &Server, ca: &str| lab.run(&format!("health {server} --ca {ca}.pem"));

    self_signed(&lab, "ca", P256, &format!("-addext {NAMED}"));
    let server = lab.server(&serve("ca"));
    health(&server, "ca").fails(1, &["CA:TRUE", "CA:FALSE"]);
    assert!(server.process.log().contains("CA:TRUE"));
    let strict = lab.server(&format!("{} --client-ca ca.pem", {
        signed(&lab, P256, "ca", NAMED);
        serve("leaf")
    }));
    lab.run(&format!("health {strict} --ca ca.pem --client-cert ca.pem --client-key ca.key"))
        .fails(1, &["CA:TRUE"]);

    for key in [P256, "rsa:2048", "ed25519"] {
        signed(&lab, key, "ca", NAMED);
        health(&lab.server(&serve("leaf")), "ca").ok();
    }
    signed(&lab, P256, "ca", "basicConstraints=CA:FALSE");
    health(&lab.server(&serve("leaf")), "ca").fails(1, &["CN does not count", "subjectAltName"]);
    for key in [PSS, SECP256K1] {
        self_signed(&lab, "odd", key, "");
        signed(&lab, P256, "odd", NAMED);
        health(&lab.server(&serve("leaf")), "odd").fails(1, &["RSA-PSS or secp256k1", "P-256"]);
        signed(&lab, key, "ca", NAMED);
        lab.run(&format!("{} --listen 127.0.0.1:0", serve("leaf")))
            .fails(1, &["leaf.key", "RSA-PSS, secp256k1", "P-256"]);
    }

    // From release 3.2 on, openssl adds extensions unasked.
    signed(&lab, P256, "ca", "");
    if lab.tool("openssl", "x509 -in leaf.pem -text").ok().contains("Version: 1") {
        let client = format!("health {strict} --client-cert leaf.pem --client-key leaf.key");
        for line in [format!("{} --listen 127.0.0.1:0", serve("leaf")), client] {
            lab.run(&line).fails(1, &["leaf.pem", "version 1", "-extfile"]);
        }
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_wrong_clock_is_shown_in_dates() {
    let lab = Lab::two(600);
    lab.run("certs --out tls 127.0.0.1").ok();
    let server =
        lab.server("serve lib.pack --tls-cert tls/127.0.0.1.pem --tls-key tls/127.0.0.1.key");
    for (days, words) in [("-400", "not valid until 20"), ("400", "ended on 20")] {
        let line = format!("list --db {server} --ca tls/ca.pem");
        lab.run_on_host("SHIM_DAYS", days, &line)
            .fails(1, &[words, "clock says 20", "set the clock"]);
    }
}

#[test]
fn allow_binds_certificates_to_users_and_a_hangup_reloads_every_file() {
    let lab = Lab::two(600);
    lab.run("certs --out tls 127.0.0.1 --client site,one,two").ok();
    lab.run("certs --out new 127.0.0.1 --client one").ok();
    for copy in ["users.pem", "databases.pem"] {
        fs::copy(lab.path("tls/ca.pem"), lab.path(copy)).unwrap();
    }
    lab.write("sites", b"site\n");
    lab.write("users", "\u{feff}# name, user\r\nONE\t1\r\n".as_bytes());
    let servers = [(); 2].map(|()| lab.server(&format!("serve lib.pack {SERVER} --allow sites")));
    let own = as_client("tls/site").replace("tls/ca.pem", "databases.pem");
    let site = lab.server(&format!(
        "coordinate {} --users 2 --memory 1 --window 0 {SERVER} --allow users {own}",
        dbs(&servers)
    ));
    let run = |name: &str, line: &str| {
        lab.run(&format!("{line} --coordinator {site} --force {}", as_client(name)))
    };

    lab.run(&format!("list --db {} {}", servers[0], as_client("tls/one")))
        .fails(1, &["\"one\"", "--allow"]);
    run("tls/two", "prefetch --user 2 --cache c2").fails(1, &["\"two\"", "--allow"]);
    run("tls/one", "prefetch --user 2 --cache c2").fails(1, &["is for user 1", "--user 1"]);
    run("tls/one", "prefetch --user 1 --cache c1").ok();

    lab.write("users", b"two 2\n");
    site.process.reload("reloaded files=\"for clients");
    run("tls/two", "prefetch --user 2 --cache c2").ok();
    run("tls/two", "get a --cache c1").fails(1, &["is for user 2"]);
    run("tls/one", "get a --cache c1").fails(1, &["--allow"]);

    // Nothing is read between hangups, and a bad file leaves the old one in force.
    lab.write("databases.pem", b"damaged");
    lab.write("users", b"one 1\ntwo second\n");
    run("tls/two", "get a --cache c2").ok();
    site.process.reload("line 2");
    run("tls/two", "get a --cache c2").ok();

    lab.write("users", b"one\n");
    lab.write("users.pem", &[lab.read("tls/ca.pem"), lab.read("new/ca.pem")].concat());
    lab.write("databases.pem", &lab.read("new/ca.pem"));
    for name in ["ca.pem", "127.0.0.1.pem", "127.0.0.1.key"] {
        lab.write(&format!("tls/{name}"), &lab.read(&format!("new/{name}")));
    }
    for server in servers.iter().chain([&site]) {
        server.process.reload("reloaded files=\"for clients");
    }
    run("new/one", "get b --cache c2").ok();
    lab.assert_is("b", "b");
}

#[test]
#[cfg(target_os = "linux")]
fn an_expired_certificate_replaces_no_good_one_and_holds_no_other_file_back() {
    let lab = Lab::two(600);
    lab.run("certs --out tls 127.0.0.1 --client one,two --days 3").ok();
    fs::copy(lab.path("tls/ca.pem"), lab.path("users.pem")).unwrap();
    lab.write("allow", b"one\n");
    let server = lab.server(&format!("serve lib.pack {SERVER} --allow allow"));
    let expiry = || server.metric("certificate_expiry_timestamp_seconds{role=\"server\"}");
    let first = expiry();
    assert!(server.process.log().contains("expires on 20"));

    lab.run_on_host("SHIM_DAYS", "-400", "certs --out tls 127.0.0.1 --force").ok();
    lab.write("allow", b"two\n");
    server.process.reload("expired on 20");
    assert!(!server.process.log().contains(": reloaded") && expiry() == first);
    until("the new names", || {
        lab.run(&format!("health {server} {}", as_client("tls/two"))).status.success().then_some(())
    });
    lab.run(&format!("health {server} {}", as_client("tls/one"))).fails(1, &["--allow"]);

    let expired = lab.server(&format!("serve lib.pack {SERVER}"));
    until("ill health", || expired.http("/healthz").contains("has expired").then_some(()));
    lab.run("certs --out tls 127.0.0.1 --force").ok();
    lab.write("users.pem", b"damaged");
    expired.process.reload("users.pem");
    until("health", || expired.http("/healthz").contains("200 OK").then_some(()));
}

#[test]
fn a_uri_is_admitted_a_missing_intermediate_is_named_and_so_is_a_user_that_the_site_lacks() {
    let lab = Lab::two(600);
    lab.run("certs --out tls 127.0.0.1").ok();
    self_signed(&lab, "users", P256, "");
    signed(&lab, P256, "users", "subjectAltName=URI:spiffe://example.org/ns/Desk");
    let servers = lab.databases::<2>();
    lab.write("allow", b"SPIFFE://example.org/ns/Desk 1\nCN=desk-9 9\n");
    let site = lab.server(&format!(
        "coordinate {} --users 3 --memory 1 {SERVER} --allow allow",
        dbs(&servers)
    ));
    lab.run(&format!("prefetch --coordinator {site} --user 1 --cache c {}", as_client("leaf")))
        .ok();
    assert!(site.process.log().contains("line 2") && site.process.log().contains("user 9"));

    signed(&lab, P256, "users", "basicConstraints=CA:TRUE");
    for ending in ["pem", "key"] {
        lab.write(&format!("middle.{ending}"), &lab.read(&format!("leaf.{ending}")));
    }
    signed(&lab, P256, "middle", NAMED);
    lab.write("chain.pem", &[lab.read("leaf.pem"), lab.read("middle.pem")].concat());
    let health = |file: &str| {
        let server = lab.server(&format!("serve lib.pack --tls-cert {file} --tls-key leaf.key"));
        lab.run(&format!("health {server} --ca users.pem"))
    };
    health("leaf.pem").fails(1, &["whole chain", "intermediate"]);
    health("chain.pem").ok();
}
