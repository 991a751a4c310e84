//! What a certificate says of its holder. Whether to believe it is for rustls to check.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use rustls::sign::CertifiedKey;
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::GeneralName;
use x509_parser::parse_x509_certificate;

use super::explain::{HAS_NO_NAME, IS_CA};

/// The names in a client's certificate, each in its [`canonical`] spelling.
#[derive(Clone, Default)]
pub(crate) struct Names(pub(super) Arc<[String]>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Client,
    Server,
}

impl Names {
    /// Its common names, and the host names, mail addresses and IP addresses in its subjectAltName.
    pub(crate) fn of(der: &[u8]) -> Self {
        let Ok((_, certificate)) = parse_x509_certificate(der) else { return Self::default() };
        let common = certificate.subject().iter_common_name().filter_map(|name| name.as_str().ok());
        let mut names: Vec<String> = common.map(canonical).collect();
        names.extend(alternative_names(&certificate));
        names.dedup();
        Self(names.into())
    }
}

/// One spelling for all that mean the same name.
pub(super) fn canonical(name: &str) -> String {
    match name.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) => ip.to_string(),
        Err(_) => name.trim().trim_end_matches('.').to_lowercase(),
    }
}

/// A flaw that clients in other languages may forgive is only a warning.
pub(super) fn warn_of_flaw(key: &CertifiedKey, path: &Path, role: Role) {
    if let Some(flaw) = flaw(&key.cert[0], role) {
        tracing::warn!("mupir's peers will refuse the certificate {path:?}: it {flaw}");
    }
}

/// Why peers would refuse a certificate that its own holder can load.
fn flaw(der: &[u8], role: Role) -> Option<&'static str> {
    let (_, certificate) = parse_x509_certificate(der).ok()?;
    if certificate.is_ca() {
        return Some(IS_CA);
    }
    (role == Role::Server && alternative_names(&certificate).is_empty()).then_some(HAS_NO_NAME)
}

fn alternative_names(certificate: &X509Certificate<'_>) -> Vec<String> {
    let text = |name: &GeneralName<'_>| match *name {
        GeneralName::DNSName(name) | GeneralName::RFC822Name(name) => Some(canonical(name)),
        GeneralName::IPAddress(bytes) => {
            let short = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
            Some(short.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()?.to_string())
        }
        _ => None,
    };
    let extension = certificate.subject_alternative_name().ok().flatten();
    extension.iter().flat_map(|names| &names.value.general_names).filter_map(text).collect()
}
