//! The settings of a client. Each route offers only those that apply to it.

use std::marker::PhantomData;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mupir_core::Queries;
use mupir_rounds::{Connections, Servers};
use mupir_wire::Address;
use mupir_wire::internal::{Dialer, Need};

use crate::cache::file::Cache;
use crate::client::handle::Client;
use crate::client::route::Route;
use crate::client::signatures::Signatures;
use crate::error::{Error, RequestError};
use crate::fill::start::expected_library;
use crate::options::{Options, Pace, Steady, dialer};
use crate::remote::connection::Remote;
use crate::retrieve::direct::Direct;
use crate::store::Store;

/// Calls that are made together reach the queue within this time.
const USUAL_WINDOW: Duration = Duration::from_millis(10);

/// The settings of a [`Client`] on the route `R`. [`Client::direct`] and [`Client::coordinator`] make one.
#[must_use]
pub struct Builder<R> {
    /// The databases, or the one coordinator.
    addresses: Vec<String>,
    standbys: Vec<String>,
    destination: Destination,
    window: Duration,
    steady: Option<Steady>,
    cache: Option<PathBuf>,
    /// The folder of the store, and its size.
    store: Option<(PathBuf, u64)>,
    options: Options,
    dialer: Option<Dialer>,
    route: PhantomData<R>,
}

/// Which of the two routes a builder is for.
enum Destination {
    Databases,
    Coordinator,
}

/// The route of a client that asks the databases itself.
pub enum ToDatabases {}

/// The route of a client that joins the rounds of its site's coordinator.
pub enum ToCoordinator {}

impl Client {
    /// Starts to set up a client that asks `databases` itself. Each must have its own operator. An
    /// address is an [`Address`], or a text such as `db.example.org:7000`.
    pub fn direct(databases: impl IntoIterator<Item = impl ToString>) -> Builder<ToDatabases> {
        Builder::new(texts(databases), Destination::Databases)
    }

    /// Starts to set up a client that joins the rounds of the coordinator at `address`, which learns
    /// its demands unless its cache is sealed.
    pub fn coordinator(address: impl ToString) -> Builder<ToCoordinator> {
        Builder::new(texts([address]), Destination::Coordinator)
    }
}

impl<R> Builder<R> {
    fn new(addresses: Vec<String>, destination: Destination) -> Self {
        let options = Options::default();
        Self {
            addresses,
            standbys: Vec::new(),
            destination,
            window: USUAL_WINDOW,
            steady: None,
            cache: None,
            store: None,
            options,
            dialer: None,
            route: PhantomData,
        }
    }

    /// Uses the cache at `path`, which [`Client::fill`] has made. Without one, a direct client is a lone
    /// user who caches nothing.
    pub fn cache(self, path: impl Into<PathBuf>) -> Self {
        Self { cache: Some(path.into()), ..self }
    }

    /// Keeps a store of up to so many `bytes` in `folder`: the library's popular files, and then the rest of its index.
    /// Under steady rounds, a read that it can serve needs no round. It never holds what was read.
    /// [`Client::keep_filling`] or [`Client::fill_store`] fills it.
    ///
    /// A client without a cache also keeps there the pages that it holds, so that it need not fetch them again.
    pub fn keep(self, folder: impl Into<PathBuf>, bytes: u64) -> Self {
        Self { store: Some((folder.into(), bytes)), ..self }
    }

    /// Leaves the index of an indexed library out of the caches that it fills, which then serve only steady rounds. A
    /// client whose own rounds are steady always does so.
    pub fn for_steady(self, is_for_steady: bool) -> Self {
        self.set(|options| options.for_steady = is_for_steady)
    }

    /// On demand, rounds a request's width only to a power of two. A file then costs at most twice its size, but may
    /// be the only one of that width, which names it to the databases.
    pub fn show_size(self, shows: bool) -> Self {
        self.set(|options| options.show_size = shows)
    }

    /// Trusts the CAs in this PEM file in place of the system's. It turns TLS on for loopback too.
    pub fn ca(self, path: impl Into<PathBuf>) -> Self {
        self.set(|options| options.ca = Some(path.into()))
    }

