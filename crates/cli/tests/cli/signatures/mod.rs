//! Signed libraries: making signatures, passing them on, and refusing libraries by them.

mod carrying;
mod refusing;
mod signing;

use std::time::{Duration, SystemTime};

use mupir_client::{LibraryId, Signature};
use mupir_wire::internal::Statement;
use ssh_key::private::Ed25519Keypair;
use ssh_key::{LineEnding, PrivateKey};

use crate::support::{Lab, Server, noise};
use crate::updates::roll_out;

const GAUGE: &str = "signature_expiry_timestamp_seconds";
const DAY: Duration = Duration::from_secs(24 * 3600);

fn key(name: &str) -> PrivateKey {
    Ed25519Keypair::from_seed(&noise(name, 32).try_into().unwrap()).into()
}

/// Writes the files `name` and `name.pub`.
pub(crate) fn write_key(lab: &Lab, name: &str) {
    lab.write(name, key(name).to_openssh(LineEnding::LF).unwrap().as_bytes());
    let public = key(name).public_key().to_openssh().unwrap() + "\n";
    lab.write(&format!("{name}.pub"), public.as_bytes());
}

/// The files `a` and `b` in `lib.pack`, which `key` has signed. There is also the key `other`.
fn signed_lab() -> Lab {
    let lab = Lab::new();
    write_key(&lab, "key");
    write_key(&lab, "other");
    for name in ["a", "b"] {
        lab.write(&format!("lib/{name}"), &noise(name, 3000));
    }
    lab.run("pack lib -o lib.pack --message-size 1KiB --sign key --valid-for 30d").ok();
    lab
}

/// Changes the file `a`, and packs the library again with `flags`.
fn update(lab: &Lab, seed: &str, flags: &str) {
    lab.write("lib/a", &noise(seed, 3000));
    lab.run(&format!("pack lib -o lib.pack --from lib.pack {flags}")).ok();
}

/// Copies a pack and its signature, and writes into no pack that is in use.
fn copy(lab: &Lab, from: &str, to: &str) {
    lab.write("next", &lab.read(from));
    std::fs::rename(lab.path("next"), lab.path(to)).unwrap();
    lab.write(&format!("{to}.sig"), &lab.read(&format!("{from}.sig")));
}

fn signature(lab: &Lab, pack: &str) -> Signature {
    Signature::parse(&lab.read(&format!("{pack}.sig"))).unwrap()
}

fn library(lab: &Lab) -> LibraryId {
    mupir_pack::read_manifest(&lab.path("lib.pack")).unwrap().id()
}

/// Has `servers` pass on a signature of `lib.pack` with any `expiry`, which `sign` would not make.
fn publish(lab: &Lab, servers: &[Server], serial: u64, expiry: SystemTime) {
    let statement =
        Statement { name: "lib".to_owned(), serial, library: library(lab), expiry: Some(expiry) };
    lab.write("lib.pack.sig", statement.sign(&key("key")).unwrap().bytes());
    roll_out(servers);
}

/// The expiry of `lib.pack`, as the metric has it.
fn expiry_seconds(lab: &Lab) -> u64 {
    let expiry = signature(lab, "lib.pack").expiry().unwrap();
    expiry.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs()
}
