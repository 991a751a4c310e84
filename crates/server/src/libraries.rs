//! The libraries that a database serves: its current one, and for a while those before it.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use mupir_core::internal::Shard;
use mupir_wire::Signature;
use mupir_wire::internal::{lock, stale};
use tonic::Status;

use crate::library::ServedLibrary;
use crate::memory;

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
    pub fn replace(&self, mut library: ServedLibrary, keep_old: Duration) {
        announce(&library);
        let mut libraries = self.libraries();
        // A bad renewal leaves the signature as it was.
        if let Some(same) = libraries.iter().find(|other| other.id() == library.id())
            && library.has_bad_signature
        {
            library.signature = same.signature.clone();
        }
        let previous = Arc::downgrade(&libraries[0]);
        libraries.retain(|other| other.id() != library.id());
        libraries.insert(0, library.into());
        libraries.truncate(MOST_LIBRARIES);
        share(memory::usable(), &libraries);

        let served = self.clone();
        tokio::spawn(async move {
            tokio::time::sleep(keep_old).await;
            let is_previous =
                |library: &mut Arc<ServedLibrary>| Arc::as_ptr(library) == previous.as_ptr();
            for library in served.libraries().extract_if(.., is_previous) {
                tracing::info!(library = %library.id(), "no longer serving");
            }
            share(memory::usable(), &served.all());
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

    /// That of the newest library.
    pub(crate) fn signature(&self) -> Option<Signature> {
        let bytes = self.libraries().first()?.signature.clone();
        Signature::parse(&bytes).ok()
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

/// Gives `memory` to the newest `libraries` first, so that reading an earlier one does not push them out.
fn share(mut memory: u64, libraries: &[Arc<ServedLibrary>]) {
    for disk in libraries.iter().filter_map(|library| library.disk()) {
        memory = disk.take_from(memory);
    }
}

fn announce(library: &ServedLibrary) {
    let files = library.manifest.files();
    let messages = library.manifest.messages();
    let shard = library.shard.map(tracing::field::display);
    tracing::info!(library = %library.id(), files, messages, shard, "serving");
}

#[cfg(test)]
mod tests {
    use super::*;

    fn library(byte: u8) -> Arc<ServedLibrary> {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("file"), vec![byte; 100_000]).unwrap();
        ServedLibrary::load(folder.path(), None, &|_| (), &|_, _| ()).unwrap().into()
    }

    #[test]
    fn libraries_that_fit_only_one_at_a_time_leave_the_memory_to_the_newest() {
        let libraries = [library(1), library(2)];
        let each = libraries[0].manifest.root().bytes_of(Shard::WHOLE);
        for (memory, expected) in [(2 * each - 1, [true, false]), (2 * each, [true, true])] {
            share(memory, &libraries);
            let is_in_memory = libraries.each_ref().map(|one| one.classes[0].cold_disk().is_none());
            assert_eq!(is_in_memory, expected);
        }
    }
}