    /// Presents the client certificate in these PEM files.
    pub fn identity(self, certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        self.set(|options| options.identity = Some((certificate.into(), key.into())))
    }

    /// Allows plain text off loopback. Whoever reads all the links then learns the demands.
    pub fn insecure(self, is_allowed: bool) -> Self {
        self.set(|options| options.insecure = is_allowed)
    }

    /// Sets how long a server may stay silent or down. The default is 10 seconds.
    pub fn timeout(self, time: Duration) -> Self {
        self.set(|options| options.timeout = time)
    }

    /// Replaces files that exist, and makes [`Client::fill`] keep nothing of an earlier cache.
    pub fn overwrite(self, replaces: bool) -> Self {
        self.set(|options| options.overwrite = replaces)
    }

    /// Asks every size class alike and at the largest width, so that a request shows nothing of a
    /// file's size. Steady rounds need no such thing.
    pub fn hide_size(self, hides: bool) -> Self {
        self.set(|options| options.hide_size = hides)
    }

    /// Refuses to fill or use a cache of any scheme but `sealed`.
    pub fn require_sealed(self, requires: bool) -> Self {
        self.set(|options| options.require_sealed = requires)
    }

    /// Holds against `count` databases that pool their queries. A cache that holds against fewer is
    /// refused, and so is a coordinator's plan. The default is 1.
    pub fn collude(self, count: u32) -> Self {
        self.set(|options| options.collude = count)
    }

    /// The same for asking `count` more databases than are needed, so that a round outlasts d that are
    /// silent and e that lie, if d + 2e ≤ `count`. The default is 0.
    pub fn spare(self, count: u32) -> Self {
        self.set(|options| options.spare = count)
    }

    /// Makes each fill or repair leave a sealed cache with at least this many tickets.
    pub fn tickets(self, count: u32) -> Self {
        self.set(|options| options.tickets = Some(count))
    }

    /// Refuses any library but the one with this id, of which at least 32 digits are needed. A cache
    /// remembers that.
    pub fn expect_library(self, id: impl ToString) -> Self {
        self.set(|options| options.expect_library = Some(id.to_string()))
    }

    /// Takes only a library that a key in the file at `path` has signed, and never one that is older than the last.
    /// The file has Ed25519 OpenSSH public keys, one on each line. Call this again to trust more.
    ///
    /// A cache or a store remembers the keys, until others are given.
    pub fn publisher(self, path: impl Into<PathBuf>) -> Self {
        self.set(|options| options.publishers.push(path.into()))
    }

    /// Takes only a library that its publisher has signed with this name. The default is the first that is seen.
    pub fn expect_name(self, name: impl ToString) -> Self {
        self.set(|options| options.expect_name = Some(name.to_string()))
    }

    /// Goes on with a signature that has expired. An update that is withheld then goes unnoticed.
    pub fn allow_expired(self, is_allowed: bool) -> Self {
        self.set(|options| options.allow_expired = is_allowed)
    }

    /// Tells `tell` the bytes done and the bytes in all, during long work.
    pub fn progress(self, tell: impl Fn(u64, u64) + Send + Sync + 'static) -> Self {
        self.set(|options| options.progress = Arc::new(tell))
    }

    /// Connects, and checks the servers.
    ///
    /// # Errors
    ///
    /// It fails if a setting or the cache cannot be used, or if the servers cannot be reached or trusted.
    pub async fn connect(self) -> Result<Client, Error> {
        let client = self.connect_later().await?;
        if let Route::Direct(direct) = &client.inner.route {
            let session = direct.session(false).await?;
            if client.inner.options.queries == Some(Queries::Keys) {
                session.require(Need::KEYS)?;
            }
            if let Pace::Steady(steady) = client.pace().await? {
                let cache = client.cache().await?;
                client.check_scheme(&cache)?;
                cache.check_databases(session.databases())?;
                steady.shape(&cache.header.plans)?;
            }
        }
        client.pace().await.map(|_| client)
    }

