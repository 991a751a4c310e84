//! Following a front's shards through restarts and updates.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join, join_all};
use mupir_core::LibraryId;
use mupir_wire::Address;
use mupir_wire::internal::{
    Capabilities, Description, Dialer, Health, Link, LinkCause, Role, Server, ServerFailure, lock,
};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};
use tonic::Status;

use crate::front::census::{Census, Seen};
use crate::libraries::ServedLibraries;
use crate::library::ServedLibrary;

/// How often each shard is asked what it holds.
const PERIOD: Duration = Duration::from_millis(500);

/// The servers behind a front.
pub struct Shards {
    pub(crate) dialer: Dialer,
    servers: Vec<ShardServer>,
    news: Notify,
    /// What calls go by, once every server has been tried. It counts a shard that is down until the
    /// timeout has passed, so that a call waits for one that restarts.
    census: watch::Sender<Option<Result<Arc<Census>, String>>>,
}

struct ShardServer {
    address: Address,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// What it last said, and when.
    seen: Option<(Seen, Instant)>,
    /// Why the last try failed, if it did.
    fault: Option<String>,
}

impl Shards {
    /// They may come in any order, and a shard that is at several addresses has replicas.
    pub fn new(addresses: Vec<Address>, dialer: Dialer) -> Self {
        let servers = addresses
            .into_iter()
            .map(|address| ShardServer { address, state: Mutex::default() })
            .collect();
        Self { dialer, servers, news: Notify::new(), census: watch::Sender::default() }
    }

    /// Keeps `libraries` and `health` up to date, for ever.
    pub(crate) async fn watch(&self, libraries: &ServedLibraries, health: &Health) {
        let judge = async {
            loop {
                self.news.notified().await;
                if self.servers.iter().all(ShardServer::is_tried) {
                    self.judge(libraries, health).await;
                }
            }
        };
        join(join_all(self.servers.iter().map(|server| self.follow(server))), judge).await;
    }

    /// The most requests that every shard takes in one query.
    pub(crate) async fn most_requests(&self) -> Result<u32, Status> {
        let census = self.census().await?;
        Ok(census.replicas.iter().flatten().map(|one| one.most_requests).fold(u32::MAX, u32::min))
    }

    /// What this release and every shard can do.
    pub(crate) async fn capabilities(&self) -> Result<Capabilities, Status> {
        let census = self.census().await?;
        let of_shards = census.replicas.iter().flatten().map(|one| one.capabilities.clone());
        Ok(of_shards.fold(Capabilities::ours(), Capabilities::min))
    }

    /// The id of the first shard, which is the same at every front of these shards.
    pub(crate) async fn server_id(&self) -> Result<Bytes, Status> {
        let census = self.census().await?;
        Ok(census.replicas[0].iter().map(|one| one.server_id.clone()).min().unwrap_or_default())
    }

    pub(super) async fn census(&self) -> Result<Arc<Census>, Status> {
        let mut census = self.census.subscribe();
        let known = census.wait_for(Option::is_some).await.ok().and_then(|known| known.clone());
        let known = known.expect("the sender is `self`, so the channel cannot close");
        known.map_err(|fault| {
            Status::unavailable(format!("it is a front that is not ready: {fault}"))
        })
    }

    /// Whether the server at `address` answered when it was last asked.
    pub(super) fn is_up(&self, address: &Address) -> bool {
        self.servers
            .iter()
            .any(|server| server.address == *address && lock(&server.state).fault.is_none())
    }

    async fn follow(&self, server: &ShardServer) {
        let mut kept: Option<Link> = None;
        loop {
            let was_open = kept.is_some();
            let mut described = self.describe(&server.address, &mut kept).await;
            // The shard may be at a new address, and only the old connection silent.
            if was_open && described.as_ref().is_err_and(LinkCause::is_stall) {
                described = self.describe(&server.address, &mut kept).await;
            }
            {
                let mut state = lock(&server.state);
                state.fault = described
                    .as_ref()
                    .err()
                    .map(|fault| format!("{}: {}", server.address, fault.cause));
                state.seen =
                    described.ok().map(|seen| (seen, Instant::now())).or(state.seen.take());
            }
            self.news.notify_one();
            sleep(PERIOD).await;
        }
    }

