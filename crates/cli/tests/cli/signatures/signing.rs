//! `pack --sign` and `sign`, and the files that they make.

use std::fs::File;

use mupir_client::Signature;
use mupir_wire::internal::{Publishers, Vouching};
use rand::{SeedableRng, rngs::StdRng};
use ssh_key::LineEnding;

use super::{key, library, signature, signed_lab, update};
use crate::support::{Lab, Process, dbs};

/// `ssh-keygen -Y sign` made it, for `samples/v3.pack`.
const SIGNATURE_1: &[u8] = include_bytes!("../samples/v1.sig");
/// What a cache remembers once it has taken that.
const PUBLISHER_1: &str = include_str!("../samples/v1.publisher");

#[test]
fn the_serial_rises_with_each_update_and_renewal_and_the_name_stays() {
    let lab = signed_lab();
    let first = signature(&lab, "lib.pack");
    assert_eq!((first.name(), first.serial(), first.library()), ("lib", 1, library(&lab)));
    assert!(!first.needs_renewal() && first.expiry().is_some());

    let pack = lab.read("lib.pack");
    let renewed = lab.run("sign lib.pack --key key --valid-for 60d --json").json();
    assert_eq!(renewed["signature"]["serial"], 2);
    assert!(signature(&lab, "lib.pack").expiry() > first.expiry() && lab.read("lib.pack") == pack);

    let outcome = lab.run("pack lib -o new.pack --from lib.pack --sign key --json");
    let signed = &outcome.json()["signature"];
    assert!(signed["name"] == "lib" && signed["serial"] == 3 && signed["expires"].is_null());
    assert!(outcome.stderr.contains("this one has none"), "{}", outcome.stderr);

    lab.write("lib/c", b"c");
    let unsigned = lab.run("pack lib -o third.pack --from new.pack");
    assert!(unsigned.stderr.contains("mupir sign third.pack --key KEY --from new.pack"));
    lab.run("sign third.pack --key key --from new.pack").ok();
    let third = signature(&lab, "third.pack");
    assert_eq!((third.name(), third.serial()), ("lib", 4));

    lab.run("sign third.pack --key key --serial 4").fails(2, &["more than 4"]);
    lab.write("third.pack.sig", b"something else");
    lab.run("sign third.pack --key key").fails(1, &["third.pack.sig", "--serial"]);
    lab.run("sign third.pack --key key --serial 9 --name 'My docs'").ok();
    assert_eq!(signature(&lab, "third.pack").name(), "My docs");
}

#[test]
fn a_passphrase_is_asked_for_and_a_bad_key_or_flag_leaves_no_pack() {
    let lab = signed_lab();
    let locked = key("key").encrypt(&mut StdRng::seed_from_u64(0), "open sesame").unwrap();
    lab.write("locked", locked.to_openssh(LineEnding::LF).unwrap().as_bytes());
    let sign_with = |typed: &str| {
        lab.write("typed", typed.as_bytes());
        let typed = File::open(lab.path("typed")).unwrap();
        Process::spawn(lab.command("sign lib.pack --key locked").stdin(typed)).wait()
    };
    sign_with("wrong\n").fails(1, &["passphrase does not open"]);
    assert_eq!(signature(&lab, "lib.pack").serial(), 1);
    sign_with("open sesame\n").ok();
    assert_eq!(signature(&lab, "lib.pack").serial(), 2);

    for (flags, status, words) in [
        ("--sign locked", 1, "has a passphrase"),
        ("--sign key.pub", 1, "is a public key"),
        ("--sign lib/a", 1, "not an Ed25519 private key"),
        ("--sign nowhere", 1, "cannot read the key"),
        ("--sign key --valid-for 30", 2, "with its unit"),
        ("--sign key --name ' '", 2, "a library's name"),
        ("--valid-for 30d", 2, "--sign"),
    ] {
        lab.run(&format!("pack lib -o new.pack {flags}")).fails(status, &[words]);
        lab.assert_no("new.pack");
        lab.assert_no("new.pack.sig");
    }
    for (file, words) in
        [("key", "private key"), ("lib/a", "not an Ed25519"), ("no", "cannot read")]
    {
        let get = format!("get a --db 127.0.0.1:1 --db 127.0.0.1:2 --publisher {file}");
        lab.run(&get).fails(1, &[words]);
    }
}

#[test]
fn a_key_in_the_packed_folder_is_not_published() {
    let lab = signed_lab();
    lab.write("lib/secret", &lab.read("key"));
    update(&lab, "second", "--sign lib/secret");
    assert!(!lab.run("list lib.pack").ok().contains("secret"));
}

#[test]
fn version_1_files_open_and_a_signature_of_ssh_keygen_holds() {
    let lab = Lab::new();
    lab.write("lib.pack", include_bytes!("../samples/v3.pack"));
    lab.write("lib.pack.sig", SIGNATURE_1);
    let sample = signature(&lab, "lib.pack");
    assert_eq!((sample.name(), sample.serial(), sample.library()), ("sample", 7, library(&lab)));

    let servers = lab.databases::<2>();
    lab.write("key.pub", PUBLISHER_1.lines().nth(1).unwrap().as_bytes());
    lab.prefetch(&dbs(&servers), 1, "--memory 0 --publisher key.pub");
    assert_eq!(String::from_utf8(lab.read("c1.publisher")).unwrap(), PUBLISHER_1);
    let remembered = Vouching::open(Publishers::default(), Some(lab.path("c1.publisher")));
    assert_eq!(remembered.unwrap().latest(), Some(sample));

    for (from, to, words) in
        [("publisher 1", "publisher 2", "newer mupir"), ("serial 7", "serial 1", "damaged")]
    {
        lab.write("c1.publisher", PUBLISHER_1.replace(from, to).as_bytes());
        lab.run("get a.txt --cache c1").fails(1, &["c1.publisher", words]);
    }
}

#[test]
fn no_change_to_a_signature_gives_another_statement() {
    let sample = Signature::parse(SIGNATURE_1).unwrap();
    let claims = |one: &Signature| {
        (one.name().to_owned(), one.serial(), one.library(), one.expiry(), one.fingerprint())
    };
    for at in 0..SIGNATURE_1.len() {
        assert!(Signature::parse(&SIGNATURE_1[..at]).is_err());
        for bit in [1, 0x20, 0x80] {
            let mut changed = SIGNATURE_1.to_vec();
            changed[at] ^= bit;
            if let Ok(parsed) = Signature::parse(&changed) {
                assert_eq!(claims(&parsed), claims(&sample), "byte {at}");
            }
        }
    }
}
