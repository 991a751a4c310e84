//! A server's certificate and whom it admits, which can be read again while it serves.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::server::WebPkiClientVerifier;
use rustls::version::TLS13;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;
use tonic::Status;

use super::allow::{Allowed, Caller};
use super::certificate::Names;
use super::files::{Identity, TlsError, renew, roots};
use super::presented::{Presented, Role};
use crate::lock::lock;

/// Clones are the same credentials.
#[derive(Clone, Default)]
pub struct Credentials {
    pub(crate) identity: Option<Identity>,
    pub(crate) client_ca: Option<PathBuf>,
    pub(crate) allow: Option<PathBuf>,
    /// The users of a coordinator's site.
    pub(crate) users: Option<u32>,
    pub(crate) loaded: Arc<Mutex<Loaded>>,
}

#[derive(Default)]
pub(crate) struct Loaded {
    presented: Option<Presented>,
    client_roots: Option<RootCertStore>,
    acceptor: Option<TlsAcceptor>,
    allowed: Option<Allowed>,
}

impl Credentials {
    /// Reads the files again. Certificates apply to later connections, and names to later calls. It gives an
    /// error for each file that cannot be used. The old one then stays, and the others are taken all the same.
    pub fn reload(&self) -> Vec<TlsError> {
        let old = self.presented();
        let new_certificate = self
            .identity
            .as_ref()
            .map(|identity| Presented::load(identity, Role::Server, old.as_ref()));
        let new_roots = self.client_ca.as_deref().map(roots);
        let new_allowed = self.allow.as_deref().map(|path| Allowed::read(path, self.users));
        let Loaded { presented, client_roots, acceptor, allowed } = &mut *lock(&self.loaded);
        let mut errors = vec![
            renew(presented, new_certificate),
            renew(client_roots, new_roots),
            renew(allowed, new_allowed),
        ];
        errors.push(renew(
            acceptor,
            presented.as_ref().map(|presented| accepting(presented, client_roots.clone())),
        ));
        errors.into_iter().flatten().collect()
    }

    pub(crate) fn presented(&self) -> Option<Presented> {
        lock(&self.loaded).presented.clone()
    }

    /// `None` means plain text.
    pub(crate) fn acceptor(&self) -> Option<TlsAcceptor> {
        lock(&self.loaded).acceptor.clone()
    }

    /// Refuses a certificate with these `names`, unless it is allowed.
    pub(crate) fn admit(&self, names: &Names) -> Result<Caller, Status> {
        lock(&self.loaded)
            .allowed
            .as_ref()
            .map_or(Ok(Caller::anyone()), |allowed| allowed.admit(names))
    }
}

/// With `client_roots`, only clients with a certificate from them are admitted.
fn accepting(
    presented: &Presented,
    client_roots: Option<RootCertStore>,
) -> Result<TlsAcceptor, TlsError> {
    let provider = Arc::new(default_provider());
    let verifier = match client_roots {
        Some(roots) => WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
            .build()
            .map_err(|error| rustls::Error::General(error.to_string()))?,
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(presented.resolver());
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}