    /// A new connection to the shard at `address`.
    pub(super) async fn open(&self, address: &Address) -> Result<Link, ServerFailure> {
        Link::open(&Server::new(Role::Shard, address), &self.dialer).await
    }

    async fn describe(
        &self,
        address: &Address,
        kept: &mut Option<Link>,
    ) -> Result<Seen, ServerFailure> {
        let mut link = match kept.take() {
            Some(link) => link,
            None => self.open(address).await?,
        };
        let Description { server_id, libraries, signatures, most_requests, shard } =
            link.describe().await?;
        let link = kept.insert(link);
        let Some(shard) = shard else {
            return Err(
                link.broke("a whole library, where a shard was expected (serve it with --shard)")
            );
        };
        Ok(Seen {
            address: address.clone(),
            shard,
            server_id,
            libraries: libraries.iter().map(|library| library.id).collect(),
            signatures,
            most_requests,
            capabilities: link.capabilities.clone(),
        })
    }

    async fn judge(&self, libraries: &ServedLibraries, health: &Health) {
        let mut census = self.count(self.dialer.timeout());
        if let Ok(whole) = &census
            && let Err(fault) = self.load_manifests(whole, libraries).await
        {
            census = Err(fault);
        }
        let lack = census.as_ref().err().cloned().or(self.count(Duration::ZERO).err());
        self.census.send_replace(Some(census.map(Arc::new)));
        match &lack {
            _ if !health.set_lack(lack.as_deref()) => {}
            Some(fault) => tracing::warn!(fault, "not ready"),
            None => tracing::info!("every shard can be used"),
        }
    }

    /// Counts the servers that are up, or were within `grace`.
    fn count(&self, grace: Duration) -> Result<Census, String> {
        let mut seen: Vec<Seen> = Vec::new();
        let mut faults = String::new();
        for server in &self.servers {
            let state = lock(&server.state);
            let recent = state
                .seen
                .as_ref()
                .filter(|(_, time)| state.fault.is_none() || time.elapsed() < grace);
            seen.extend(recent.map(|(one, _)| one.clone()));
            faults.extend(state.fault.iter().map(|fault| format!("; {fault}")));
        }
        Census::new(&seen).map_err(|fault| fault + &faults)
    }

    async fn load_manifests(
        &self,
        census: &Census,
        served: &ServedLibraries,
    ) -> Result<(), String> {
        let mut libraries: Vec<Arc<ServedLibrary>> = Vec::new();
        for id in &census.libraries {
            let signature = census.signature(*id);
            if let Ok(known) = served.library(&id.0) {
                libraries.push(ServedLibrary { signature, ..ServedLibrary::clone(&known) }.into());
                continue;
            }
            let has_it = |one: &&Seen| one.libraries.contains(id) && self.is_up(&one.address);
            let Seen { address, .. } =
                census.replicas.iter().flatten().find(has_it).ok_or("no shard is up")?;
            let library = self.fetch_manifest(address, *id).await;
            let library = library.map_err(|fault| format!("{address}: {}", fault.cause))?;
            libraries.push(ServedLibrary { signature, ..library }.into());
        }
        served.set(libraries);
        Ok(())
    }

    async fn fetch_manifest(
        &self,
        address: &Address,
        id: LibraryId,
    ) -> Result<ServedLibrary, ServerFailure> {
        Ok(ServedLibrary::without_messages(self.open(address).await?.manifest(id).await?))
    }
}

impl ShardServer {
    fn is_tried(&self) -> bool {
        let state = lock(&self.state);
        state.seen.is_some() || state.fault.is_some()
    }
}
