//! `mupir certs`: a CA for a test bed. Real operators each get their own certificates.

use std::fs;
use std::io::Write;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow, ensure};
use mupir_client::internal::Output;
use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};

use crate::process::Usage;
use crate::show;

/// Marks a CA's key as ours: no other CA is signed with.
const MARK: &str = "# The key of a test bed's CA, made by `mupir certs`.\n";
const DAY: Duration = Duration::from_secs(24 * 3600);
const CA_DAYS: u32 = 3650;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder for ca.pem, and for NAME.pem and NAME.key; a CA already there is used again
    #[arg(short, long, visible_alias = "output", value_name = "DIR")]
    out: PathBuf,
    /// A host name or IP address to make a server certificate for
    #[arg(value_name = "HOST", value_parser = name, value_delimiter = ',', required_unless_present = "clients")]
    hosts: Vec<String>,
    /// A name to make a client certificate for; it may repeat [default: client, with a new CA]
    #[arg(long = "client", value_name = "NAME", value_parser = name, value_delimiter = ',')]
    clients: Vec<String>,
    /// Days for which the certificates hold
    #[arg(long, default_value = "365", value_parser = clap::value_parser!(u32).range(1..=i64::from(CA_DAYS)))]
    days: u32,
    /// Replace certificates that exist
    #[arg(long)]
    force: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(Args { out, hosts, mut clients, days, force, json }: Args) -> Result<()> {
    let mut files: Vec<(String, String)> = Vec::new();
    let known = ca_key(&out.join("ca.key"))?;
    let is_new = known.is_none();
    let key = match known {
        Some(key) => key,
        None => KeyPair::generate()?,
    };
    let mut ca = params(
        &format!("mupir test bed {:.8}", blake3::hash(key.public_key_raw()).to_hex()),
        CA_DAYS,
    );
    ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    ca.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    if is_new {
        files.push(("ca.key".to_owned(), MARK.to_owned() + &key.serialize_pem()));
        if clients.is_empty() {
            clients.push("client".to_owned());
        }
    }
    if is_new || !out.join("ca.pem").exists() {
        files.push(("ca.pem".to_owned(), ca.self_signed(&key)?.pem()));
    }
    let issuer = Issuer::new(ca, key);

    // A server's certificate does not serve as a client's, so no database can join a round.
    let hosts = hosts.iter().map(|name| (name, ServerAuth));
    for (name, usage) in hosts.chain(clients.iter().map(|name| (name, ClientAuth))) {
        let taken = name == "ca" || files.iter().any(|(file, _)| *file == format!("{name}.key"));
        ensure!(
            !taken,
            Usage(format!("two certificates would be named {name}; give each its own name"))
        );
        let mut leaf = params(name, days);
        let key = KeyPair::generate()?;
        leaf.subject_alt_names = CertificateParams::new([name.clone()])?.subject_alt_names;
        leaf.use_authority_key_identifier_extension = true;
        leaf.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        leaf.extended_key_usages = vec![usage];
        files.push((format!("{name}.key"), key.serialize_pem()));
        files.push((format!("{name}.pem"), leaf.signed_by(&key, &issuer)?.pem()));
    }

    write_all(&files, &out, force)?;
    let names: Vec<&str> = files.iter().map(|(name, _)| name.as_str()).collect();
    if json {
        return show::json(&serde_json::json!({"files": names}));
    }
    show::print(format!("wrote to {}: {}", show::quote(out.display()), names.join(" ")))
}

/// Each of `files` is a name and a text. All are written before any is named, so a refusal changes nothing.
fn write_all(files: &[(String, String)], folder: &Path, force: bool) -> Result<()> {
    let mut outputs = Vec::new();
    for (name, text) in files {
        let path = folder.join(name);
        let output = if name.ends_with(".key") {
            Output::secret(&path, force)?
        } else {
            Output::create(&path, force)?
        };
        output.file().write_all(text.as_bytes()).map_err(|error| output.failed(error))?;
        outputs.push(output);
    }
    for output in outputs {
        output.commit()?;
    }
    Ok(())
}

fn ca_key(path: &Path) -> Result<Option<KeyPair>> {
    if !path.exists() {
        return Ok(None);
    }
    let text =
        fs::read_to_string(path).map_err(|error| anyhow!("cannot read {path:?}: {error}"))?;
    let key = text.strip_prefix(MARK).and_then(|pem| KeyPair::from_pem(pem).ok());
    key.map(Some)
        .ok_or_else(|| anyhow!("{path:?} was not made by `mupir certs`; choose another folder"))
}

/// Valid from yesterday, which forgives a clock that is behind.
fn params(name: &str, days: u32) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = (SystemTime::now() - DAY).into();
    params.not_after = (SystemTime::now() + DAY * days).into();
    params
}

fn name(text: &str) -> Result<String, &'static str> {
    let name = text.trim().trim_start_matches('[').trim_end_matches(']').to_ascii_lowercase();
    // A zone is no part of a certificate.
    if let Some(Ok(ip)) = name.split('%').next().map(str::parse::<IpAddr>) {
        return Ok(ip.to_string());
    }
    let plain = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    let valid = name.starts_with(|c: char| c.is_ascii_alphanumeric()) && name.chars().all(plain);
    valid.then_some(name).ok_or("write a host name or an IP address, in ASCII and without a port")
}
