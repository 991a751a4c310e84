//! The servers that a command talks to: its client, and the commands that cure a cache.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use mupir_client::{
    Address, Builder, Cache, CacheError, Client, Error, Options, Queries, Scheme, Steady,
};

use crate::environment::was_typed;
use crate::failure::{Advised, with_flag};
use crate::flags::{Dial, TrustFlags};
use crate::process::Usage;
use crate::progress::Bar;
use crate::publisher::PublisherFlags;
use crate::remembered::Remembered;
use crate::show;
use crate::steady::ClockFlags;

/// A command's own clock stops at a grain of so many windows, in which a lookup and a small file both fit.
const GRAIN_WINDOWS: u32 = 8;

/// The servers that a command talks to.
pub(crate) struct Upstream {
    pub(crate) databases: Vec<Address>,
    pub(crate) coordinator: Option<Address>,
    pub(crate) dial: Dial,
}

/// What a command's other flags say of its client.
#[derive(Default)]
pub(crate) struct ClientFlags<'a> {
    pub(crate) cache: Option<&'a Path>,
    pub(crate) standbys: &'a [Address],
    pub(crate) skip_absent: bool,
    pub(crate) queries: Option<Queries>,
    pub(crate) no_broadcast: bool,
    pub(crate) hide_size: bool,
    pub(crate) show_size: bool,
    pub(crate) steady: Option<Steady>,
    pub(crate) for_steady: bool,
    pub(crate) store: Option<(PathBuf, u64)>,
    pub(crate) user: Option<u32>,
    pub(crate) force: bool,
    pub(crate) scheme: Option<Scheme>,
    pub(crate) trust: Option<TrustFlags>,
    pub(crate) tickets: Option<u32>,
    pub(crate) expect_library: Option<&'a str>,
    pub(crate) publisher: Option<&'a PublisherFlags>,
    pub(crate) bar: Option<&'a Bar>,
}

impl Upstream {
    /// The servers that are given, or else those that `cache` was filled from.
    pub(crate) fn new(
        databases: &[Address],
        coordinator: Option<&Address>,
        dial: &Dial,
        cache: Option<&Path>,
    ) -> Result<Self> {
        let mut dial = dial.clone();
        if !databases.is_empty() || coordinator.is_some() {
            return Ok(Self {
                databases: databases.to_vec(),
                coordinator: coordinator.cloned(),
                dial,
            });
        }
        let cache = cache.unwrap_or(Path::new(""));
        let Some(known) = Remembered::read(cache)? else { return Err(no_servers(cache).into()) };
        dial.ca = dial.ca.or(known.ca);
        if dial.client_cert.is_none() {
            dial.client_cert = known.client_cert;
            dial.client_key = known.client_key;
        }
        let mut upstream = Self { databases: Vec::new(), coordinator: None, dial };
        for text in &known.databases {
            upstream.databases.push(remembered_address(cache, text)?);
        }
        if let Some(text) = &known.coordinator {
            upstream.coordinator = Some(remembered_address(cache, text)?);
        }
        Ok(upstream)
    }

    /// Lets later commands on `cache` do without the flags for these servers.
    pub(crate) fn remember(&self, cache: &Path, force: bool) -> Result<()> {
        let mut known = Remembered::default();
        known.databases = self.databases.iter().map(Address::to_string).collect();
        known.coordinator = self.coordinator.as_ref().map(Address::to_string);
        known.ca = self.dial.ca.clone();
        known.client_cert = self.dial.client_cert.clone();
        known.client_key = self.dial.client_key.clone();
        known.write(cache, force)
    }

    /// Refuses `flags` that only a direct client has, if the cache has led to a coordinator.
    pub(crate) fn check_direct(&self, are_given: bool, flags: &str) -> Result<()> {
        let advice = format!(
            "the cache was filled through a coordinator, and {flags} only for databases; give --db"
        );
        ensure!(!are_given || self.coordinator.is_none(), Usage(advice));
        Ok(())
    }

