//! Connections to the databases that stay open from one round to the next.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use mupir_wire::internal::Dialer;
use tokio::sync::Mutex;

use crate::databases::servers::Servers;
use crate::databases::session::Session;
use crate::error::Error;

/// A site's databases, which are dialled when they are first needed and after a connection breaks.
pub struct Connections {
    /// They count the bytes of all these connections.
    pub servers: Servers,
    dialer: Dialer,
    kept: Mutex<Option<Session>>,
    /// Whether the databases must be asked again what they hold.
    is_expired: AtomicBool,
    /// How many of them a session may lack. Each round checks again what its own plans allow.
    spare: AtomicU32,
}

impl Connections {
    /// Nothing is dialled yet.
    pub fn new(servers: Servers, dialer: Dialer, spare: u32) -> Self {
        Self {
            servers,
            dialer,
            kept: Mutex::default(),
            is_expired: false.into(),
            spare: spare.into(),
        }
    }

    /// How they are reached.
    pub fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    /// The databases as they last described themselves, unless that has expired.
    pub async fn session(&self) -> Result<Session, Error> {
        let mut kept = self.kept.lock().await;
        let is_expired = self.is_expired.swap(false, Relaxed);
        let spare = self.spare.load(Relaxed);
        let session = match kept.take() {
            Some(session) if !is_expired && session.fleet.spare == spare => session,
            old => {
                let open = old.map(|old| old.links).unwrap_or_default();
                Session::reconnect(self.servers.clone(), self.dialer.clone(), spare, &open).await?
            }
        };
        Ok(kept.insert(session).clone())
    }

    /// The databases as they describe themselves now.
    pub async fn current(&self) -> Result<Session, Error> {
        self.expire();
        self.session().await
    }

    /// Lets later sessions lack this many databases.
    pub fn allow_spare(&self, spare: u32) {
        self.spare.fetch_max(spare, Relaxed);
    }

    /// Makes the next session ask the databases again.
    pub fn expire(&self) {
        self.is_expired.store(true, Relaxed);
    }
}
