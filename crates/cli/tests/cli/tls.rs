//! TLS on every link.

use std::os::unix::fs::PermissionsExt;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, date_time_ymd,
};

use crate::support::{Lab, dbs, number};

const SERVER: &str =
    "--tls-cert tls/127.0.0.1.pem --tls-key tls/127.0.0.1.key --client-ca tls/ca.pem";
const CLIENT: &str = "--ca tls/ca.pem --client-cert tls/client.pem --client-key tls/client.key";

fn lab(size: usize) -> Lab {
    let lab = Lab::two(size);
    lab.run("certs --out tls 127.0.0.1").ok();
    lab
}

#[test]
fn a_site_runs_over_mutual_tls_within_half_a_percent() {
    const SIZE: usize = 16 << 20;
    let lab = lab(SIZE);
    let servers = [(); 2].map(|()| lab.server(&format!("serve lib.pack {SERVER}")));
    let site = lab.server(&format!(
        "coordinate {} --users 3 --memory 1/3 --window 0 {SERVER} {CLIENT}",
        dbs(&servers)
    ));
    lab.run(&format!("prefetch --coordinator {site} --user 2 --cache c {CLIENT}")).ok();
    let report = lab.run(&format!("get b --coordinator {site} --cache c --json {CLIENT}")).json();
    lab.assert_is("b", "b");
    let wire = (number(&report, "wire_bytes_down") + number(&report, "wire_bytes_up"))
        / (1.5 * SIZE as f64);
    // TLS records alone add more than the lower figure, so the count is below TLS.
    assert!((1.001..1.005).contains(&wire), "{wire}");
    lab.run(&format!("get b --coordinator {site} --cache c -o x --ca tls/ca.pem"))
        .fails(1, &["requires a client certificate"]);
}

#[test]
fn each_refusal_names_its_cause() {
    let lab = lab(600);
    lab.run("certs --out other 127.0.0.1").ok();
    let mut ca = CertificateParams::default();
    ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    ca.distinguished_name.push(DnType::CommonName, "old");
    let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate().unwrap()).unwrap();
    let (mut old, key) =
        (CertificateParams::new(["127.0.0.1".to_owned()]).unwrap(), KeyPair::generate().unwrap());
    old.not_after = date_time_ymd(2001, 1, 1);
    lab.write("old-ca.pem", ca.pem().as_bytes());
    lab.write("old.pem", old.signed_by(&key, &ca).unwrap().pem().as_bytes());
    lab.write("old.key", key.serialize_pem().as_bytes());

    let good = lab.server(&format!("serve lib.pack {SERVER}"));
    let expired = lab.server("serve lib.pack --tls-cert old.pem --tls-key old.key");
    let strict =
        lab.server(&format!("serve lib.pack {}", SERVER.replace("tls/ca.pem", "old-ca.pem")));
    let plain = lab.server("serve lib.pack");
    let as_client =
        |name: &str| format!("--ca tls/ca.pem --client-cert {name}.pem --client-key {name}.key");
    for (flags, cause) in [
        (format!("{good} --ca other/ca.pem"), "unknown issuer"),
        (format!("https://{good}"), "unknown issuer"),
        (
            format!("{} {CLIENT}", good.address.replace("127.0.0.1", "localhost")),
            "not valid for this host name",
        ),
        (format!("{expired} --ca old-ca.pem"), "its certificate has expired"),
        (format!("{good} --ca tls/ca.pem"), "requires a client certificate"),
        (format!("{good} {}", as_client("other/client")), "a CA that it does not trust"),
        (format!("{good} {}", as_client("tls/127.0.0.1")), "as a client certificate"),
        (format!("{strict} {}", as_client("old")), "our client certificate has expired"),
        (format!("{good}"), "TLS"),
        (format!("{plain} {CLIENT}"), "TLS"),
        (format!("{good} --ca lib/a"), "no usable certificate"),
        (format!("{good} {}", CLIENT.replace("tls/client.key", "old.key")), "does not go with"),
    ] {
        lab.run(&format!("list --db {flags}")).fails(1, &[cause]);
    }
}

#[test]
fn pem_files_may_have_crlf_and_a_byte_order_mark() {
    let lab = lab(600);
    for name in lab.names("tls") {
        let text = String::from_utf8(lab.read(&format!("tls/{name}"))).unwrap();
        lab.write(
            &format!("tls/{name}"),
            format!("\u{feff}{}", text.replace('\n', "\r\n")).as_bytes(),
        );
    }
    let server = lab.server(&format!("serve lib.pack {SERVER}"));
    assert_eq!(lab.run(&format!("health https://{server}/ {CLIENT}")).ok(), "serving\n");
}

#[test]
fn keys_are_private_and_a_ca_is_used_again() {
    let lab = lab(600);
    let before = lab.read("tls/127.0.0.1.key");
    lab.run("certs --out tls 127.0.0.1 db").fails(1, &["already exists"]);
    assert!(lab.read("tls/127.0.0.1.key") == before && !lab.path("tls/db.key").exists());
    lab.run("certs --out tls ../escape").fails(2, &["host name"]);
    lab.run("certs --out tls --client later").ok();
    for key in ["ca", "127.0.0.1", "client", "later"] {
        assert_eq!(
            lab.path(&format!("tls/{key}.key")).metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    let server = lab.server(&format!("serve lib.pack {SERVER}"));
    lab.run(&format!("list --db {server} {}", CLIENT.replace("tls/client", "tls/later"))).ok();
}