    /// The clock of a command that makes one call. A coordinator has its own, so a variable's is then passed over.
    pub(crate) fn clock(&self, flags: &ClockFlags) -> Result<Option<Steady>> {
        self.check_direct(was_typed("steady"), "--steady is")?;
        let Some(mut steady) = flags.steady().filter(|_| self.coordinator.is_none()) else {
            return Ok(None);
        };
        steady.linger.get_or_insert(steady.window * GRAIN_WINDOWS);
        Ok(Some(steady))
    }

    /// The flags that reach these servers, for a command to paste.
    pub(crate) fn flags(&self) -> String {
        self.dial.flags(&self.databases, self.coordinator.as_ref())
    }

    /// A client that has sent nothing yet.
    pub(crate) async fn client(&self, flags: &ClientFlags<'_>) -> Result<Client, Error> {
        if let Some(address) = &self.coordinator {
            let remote = Client::coordinator(address).user(flags.user.unwrap_or(1));
            return self.finish(remote.broadcast(!flags.no_broadcast), flags).await;
        }
        let mut direct =
            Client::direct(&self.databases).standbys(flags.standbys).skip_absent(flags.skip_absent);
        if let Some(queries) = flags.queries {
            direct = direct.queries(queries);
        }
        if let Some(steady) = flags.steady {
            direct = direct.steady(steady);
        }
        // A command makes only one call, so its round need not wait for others.
        self.finish(direct.window(Duration::ZERO), flags).await
    }

    async fn finish<R>(
        &self,
        builder: Builder<R>,
        flags: &ClientFlags<'_>,
    ) -> Result<Client, Error> {
        let mut builder =
            self.dial.apply(builder).overwrite(flags.force).hide_size(flags.hide_size);
        builder = builder.require_sealed(flags.scheme == Some(Scheme::Sealed));
        if let Some(cache) = flags.cache {
            builder = builder.cache(cache);
        }
        builder = builder.show_size(flags.show_size).for_steady(flags.for_steady);
        if let Some((folder, bytes)) = &flags.store {
            builder = builder.keep(folder, *bytes);
        }
        if let Some(trust) = flags.trust {
            builder = trust.apply(builder);
        }
        if let Some(tickets) = flags.tickets {
            builder = builder.tickets(tickets);
        }
        if let Some(id) = flags.expect_library {
            builder = builder.expect_library(id);
        }
        if let Some(publisher) = flags.publisher {
            builder = publisher.apply(builder);
        }
        if let Some(tell) = flags.bar.map(Bar::callback) {
            builder = builder.progress(move |done, total| tell(done, total));
        }
        builder.connect_later().await
    }

    /// Adds a command to an error that it could cure.
    pub(crate) fn remedy(&self, error: Error) -> anyhow::Error {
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
            Error::Cache(path, CacheError::Databases { planned, given, .. }) if given < planned => {
                let text = format!(
                    "cache {path:?}: its plan is for {planned} databases, not {given}; give each of \
                     them with --db, even one that is down, or prefetch anew for fewer"
                );
                return Advised { text, error }.into();
            }
            Error::Cache(path, CacheError::NoTickets { needed, .. }) => {
                ("Make new ones with", self.top_up(path, *needed))
            }
            Error::Cache(path, CacheError::CopiedTickets) => {
                ("Make new ones with", self.top_up(path, 0))
            }
            _ => return error.into(),
        };
        let Some(command) = command else { return error.into() };
        let text = format!("{}\n{advice}:\n  {command}", with_flag(&error));
        Advised { text, error }.into()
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
    pub(crate) fn update(&self, path: &Path) -> Option<String> {
        if !path.is_file() {
            return None;
        }
        Some(format!("mupir prefetch {} --cache {}", self.flags(), show::quote(path.display())))
    }
}

fn no_servers(cache: &Path) -> Usage {
    if cache.as_os_str().is_empty() {
        return Usage("give --db or --coordinator".to_owned());
    }
    let cause = if cache.exists() {
        format!("no prefetch has left their addresses in {:?}", Remembered::path(cache))
    } else {
        format!("there is no cache {cache:?}")
    };
    Usage(format!("give --db or --coordinator, or a cache that remembers them; {cause}"))
}

fn remembered_address(cache: &Path, text: &str) -> Result<Address> {
    text.parse().map_err(|error| anyhow!("the cache {cache:?} remembers {text:?}: {error}"))
}
