//! A server's certificate and whom it admits, which can be read again while it serves.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio_rustls::TlsAcceptor;
use tonic::{Request, Status};

use super::allow::{Allowed, Caller};
use super::certificate::Names;
use super::files::{self, Identity, TlsError};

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
        let server = |identity: &Identity| files::server(identity, self.client_ca.as_deref());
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
