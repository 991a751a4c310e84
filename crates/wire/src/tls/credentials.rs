//! A server's certificate and whom it admits, which can be read again while it serves.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::server::WebPkiClientVerifier;
use rustls::version::TLS13;
use rustls::{RootCertStore, ServerConfig};
use tokio::io::AsyncWriteExt;
use tokio_rustls::TlsAcceptor;
use tonic::Status;

use super::allow::{Allowed, Caller};
use super::certificate::Names;
use super::explain::explain_to_server;
use super::files::{Identity, TlsError, renew, roots};
use super::presented::{Presented, Role};
use super::stamps::Stamps;
use crate::lock::lock;
use crate::socket::Io;

/// What a server speaks inside TLS.
#[derive(Clone, Copy, Default)]
pub enum Protocol {
    /// Over HTTP/2.
    #[default]
    Grpc,
    /// HTTP/1.1, as a gateway does.
    Http,
}

/// Clones are the same credentials.
#[derive(Clone, Default)]
pub struct Credentials {
    pub(crate) identity: Option<Identity>,
    pub(crate) client_ca: Option<PathBuf>,
    pub(crate) allow: Option<PathBuf>,
    /// The users of a coordinator's site.
    pub(crate) users: Option<u32>,
    pub(crate) protocol: Protocol,
    pub(crate) loaded: Arc<Mutex<Loaded>>,
}

#[derive(Default)]
pub(crate) struct Loaded {
    presented: Option<Presented>,
    client_roots: Option<RootCertStore>,
    acceptor: Option<TlsAcceptor>,
    allowed: Option<Allowed>,
    stamps: Stamps,
}

impl Credentials {
    /// Reads the files again. Certificates apply to later connections, and names to later calls. It gives an
    /// error for each file that cannot be used. The old one then stays, and the others are taken all the same.
    pub fn reload(&self) -> Vec<TlsError> {
        let identity = self.identity.iter().flat_map(|(chain, key)| [chain, key]);
        let new_stamps = Stamps::of(identity.chain(&self.client_ca).chain(&self.allow));
        let old = self.presented();
        let new_certificate = self
            .identity
            .as_ref()
            .map(|identity| Presented::load(identity, Role::Server, old.as_ref()));
        let new_roots = self.client_ca.as_deref().map(roots);
        let new_allowed = self.allow.as_deref().map(|path| Allowed::read(path, self.users));
        let Loaded { presented, client_roots, acceptor, allowed, stamps } =
            &mut *lock(&self.loaded);
        *stamps = new_stamps;
        let mut errors = vec![
            renew(presented, new_certificate),
            renew(client_roots, new_roots),
            renew(allowed, new_allowed),
        ];
        errors.push(renew(
            acceptor,
            presented
                .as_ref()
                .map(|presented| accepting(presented, client_roots.clone(), self.protocol)),
        ));
        errors.into_iter().flatten().collect()
    }

    /// Whether any of the files has changed since they were read.
    pub fn have_changed(&self) -> bool {
        lock(&self.loaded).stamps.have_changed()
    }

    /// Whether the server speaks TLS.
    pub fn has_tls(&self) -> bool {
        self.identity.is_some()
    }

    /// The names in the server's own certificate.
    pub fn own_names(&self) -> Names {
        self.presented().map(|presented| presented.names()).unwrap_or_default()
    }

    pub(crate) fn presented(&self) -> Option<Presented> {
        lock(&self.loaded).presented.clone()
    }

    /// Starts TLS on the `socket` of `peer`, if the server has it, and gives the names in the peer's certificate.
    /// It sets no limit on the time.
    pub async fn handshake<'a>(
        &self,
        socket: impl Io + 'a,
        peer: SocketAddr,
    ) -> io::Result<(Box<dyn Io + 'a>, Names)> {
        let acceptor = lock(&self.loaded).acceptor.clone();
        let Some(acceptor) = acceptor else { return Ok((Box::new(socket), Names::default())) };
        match acceptor.accept(socket).into_fallible().await {
            Ok(stream) => {
                let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
                let names = certificate.map(|der| Names::of(der)).unwrap_or_default();
                Ok((Box::new(stream), names))
            }
            Err((error, mut socket)) => {
                tracing::warn!(%peer, error = %explain_to_server(&error), "refused a TLS handshake");
                // Closing with bytes unread would reset the connection, and lose the alert that
                // tells the client why.
                socket.shutdown().await?;
                tokio::io::copy(&mut socket, &mut tokio::io::sink()).await?;
                Err(error)
            }
        }
    }

    /// Refuses a certificate with these `names`, unless it is allowed.
    pub fn admit(&self, names: &Names) -> Result<Caller, Status> {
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
    protocol: Protocol,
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
    config.alpn_protocols = match protocol {
        Protocol::Grpc => vec![b"h2".to_vec()],
        Protocol::Http => vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()],
    };
    Ok(Arc::new(config).into())
}