    /// Makes a client that connects when a call first needs it. A program that makes one call then shows
    /// the servers nothing at all of a mistyped name. The clock of steady rounds starts at once.
    ///
    /// # Errors
    ///
    /// It fails if a setting or the cache cannot be used.
    pub async fn connect_later(self) -> Result<Client, Error> {
        let Self { destination, window, steady, mut options, .. } = self;
        let addresses = parse(self.addresses)?;
        options.standbys.extend(parse(self.standbys)?);
        options.expect_library.as_deref().map(expected_library).transpose()?;
        let signatures = Signatures::new(&options)?;
        let dialer = self.dialer.map_or_else(|| dialer(&options), Ok)?;
        let cache = self.cache.map(Cache::open).transpose()?;
        let spare = cache.as_ref().map_or(options.spare, |cache| cache.plan().site().spare());
        let cache = Arc::new(Mutex::new(cache));
        let store = self.store.map(|(folder, bytes)| Store::open(&folder, bytes)).transpose()?;

        let route = match destination {
            Destination::Databases => {
                let pacing = options.pacing(steady, window)?;
                let servers = Servers::new(&addresses, &options.standbys);
                let connections = Connections::new(servers, dialer, spare);
                Route::Direct(Direct::start(connections, cache.clone(), pacing, options.queries)?)
            }
            Destination::Coordinator => Route::Remote(Remote::new(&addresses[0], dialer)),
        };
        Ok(Client::new(route, cache, store, signatures, options))
    }

    /// Reaches the servers through `dialer`.
    #[doc(hidden)]
    pub fn dialer(self, dialer: Dialer) -> Self {
        Self { dialer: Some(dialer), ..self }
    }

    /// Takes all that `options` sets.
    pub(crate) fn options(self, options: &Options) -> Self {
        Self { options: options.clone(), ..self }
    }

    fn set(mut self, change: impl FnOnce(&mut Options)) -> Self {
        change(&mut self.options);
        self
    }
}

impl Builder<ToDatabases> {
    /// Adds spare databases, each run independently of all the others. One takes over from a database
    /// that stays down.
    pub fn standbys(self, standbys: impl IntoIterator<Item = impl ToString>) -> Self {
        Self { standbys: texts(standbys), ..self }
    }

    /// Makes no dummy requests for the users who do not ask. A round then costs only what was asked, and
    /// the databases learn which members of the plan's array asked.
    pub fn skip_absent(self, skips: bool) -> Self {
        self.set(|options| options.skip_absent = skips)
    }

    /// Sets how queries carry their selectors. By default an indexed library gets keys wherever they can
    /// serve, and any other gets bits. If keys are set and cannot serve, that is an error.
    pub fn queries(self, queries: Queries) -> Self {
        self.set(|options| options.queries = Some(queries))
    }

    /// Sets how long a round on demand waits for more calls to share it. The default is 10 milliseconds.
    pub fn window(self, time: Duration) -> Self {
        Self { window: time, ..self }
    }

    /// Runs steady rounds for as long as the client lives, so that the databases see nothing of its calls.
    /// They have threads of their own, so a busy runtime does not delay them.
    pub fn steady(self, steady: Steady) -> Self {
        Self { steady: Some(steady), ..self }
    }
}

impl Builder<ToCoordinator> {
    /// Sets which of the site's users a client without a cache is, from 1. That serves only a site whose caches are
    /// empty. Users who share a number share their lanes.
    pub fn user(self, user: u32) -> Self {
        self.set(|options| options.user = user)
    }

    /// Sets whether to listen when the coordinator broadcasts. The default is to do so.
    pub fn broadcast(self, listens: bool) -> Self {
        self.set(|options| options.broadcast = listens)
    }
}

fn texts(addresses: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    addresses.into_iter().map(|address| address.to_string()).collect()
}

fn parse(texts: Vec<String>) -> Result<Vec<Address>, RequestError> {
    texts
        .into_iter()
        .map(|text| text.parse().map_err(|error| RequestError::Address(text, error)))
        .collect()
}
