//! The files that have failed their check under a lingering clock.
//!
//! A database can spoil some lanes and not others. If the reader's next try started the clock or kept it
//! running, that would show in which lanes the file lay. So such a try only takes rounds that leave anyway.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use mupir_wire::internal::lock;

/// Their names, in memory only. Clones are the same.
#[derive(Clone, Default)]
pub(crate) struct Failed(Arc<Mutex<HashSet<String>>>);

impl Failed {
    pub(crate) fn add(&self, names: &[String]) {
        lock(&self.0).extend(names.iter().cloned());
    }

    pub(crate) fn has_any(&self, names: &[String]) -> bool {
        let failed = lock(&self.0);
        names.iter().any(|name| failed.contains(name))
    }

    /// All of the file `name` has passed its check, so no try of it follows from the failure.
    pub(crate) fn remove(&self, name: &str) {
        lock(&self.0).remove(name);
    }
}
