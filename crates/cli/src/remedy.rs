//! The `prefetch` command that cures a cache, ready to paste.

use std::path::Path;

use anyhow::anyhow;
use mupir_client::{Address, Cache, CacheError, Error, RequestError};

use crate::flags::Dial;
use crate::show;

/// The servers that a command talks to.
pub(crate) struct Source<'a> {
    pub(crate) databases: &'a [Address],
    pub(crate) coordinator: Option<&'a Address>,
    pub(crate) dial: &'a Dial,
}

impl Source<'_> {
    /// Adds the command to an error that it could cure. `cache` is the one that names were looked up
    /// in.
    pub(crate) fn remedy(&self, error: Error, cache: &Path) -> anyhow::Error {
        let (path, advice) = match &error {
            Error::Cache(path, CacheError::Stale | CacheError::OtherPlan(_)) => {
                (&**path, "Fill it again with")
            }
            Error::Request(RequestError::UnknownName { .. }) => {
                (cache, "If the file is new, the cache is stale. Fill it again with")
            }
            _ => return error.into(),
        };
        match self.refill(path) {
            Some(command) => anyhow!("{error}\n{advice}:\n  {command}"),
            None => error.into(),
        }
    }

    /// The command that fills the cache at `path` again, if that can be read.
    pub(crate) fn refill(&self, path: &Path) -> Option<String> {
        let cache = Cache::open(path).ok()?;
        let mut flags = self.dial.flags(self.databases, self.coordinator);
        if self.coordinator.is_none() {
            let (site, (memory, scheme)) = (cache.plan().site(), cache.settings());
            let (users, memory, scheme) = (site.users(), show::quote(memory), show::quote(scheme));
            flags += &format!(" --users {users} --memory {memory} --scheme {scheme}");
            flags.extend((site.asking() < users).then(|| format!(" --asking {}", site.asking())));
        }
        let (user, path) = (cache.user(), show::quote(path.display()));
        Some(format!("mupir prefetch {flags} --user {user} --cache {path}"))
    }
}
