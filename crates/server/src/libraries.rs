//! The libraries that a database serves: its current one, and for a while those before it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use mupir_wire::internal::stale;
use tonic::Status;

use crate::library::{Library, Messages};

/// The current library and three before it. Each holds its file open, and so its space on disk.
const MOST_LIBRARIES: usize = 4;

/// The newest comes first. Clones share the same libraries.
#[derive(Clone)]
pub struct ServedLibraries(Arc<Mutex<Vec<Arc<Library>>>>);

impl ServedLibraries {
    /// Serves one library.
    pub fn new(library: Library) -> Self {
        announce(&library);
        Self(Arc::new(Mutex::new(vec![library.into()])))
    }

    /// Makes `library` the current one, and goes on serving the one before for `keep_old`. Calls in
    /// progress always finish. It must be called within a Tokio runtime.
    pub fn replace(&self, library: Library, keep_old: Duration) {
        announce(&library);
        let mut libraries = self.libraries();
        let previous = Arc::downgrade(&libraries[0]);
        libraries.retain(|other| other.id != library.id);
        libraries.insert(0, library.into());
        libraries.truncate(MOST_LIBRARIES);

        let served = self.clone();
        tokio::spawn(async move {
            tokio::time::sleep(keep_old).await;
            let is_previous =
                |library: &mut Arc<Library>| Arc::as_ptr(library) == previous.as_ptr();
            for library in served.libraries().extract_if(.., is_previous) {
                tracing::info!(library = %library.id, "no longer serving");
            }
        });
    }

    pub(crate) fn all(&self) -> Vec<Arc<Library>> {
        self.libraries().clone()
    }

    pub(crate) fn library(&self, id: &[u8]) -> Result<Arc<Library>, Status> {
        let libraries = self.libraries();
        let found = libraries.iter().find(|library| library.id.0 == id);
        found.cloned().ok_or_else(|| stale(libraries[0].id))
    }

    pub(crate) fn class(&self, id: &[u8], class: u32) -> Result<Messages, Status> {
        let found = self.library(id)?.classes.get(class as usize).cloned();
        found.ok_or_else(|| Status::invalid_argument("the library has no such size class"))
    }

    /// The largest K of any class.
    pub(crate) fn most_messages(&self) -> u32 {
        let libraries = self.libraries();
        let classes = libraries.iter().flat_map(|library| &library.classes);
        classes.map(|class| class.size.messages).max().unwrap_or(0)
    }

    fn libraries(&self) -> MutexGuard<'_, Vec<Arc<Library>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn announce(library: &Library) {
    let files = library.manifest.files();
    let messages = library.manifest.messages();
    tracing::info!(library = %library.id, files, messages, "serving");
}
