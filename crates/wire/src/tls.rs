//! TLS settings from PEM files, and what a failed handshake means.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{AlertDescription as Alert, CertificateError as Bad};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

/// The PEM files of a certificate chain and its private key.
pub type Identity = (PathBuf, PathBuf);

/// TLS files that cannot be used.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum TlsError {
    #[error("cannot read {0:?}: {1}")]
    Read(PathBuf, io::Error),
    #[error("{0:?} holds no usable {1}; it must be unencrypted PEM, saved as ASCII or UTF-8")]
    Pem(PathBuf, &'static str),
    #[error("the key {1:?} does not go with the certificate {0:?}: {2}")]
    Key(PathBuf, PathBuf, rustls::Error),
    #[error("cannot set up TLS: {0}")]
    Setup(#[from] rustls::Error),
}

/// Trusts the CAs in `ca`, or else the system's.
pub(crate) fn client(
    ca: Option<&Path>,
    identity: Option<&Identity>,
) -> Result<Arc<ClientConfig>, TlsError> {
    let roots = match ca {
        Some(path) => roots(path)?,
        None => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            roots
        }
    };
    let builder = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    let mut config = match identity {
        Some(identity) => builder
            .with_client_auth_cert(certificates(&identity.0)?, key(&identity.1)?)
            .map_err(|error| TlsError::Key(identity.0.clone(), identity.1.clone(), error))?,
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config))
}

/// With `client_ca`, only clients with a certificate from it are admitted.
pub(crate) fn server(
    identity: &Identity,
    client_ca: Option<&Path>,
) -> Result<Arc<ServerConfig>, TlsError> {
    let provider = Arc::new(default_provider());
    let verifier = match client_ca {
        Some(path) => {
            WebPkiClientVerifier::builder_with_provider(roots(path)?.into(), provider.clone())
                .build()
                .map_err(|_| TlsError::Pem(path.into(), "CA certificate"))?
        }
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(certificates(&identity.0)?, key(&identity.1)?)
        .map_err(|error| TlsError::Key(identity.0.clone(), identity.1.clone(), error))?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config))
}

/// The cause and the remedy, as a client sees them, if `error` came from TLS.
pub(crate) fn explain(error: &io::Error) -> Option<String> {
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    let error: &rustls::Error = error.get_ref()?.downcast_ref()?;
    let text = match error {
        InvalidCertificate(Bad::UnknownIssuer | Bad::BadSignature) => {
            "its certificate is from an unknown issuer; name the CA that signed it with --ca"
        }
        InvalidCertificate(Bad::NotValidForName | Bad::NotValidForNameContext { .. }) => {
            "its certificate is not valid for this host name; use a name that it lists"
        }
        InvalidCertificate(Bad::Expired | Bad::ExpiredContext { .. }) => {
            "its certificate has expired; its operator must renew it"
        }
        AlertReceived(Alert::CertificateRequired) => {
            "it requires a client certificate; give --client-cert and --client-key"
        }
        AlertReceived(Alert::CertificateExpired) => {
            "our client certificate has expired; get a new one"
        }
        AlertReceived(Alert::UnknownCA | Alert::DecryptError) => {
            "our client certificate is from a CA that it does not trust; ask its operator for one"
        }
        AlertReceived(Alert::UnsupportedCertificate | Alert::BadCertificate) => {
            "it does not take our certificate as a client certificate; ask its operator for one"
        }
        InvalidMessage(_) => {
            "it does not speak TLS; give it a certificate, or address it as http://"
        }
        other => return Some(other.to_string()),
    };
    Some(text.to_owned())
}

fn roots(path: &Path) -> Result<RootCertStore, TlsError> {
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

/// The file's lines, without the byte-order marks and indents that editors add.
fn pem(path: &Path) -> Result<Vec<u8>, TlsError> {
    let bytes = fs::read(path).map_err(|error| TlsError::Read(path.into(), error))?;
    let text = String::from_utf8_lossy(&bytes).replace('\u{feff}', "");
    Ok(text.split(['\r', '\n']).map(str::trim).collect::<Vec<&str>>().join("\n").into_bytes())
}
