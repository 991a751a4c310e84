//! The libraries that a database serves: its current one, and for a while those before it.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use mupir_core::internal::Shard;
use mupir_wire::internal::{lock, stale};
use tonic::Status;

use crate::library::ServedLibrary;

/// The current library and three before it. Each holds its file open, and so its space on disk.
pub const MOST_LIBRARIES: usize = 4;

/// The newest comes first. Clones share the same libraries.
#[derive(Clone, Default)]
pub struct ServedLibraries(Arc<Mutex<Vec<Arc<ServedLibrary>>>>);

impl ServedLibraries {
    /// Serves one library.
    pub fn new(library: ServedLibrary) -> Self {
        announce(&library);
        Self(Arc::new(Mutex::new(vec![library.into()])))
    }

    /// Makes `library` the current one, and goes on serving the one before for `keep_old`. Calls in
    /// progress always finish. It must be called within a Tokio runtime.
    pub fn replace(&self, library: ServedLibrary, keep_old: Duration) {
        announce(&library);
        let mut libraries = self.libraries();
        let previous = Arc::downgrade(&libraries[0]);
        libraries.retain(|other| other.id() != library.id());
        libraries.insert(0, library.into());
        libraries.truncate(MOST_LIBRARIES);

        let served = self.clone();
        tokio::spawn(async move {
            tokio::time::sleep(keep_old).await;
            let is_previous =
                |library: &mut Arc<ServedLibrary>| Arc::as_ptr(library) == previous.as_ptr();
            for library in served.libraries().extract_if(.., is_previous) {
                tracing::info!(library = %library.id(), "no longer serving");
            }
        });
    }

    pub(crate) fn all(&self) -> Vec<Arc<ServedLibrary>> {
        self.libraries().clone()
    }

    pub(crate) fn library(&self, id: &[u8]) -> Result<Arc<ServedLibrary>, Status> {
        let libraries = self.libraries();
        if let Some(found) = libraries.iter().find(|library| library.id().0 == id) {
            return Ok(found.clone());
        }
        match libraries.first() {
            Some(newest) => Err(stale(newest.id())),
            None => Err(Status::unavailable("it is not ready")),
        }
    }

    /// Serves exactly `libraries`, as a front does those that its shards have.
    pub(crate) fn set(&self, libraries: Vec<Arc<ServedLibrary>>) {
        let before = std::mem::replace(&mut *self.libraries(), libraries.clone());
        for library in &libraries {
            if before.iter().all(|other| other.id() != library.id()) {
                announce(library);
            }
        }
    }

    /// The shard that they are served as, if they are not served whole.
    pub fn shard(&self) -> Option<Shard> {
        self.libraries().first()?.shard
    }

    /// The largest K of any class.
    pub(crate) fn most_messages(&self) -> u32 {
        let libraries = self.libraries();
        let sizes = libraries.iter().flat_map(|library| library.manifest.root().sizes());
        sizes.map(|size| size.messages).max().unwrap_or(0)
    }

    fn libraries(&self) -> MutexGuard<'_, Vec<Arc<ServedLibrary>>> {
        lock(&self.0)
    }
}

fn announce(library: &ServedLibrary) {
    let files = library.manifest.files();
    let messages = library.manifest.messages();
    let shard = library.shard.map(tracing::field::display);
    tracing::info!(library = %library.id(), files, messages, shard, "serving");
}
