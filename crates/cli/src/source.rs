//! The servers that a cache is filled from: refreshing it, and the commands that cure it.

use std::path::Path;

use anyhow::anyhow;
use mupir_client::{
    Address, Cache, CacheError, Coordinator, Databases, Error, Options, RequestError,
};

use crate::flags::Dial;
use crate::show;

/// The servers that a command talks to.
pub(crate) struct Source<'a> {
    pub(crate) databases: &'a [Address],
    pub(crate) coordinator: Option<&'a Address>,
    pub(crate) dial: &'a Dial,
}

impl Source<'_> {
    /// Opens the cache at `path`. With `refresh`, one that is not current is brought up to date, on
    /// a connection of its own.
    pub(crate) async fn open(
        &self,
        path: &Path,
        refresh: bool,
        options: &Options,
    ) -> Result<Cache, Error> {
        let cache = Cache::open(path)?;
        if !refresh {
            return Ok(cache);
        }
        if let Some(address) = self.coordinator {
            let coordinator = Coordinator::connect(address, options).await?;
            let is_current = coordinator.is_current(&cache).await?;
            return if is_current { Ok(cache) } else { coordinator.refresh(&cache).await };
        }
        let databases = Databases::connect(self.databases, options).await?;
        if databases.is_current(&cache) { Ok(cache) } else { databases.refresh(&cache).await }
    }

    /// Adds a command to an error that it could cure. `cache` is the one that names were looked up
    /// in.
    pub(crate) fn remedy(&self, error: Error, cache: &Path) -> anyhow::Error {
        let (advice, command) = match &error {
            Error::Cache(path, CacheError::Stale) => {
                ("Bring it up to date with", self.update(path))
            }
            Error::Cache(path, CacheError::OtherPlan(_)) => {
                ("Fill it again with", self.refill(path))
            }
            Error::Cache(path, CacheError::Databases { .. }) if self.coordinator.is_some() => {
                ("Fill it for this site with", self.refill(path))
            }
            Error::Cache(path, CacheError::NoTickets { needed, .. }) => {
                ("Make new ones with", self.top_up(path, *needed))
            }
            Error::Cache(path, CacheError::CopiedTickets) => {
                ("Make new ones with", self.top_up(path, 0))
            }
            Error::Request(RequestError::UnknownName { .. }) => (
                "If the file is new, the cache is stale. Add --refresh, or run",
                self.update(cache),
            ),
            _ => return error.into(),
        };
        match command {
            Some(command) => anyhow!("{error}\n{advice}:\n  {command}"),
            None => error.into(),
        }
    }

    /// The command that fills the cache at `path` for the coordinator's plan.
    pub(crate) fn refill(&self, path: &Path) -> Option<String> {
        Some(format!("{} --user {}", self.update(path)?, Cache::open(path).ok()?.user()))
    }

    /// The command that leaves the cache at `path` with at least the `needed` tickets.
    fn top_up(&self, path: &Path, needed: u32) -> Option<String> {
        Some(format!("{} --tickets {}", self.update(path)?, needed.max(Options::USUAL_TICKETS)))
    }

    /// The command that brings the cache at `path` up to date, if there is one.
    fn update(&self, path: &Path) -> Option<String> {
        let flags = self.dial.flags(self.databases, self.coordinator);
        path.is_file()
            .then(|| format!("mupir prefetch {flags} --cache {}", show::quote(path.display())))
    }
}
