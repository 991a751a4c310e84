//! The two handles that came before [`Client`]. Each is a client that one retrieval uses up.

use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use mupir_core::Manifest;
use mupir_rounds::Holdings;
use mupir_wire::Address;
use tokio::sync::OnceCell;

use crate::cache::file::Cache;
use crate::cache::output::Target;
use crate::client::handle::Client;
use crate::client::route::Route;
use crate::error::{CacheError, Error};
use crate::options::{Options, Settings};
use crate::report::{Reception, Report, Traffic};
use crate::retrieve::want::Want;

/// Connections to N databases that hold a library in common, and that are N different servers.
///
/// A round uses it up. [`Client::direct`] gives a handle that lasts.
pub struct Databases {
    client: Client,
    /// What they held at the connection.
    holdings: Holdings,
    manifest: OnceCell<Manifest>,
    started: Instant,
}

/// A user's connection to its site's coordinator, which learns the user's demands.
///
/// A round uses it up. [`Client::coordinator`] gives a handle that lasts.
pub struct Coordinator {
    client: Client,
    started: Instant,
}

/// The manifest of one database. It is fetched whole, so the database learns nothing.
pub async fn list(address: &Address, options: &Options) -> Result<Manifest, Error> {
    Client::direct([address]).options(options).connect_later().await?.manifest().await
}

impl Databases {
    /// Connects to all `addresses` at once.
    pub async fn connect(addresses: &[Address], options: &Options) -> Result<Self, Error> {
        let started = Instant::now();
        let client = Client::direct(addresses)
            .options(options)
            .window(Duration::ZERO)
            .connect_later()
            .await?;
        let Route::Direct(direct) = &client.inner.route else {
            unreachable!("the client is direct")
        };
        let holdings = direct.session(false).await?.holdings;
        Ok(Self { client, holdings, manifest: OnceCell::new(), started })
    }

    /// The manifest of the newest library that all of them hold, fetched whole on first use.
    pub async fn manifest(&self) -> Result<&Manifest, Error> {
        self.manifest.get_or_try_init(|| self.client.newest_manifest()).await
    }

    /// Fills the cache of `user` at `path`, as [`Client::fill`] does.
    pub async fn prefetch(
        &self,
        settings: &Settings,
        user: u32,
        path: impl AsRef<Path>,
    ) -> Result<Cache, Error> {
        self.client.fill(path, user, Some(settings)).await
    }

    /// Whether a refresh would leave `cache` at its library.
    pub fn is_current(&self, cache: &Cache) -> bool {
        !self.holdings.outdates(cache.library())
    }

    /// Checks `cache`, and brings its file up to date, as [`Client::repair`] does.
    pub async fn refresh(&self, cache: &Cache) -> Result<Cache, Error> {
        self.client.repair(cache).await
    }

    /// The cache of a lone user with M = 0. It needs no file, and lets any [`Want`] do without one.
    pub async fn empty_cache(&self) -> Result<Cache, Error> {
        self.client.newest_empty_cache().await
    }

    /// Fetches one file without a cache.
    pub async fn get(self, name: &str, target: Target) -> Result<Report, Error> {
        let want = Want::new(&self.empty_cache().await?, name, target);
        self.round(&[want]).await
    }

    /// Fetches the files of `wants`, as [`Client::round`] does. Users of their plans who have no want get
    /// a dummy request, unless [`Options::skip_absent`] is set.
    pub async fn round(self, wants: &[Want]) -> Result<Report, Error> {
        last_round(self.client, wants, self.started).await
    }

    /// The bytes exchanged since connecting.
    pub fn traffic(&self) -> Vec<Traffic> {
        self.client.traffic()
    }
}

impl Coordinator {
    /// Connects to the coordinator at `address`.
    pub async fn connect(address: &Address, options: &Options) -> Result<Self, Error> {
        let started = Instant::now();
        let client = Client::coordinator(address).options(options).connect_later().await?;
        if let Route::Remote(remote) = &client.inner.route {
            remote.link().await?;
        }
        Ok(Self { client, started })
    }

    /// The manifest of the newest library that all the site's databases hold. It is fetched whole.
    pub async fn manifest(&self) -> Result<Manifest, Error> {
        self.client.newest_manifest().await
    }

    /// Fills the cache of `user` at `path` for the site's plan, as [`Client::fill`] does.
    pub async fn prefetch(&self, user: u32, path: impl AsRef<Path>) -> Result<Cache, Error> {
        self.client.fill(path, user, None).await
    }

    /// Whether a refresh would leave `cache` at its library.
    pub async fn is_current(&self, cache: &Cache) -> Result<bool, Error> {
        match self.client.inner.route.offer(Some(cache), None, true).await {
            Err(Error::Cache(_, CacheError::Newer)) => Ok(true),
            offer => Ok(offer?.matches(cache)),
        }
    }

    /// Checks `cache`, and brings its file up to date, as [`Client::repair`] does.
    pub async fn refresh(&self, cache: &Cache) -> Result<Cache, Error> {
        self.client.repair(cache).await
    }

    /// Joins the next round that this user is not yet in, and waits for its files. If the connection is
    /// cut, it asks again, which spends more tickets of a sealed cache.
    pub async fn get(self, want: &Want) -> Result<Report, Error> {
        last_round(self.client, std::slice::from_ref(want), self.started).await
    }

    /// The bytes exchanged with the coordinator since connecting, apart from any broadcast.
    pub fn traffic(&self) -> Traffic {
        self.client.traffic().swap_remove(0)
    }

    /// What the last prefetch heard, if it shared a broadcast.
    pub fn reception(&self) -> Option<Reception> {
        self.client.reception()
    }
}

/// The connections close before the check, and the time counts from when they were `started`.
async fn last_round(client: Client, wants: &[Want], started: Instant) -> Result<Report, Error> {
    let round = client.round(wants);
    drop(client);
    round.await.map(|report| Report { elapsed: started.elapsed(), ..report })
}

impl fmt::Debug for Databases {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Databases")
            .field("library", &self.holdings.newest().id)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Coordinator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Coordinator").field("address", &self.traffic().address).finish()
    }
}
