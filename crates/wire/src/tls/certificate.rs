//! What a certificate says of its holder. Whether to believe it is for rustls to check.

use std::net::IpAddr;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustls::sign::CertifiedKey;
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::GeneralName;
use x509_parser::parse_x509_certificate;
use x509_parser::time::ASN1Time;

use super::explain::{HAS_NO_NAME, IS_CA};
use super::presented::Role;

/// The names in a certificate, each in its canonical spelling.
#[derive(Clone, Default)]
pub struct Names(pub(super) Arc<[String]>);

impl Names {
    /// Each of them.
    pub fn as_slice(&self) -> &[String] {
        &self.0
    }

    /// Its common names, and the host names, mail addresses, IP addresses and URIs in its subjectAltName.
    pub(crate) fn of(der: &[u8]) -> Self {
        let Ok((_, certificate)) = parse_x509_certificate(der) else { return Self::default() };
        let common = certificate.subject().iter_common_name().filter_map(|name| name.as_str().ok());
        let mut names: Vec<String> = common.map(canonical).collect();
        names.extend(alternative_names(&certificate));
        names.dedup();
        Self(names.into())
    }
}

/// One spelling for all that mean the same name. In the path of a URI, letter case counts.
pub(super) fn canonical(name: &str) -> String {
    if let Some((scheme, rest)) = name.split_once("://") {
        let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        return format!("{}://{}{path}", scheme.to_lowercase(), host.to_lowercase());
    }
    match name.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) => ip.to_string(),
        Err(_) => name.trim().trim_end_matches('.').to_lowercase(),
    }
}

/// Gives the time in which the whole chain holds. A flaw that clients in other languages may forgive is
/// only a warning.
pub(super) fn inspect(key: &CertifiedKey, path: &Path, role: Role) -> Option<Range<SystemTime>> {
    if let Some(flaw) = flaw(&key.cert[0], role) {
        tracing::warn!("mupir's peers will refuse the certificate {path:?}: it {flaw}");
    }
    let time = |time: ASN1Time| UNIX_EPOCH + Duration::from_secs(time.timestamp().max(0) as u64);
    let chain = key.cert.iter().filter_map(|der| parse_x509_certificate(der).ok());
    let each =
        chain.map(|(_, one)| time(one.validity().not_before)..time(one.validity().not_after));
    each.reduce(|all, one| all.start.max(one.start)..all.end.min(one.end))
}

/// Why peers would refuse a certificate that its own holder can load.
fn flaw(der: &[u8], role: Role) -> Option<&'static str> {
    let (_, certificate) = parse_x509_certificate(der).ok()?;
    if certificate.is_ca() {
        return Some(IS_CA);
    }
    (role == Role::Server
        && alternative_names(&certificate).iter().all(|name| name.contains("://")))
    .then_some(HAS_NO_NAME)
}

fn alternative_names(certificate: &X509Certificate<'_>) -> Vec<String> {
    let text = |name: &GeneralName<'_>| match *name {
        GeneralName::DNSName(name) | GeneralName::RFC822Name(name) | GeneralName::URI(name) => {
            Some(canonical(name))
        }
        GeneralName::IPAddress(bytes) => {
            let short = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
            Some(short.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()?.to_string())
        }
        _ => None,
    };
    let extension = certificate.subject_alternative_name().ok().flatten();
    extension.iter().flat_map(|names| &names.value.general_names).filter_map(text).collect()
}
