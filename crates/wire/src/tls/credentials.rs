//! A server's certificate and whom it admits, which can be read again while it serves.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::server::WebPkiClientVerifier;
use rustls::sign::SingleCertAndKey;
use rustls::version::TLS13;
use tokio_rustls::TlsAcceptor;
use tonic::{Request, Status};

use super::allow::{Allowed, Caller};
use super::certificate::{Names, Role, warn_of_flaw};
use super::files::{Identity, TlsError, certified_key, roots};

/// Clones are the same credentials.
#[derive(Clone)]
pub struct Credentials {
    identity: Option<Identity>,
    client_ca: Option<PathBuf>,
    allow: Option<PathBuf>,
    loaded: Arc<Mutex<Loaded>>,
}

#[derive(Default)]
struct Loaded {
    acceptor: Option<TlsAcceptor>,
    allowed: Option<Allowed>,
}

impl Credentials {
    pub(crate) fn new(
        identity: Option<Identity>,
        client_ca: Option<PathBuf>,
        allow: Option<PathBuf>,
    ) -> Result<Self, TlsError> {
        let credentials = Self { identity, client_ca, allow, loaded: Arc::default() };
        credentials.reload().map(|()| credentials)
    }

    /// Reads the files again. Certificates apply to later connections, and names to later calls.
    /// After a failure all the old ones stay.
    pub fn reload(&self) -> Result<(), TlsError> {
        let server = |identity: &Identity| server_config(identity, self.client_ca.as_deref());
        let acceptor = self.identity.as_ref().map(server).transpose()?.map(TlsAcceptor::from);
        let allowed = self.allow.as_deref().map(Allowed::read).transpose()?;
        *self.loaded() = Loaded { acceptor, allowed };
        Ok(())
    }

    /// `None` means plain text.
    pub(crate) fn acceptor(&self) -> Option<TlsAcceptor> {
        self.loaded().acceptor.clone()
    }

    /// Refuses a call from a certificate that is not allowed, and notes the caller in any other.
    pub(crate) fn admit(&self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let names: Names = request.extensions().get().cloned().unwrap_or_default();
        let caller = match &self.loaded().allowed {
            Some(allowed) => allowed.admit(&names)?,
            None => Caller::anyone(),
        };
        request.extensions_mut().insert(caller);
        Ok(request)
    }

    fn loaded(&self) -> MutexGuard<'_, Loaded> {
        self.loaded.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// With `client_ca`, only clients with a certificate from it are admitted.
fn server_config(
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
    let key = certified_key(identity)?;
    warn_of_flaw(&key, &identity.0, Role::Server);
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(key)));
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config))
}
