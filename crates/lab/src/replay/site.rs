//! A site in this process: its clients, and its coordinator if it has one.

use std::path::Path;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use mupir_client::internal::dialer;
use mupir_client::{Address, Builder, Client, Options, Queries, Settings, Steady};
use mupir_coordinator::{CoordinatorSettings, Service, StartError};
use mupir_wire::internal::{Dialer, Listener, ServerSettings};
use tempfile::TempDir;
use tokio::task::JoinSet;

use crate::bed::scratch;
use crate::error::Error;
use crate::progress::Progress;
use crate::replay::outcome::{Links, Moved};

/// So many users fill their caches at a time.
const FILLS_AT_ONCE: usize = 4;

/// What a site is like. One user asks the databases itself, and several share a coordinator.
pub struct Setup {
    /// Its databases, in order.
    pub databases: Vec<Address>,
    /// How it reaches them, and what its rounds and caches are like.
    pub options: Options,
    /// Its plan.
    pub settings: Settings,
    /// Its clock, unless rounds leave on demand.
    pub steady: Option<Steady>,
    /// How long a round on demand waits for more calls.
    pub window: Duration,
    /// The store of each client, if they have one.
    pub store: Option<Keep>,
}

/// A store.
#[derive(Clone, Copy)]
pub struct Keep {
    /// Its size.
    pub bytes: u64,
    /// Whether the set-up fills it. If not, the lanes that would carry dummies do.
    pub is_prefetched: bool,
}

/// A site that is running. Dropping it ends that, and removes its files.
pub(super) struct Site {
    /// One for each user, in order.
    pub(super) clients: Vec<Client>,
    coordinator: Option<Service>,
    pub(super) meter: Meter,
    tasks: JoinSet<()>,
    folder: TempDir,
}

/// The two ways in which a site connects, each of which counts its sockets' bytes.
#[derive(Clone)]
pub(super) struct Meter {
    databases: Dialer,
    site: Dialer,
}

impl Setup {
    /// A client that only looks at the library, and whose bytes are no part of the site's.
    pub(super) async fn onlooker(&self) -> Result<Client, Error> {
        let builder = Client::direct(&self.databases).dialer(dialer(&self.options)?);
        Ok(builder.spare(self.settings.spare).connect_later().await?)
    }

    /// Its settings, with a code that its rounds can use.
    fn plan_settings(&self) -> Settings {
        if self.steady.is_some() || self.options.queries == Some(Queries::Keys) {
            return self.settings.clone().for_steady_rounds();
        }
        self.settings.clone()
    }

    /// Sets what both routes have, for `user`.
    fn apply<R>(&self, mut builder: Builder<R>, folder: &Path, user: u32) -> Builder<R> {
        if let Some(Keep { bytes, .. }) = self.store {
            builder = builder.keep(folder.join(format!("store-{user}")), bytes);
        }
        if let Some(tickets) = self.options.tickets {
            builder = builder.tickets(tickets);
        }
        builder.timeout(self.options.timeout).show_size(self.options.show_size)
    }
}

impl Site {
    /// Starts the site with so many `clients`, and fills their caches.
    pub(super) async fn start(
        setup: &Setup,
        clients: u32,
        progress: Progress<'_>,
    ) -> Result<Self, Error> {
        let mut on_loopback = Options::default();
        on_loopback.timeout = setup.options.timeout;
        let meter = Meter { databases: dialer(&setup.options)?, site: dialer(&on_loopback)? };
        let mut site = Self {
            clients: Vec::new(),
            coordinator: None,
            meter,
            tasks: JoinSet::new(),
            folder: scratch()?,
        };
        let coordinator = match setup.settings.users {
            1 => None,
            _ => Some(site.start_coordinator(setup).await?),
        };
        let joining =
            stream::iter(1..=clients).map(|user| site.join(setup, coordinator.as_ref(), user));
        let joined = joining.buffered(FILLS_AT_ONCE).enumerate().map(|(done, client)| {
            progress(done as u64 + 1, clients.into());
            client
        });
        let joined: Vec<Client> = joined.try_collect().await?;
        site.clients = joined;
        for client in site.clients.clone() {
            site.tasks.spawn(async move { client.keep_filling().await });
        }
        Ok(site)
    }

    /// Waits until a lingering clock has stopped.
    pub(super) async fn until_clock_stops(&self) {
        match &self.coordinator {
            Some(service) => service.until_clock_stops().await,
            None => self.clients[0].until_clock_stops().await,
        }
    }

    async fn start_coordinator(&mut self, setup: &Setup) -> Result<Address, Error> {
        let plan = setup.plan_settings();
        let service = Service::new(CoordinatorSettings {
            databases: setup.databases.clone(),
            standbys: Vec::new(),
            dialer: self.meter.databases.clone(),
            search: plan.search(setup.databases.len() as u32)?,
            memory: plan.memory,
            pacing: setup.options.pacing(setup.steady, setup.window)?,
            queries: setup.options.queries,
            fill_window: setup.window,
            spool_dir: self.folder.path().to_owned(),
            spool_limit: u64::MAX / 2,
            state_dir: self.folder.path().to_owned(),
            broadcaster: None,
            publishers: Default::default(),
        });
        let service = service.await.map_err(|error| match error {
            StartError::Site(error) => Error::Client(error.into()),
            other => Error::Library(other.into()),
        })?;
        let listener = Listener::bind(ServerSettings::on_loopback()).await;
        let listener = listener.map_err(|error| Error::Library(error.into()))?;
        let address = listener.address().map_err(|error| Error::Library(error.into()))?;
        self.coordinator = Some(service.clone());
        self.tasks.spawn(async move {
            let served = service.serve(listener, std::future::pending()).await;
            served.unwrap_or_else(|error| tracing::error!(%error, "the coordinator stopped"));
        });
        Ok(address.into())
    }

    /// The client of `user`, from 1, with all that it fetches before its first read.
    async fn join(
        &self,
        setup: &Setup,
        coordinator: Option<&Address>,
        user: u32,
    ) -> Result<Client, Error> {
        let folder = self.folder.path();
        let (client, settings) = match coordinator {
            Some(address) => {
                let builder = Client::coordinator(address).dialer(self.meter.site.clone());
                (setup.apply(builder, folder, user).connect_later().await?, None)
            }
            None => {
                let mut builder = Client::direct(&setup.databases)
                    .dialer(self.meter.databases.clone())
                    .spare(setup.settings.spare)
                    .window(setup.window);
                if let Some(steady) = setup.steady {
                    builder = builder.steady(steady);
                }
                if let Some(queries) = setup.options.queries {
                    builder = builder.queries(queries);
                }
                (
                    setup.apply(builder, folder, user).connect_later().await?,
                    Some(setup.plan_settings()),
                )
            }
        };
        let cache =
            client.fill(folder.join(format!("{user}.cache")), user, settings.as_ref()).await?;
        if let Some(steady) = setup.steady {
            steady.shape(&cache.plan().clone().into())?;
        }
        if setup.store.is_some_and(|store| store.is_prefetched) {
            client.fill_store(&cache).await?;
        }
        Ok(client)
    }
}

impl Meter {
    /// All the bytes so far.
    pub(super) fn read(&self) -> Links {
        Links { databases: moved(&self.databases), site: moved(&self.site) }
    }
}

fn moved(dialer: &Dialer) -> Moved {
    let counters = dialer.totals();
    Moved { down: counters.received(), up: counters.sent() }
}
