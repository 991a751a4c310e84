//! TLS settings from PEM files.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use rustls::client::Resumption;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore};

use super::explain::{self, USABLE_KEYS};

/// The PEM files of a certificate chain and its private key.
pub type Identity = (PathBuf, PathBuf);

/// TLS files that cannot be used.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum TlsError {
    #[error("cannot read {0:?}: {1}; check the path and its permissions")]
    Read(PathBuf, io::Error),
    #[error("{0:?} holds no usable {1}; it must be unencrypted PEM, saved as ASCII or UTF-8")]
    Pem(PathBuf, &'static str),
    #[error(
        "the key {1:?} does not go with the certificate {0:?}; give the key that it was made for"
    )]
    Mismatch(PathBuf, PathBuf),
    #[error(
        "the key {0:?} is of a kind that cannot be used, such as RSA-PSS, secp256k1 or short RSA; \
         {USABLE_KEYS}"
    )]
    KeyKind(PathBuf),
    #[error("the certificate {0:?} {1}")]
    Certificate(PathBuf, String),
    #[error(
        "this system has no root certificates; check SSL_CERT_FILE and SSL_CERT_DIR, or name the CA"
    )]
    NoRoots,
    #[error("{0:?}, line {1}: {2}")]
    Allow(PathBuf, usize, &'static str),
    #[error("cannot set up TLS: {0}")]
    Setup(#[from] rustls::Error),
}

/// Trusts `roots`, or else the system's.
pub(crate) fn client(
    roots: Option<RootCertStore>,
    identity: Option<Arc<SingleCertAndKey>>,
) -> Result<Arc<ClientConfig>, TlsError> {
    let builder = ClientConfig::builder_with_provider(default_provider().into())
        .with_protocol_versions(&[&TLS13])?
        .with_root_certificates(roots.map_or_else(system_roots, Ok)?);
    let mut config = match identity {
        Some(identity) => builder.with_client_cert_resolver(identity),
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"h2".to_vec()];
    // Each connection checks the certificate anew, however long the process lives.
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config))
}

/// Puts what has been `read` from a file in the place of what is `known` of it. After a failure the old
/// stays, and it gives the error.
pub(crate) fn renew<T>(
    known: &mut Option<T>,
    read: Option<Result<T, TlsError>>,
) -> Option<TlsError> {
    read?.map(|new| *known = Some(new)).err()
}

/// Reads a certificate chain and its key, and checks that they go together.
pub(super) fn certified_key((chain_path, key_path): &Identity) -> Result<CertifiedKey, TlsError> {
    let chain = certificates(chain_path)?;
    let key = default_provider().key_provider.load_private_key(key(key_path)?);
    let pair = CertifiedKey::new(chain, key.map_err(|_| TlsError::KeyKind(key_path.clone()))?);
    pair.keys_match().map_err(|error| match error {
        rustls::Error::InvalidCertificate(fault) => {
            TlsError::Certificate(chain_path.clone(), explain::fault(&fault, ""))
        }
        _ => TlsError::Mismatch(chain_path.clone(), key_path.clone()),
    })?;
    Ok(pair)
}

fn system_roots() -> Result<RootCertStore, TlsError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() { Err(TlsError::NoRoots) } else { Ok(roots) }
}

pub(crate) fn roots(path: &Path) -> Result<RootCertStore, TlsError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(path)?);
    if roots.is_empty() { Err(TlsError::Pem(path.into(), "CA certificate")) } else { Ok(roots) }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem(path)?).collect();
    chain.ok().filter(|chain| !chain.is_empty()).ok_or(TlsError::Pem(path.into(), "certificate"))
}

fn key(path: &Path) -> Result<PrivateKeyDer<'static>, TlsError> {
    PrivateKeyDer::from_pem_slice(&pem(path)?)
        .map_err(|_| TlsError::Pem(path.into(), "private key"))
}

fn pem(path: &Path) -> Result<Vec<u8>, TlsError> {
    Ok(lines(path)?.join("\n").into_bytes())
}

/// The file's lines, without the byte-order marks and indents that editors add.
pub(super) fn lines(path: &Path) -> Result<Vec<String>, TlsError> {
    let bytes = fs::read(path).map_err(|error| TlsError::Read(path.into(), error))?;
    let text = String::from_utf8_lossy(&bytes).replace('\u{feff}', "").replace("\r\n", "\n");
    Ok(text.split(['\r', '\n']).map(|line| line.trim().to_owned()).collect())
}
