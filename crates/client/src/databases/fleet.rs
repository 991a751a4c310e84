//! The databases and standbys of one round, and the rule that no server gets two of its queries.
//!
//! An address serves at most one database's query. Every connection, first or later, is checked
//! against all that the other addresses have shown, before a query can go over it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use tokio::time::Instant;

use futures_util::future::{join, join_all, try_join_all};
use mupir_core::limits;
use mupir_wire::internal::{Capabilities, Dialer, LinkError, lock};
use mupir_wire::{Address, pb};
use tokio::time::{sleep, timeout};

use crate::databases::library::{Holdings, Library};
use crate::databases::link::{Link, Role, Server};
use crate::error::{Error, ServerError};

use crate::report::Traffic;

/// How long a standby may delay the start. A slower one is checked when it is needed.
const PROBE_TIME: Duration = Duration::from_secs(2);
/// How long a database may be down at the start. It is short, since the address may just be wrong.
const FIRST_PATIENCE: Duration = Duration::from_millis(500);
const PAUSE: Duration = Duration::from_millis(100);
/// Cuts that the download of a manifest or a cache, or a call to a coordinator, outlasts.
pub(crate) const CUTS: u32 = 8;

/// The addresses of a site's databases and standbys, with the bytes exchanged with each.
#[derive(Clone)]
pub struct Servers {
    databases: Vec<Arc<Server>>,
    standbys: Vec<Arc<Server>>,
}

pub(crate) struct Fleet {
    pub(crate) dialer: Dialer,
    pub(crate) servers: Servers,
    state: Mutex<State>,
}

struct State {
    seen: Vec<Sighting>,
    /// Standbys that have no query yet.
    spare: VecDeque<Arc<Server>>,
}

/// Who answered at an address.
struct Sighting {
    server: Arc<Server>,
    peer: SocketAddr,
    server_id: bytes::Bytes,
    libraries: Vec<Library>,
    most_requests: u32,
}

impl Servers {
    /// No bytes have been exchanged with these yet.
    pub fn new(databases: &[Address], standbys: &[Address]) -> Self {
        let servers = |role: Role, addresses: &[Address]| {
            addresses.iter().map(|address| Server::new(role, address)).collect()
        };
        Self {
            databases: servers(Role::Database, databases),
            standbys: servers(Role::Standby, standbys),
        }
    }

    pub(crate) fn count(&self) -> u32 {
        self.databases.len() as u32
    }

    /// What `read` gives for each database in order, and then for each standby that has answered.
    pub(crate) fn traffic(&self, read: fn(&Server) -> Traffic) -> Vec<Traffic> {
        let standbys = self.standbys.iter().map(|server| read(server));
        let databases = self.databases.iter().map(|server| read(server));
        databases.chain(standbys.filter(|traffic| traffic.wire_bytes_down > 0)).collect()
    }
}

impl Fleet {
    fn new(servers: Servers, dialer: Dialer, in_use: &[Link]) -> Self {
        let is_spare =
            |standby: &&Arc<Server>| !in_use.iter().any(|link| Arc::ptr_eq(&link.server, standby));
        let spare = servers.standbys.iter().filter(is_spare).cloned().collect();
        Self { dialer, servers, state: Mutex::new(State { seen: Vec::new(), spare }) }
    }

    /// The fleet of a later round, on connections that are still open. Each is checked again.
    pub(crate) async fn renew(&self, links: &[Link]) -> Result<Self, Error> {
        let fleet = Self::new(self.servers.clone(), self.dialer.clone(), links);
        for (_, sighting) in try_join_all(links.iter().cloned().map(describe)).await? {
            fleet.admit(sighting)?;
        }
        Ok(fleet)
    }

    /// Connects to every database at once, or to a standby in place of one that is down.
    pub(crate) async fn connect(
        servers: Servers,
        dialer: Dialer,
    ) -> Result<(Self, Vec<Link>), Error> {
        let fleet = Self::new(servers, dialer, &[]);
        let Servers { databases, standbys } = &fleet.servers;
        let databases = join_all(databases.iter().map(|server| fleet.first_link(server)));
        let probes = standbys.iter().map(|server| timeout(PROBE_TIME, fleet.describe(server)));
        let (results, probes) = join(databases, join_all(probes)).await;
        // The databases come first, so that a standby with another library is the odd one out.
        for (server, probe) in standbys.iter().zip(probes) {
            match probe.map(|probe| fleet.admit(probe?.1)) {
                Ok(Err(error @ Error::Server(ServerError::SameServer(..)))) => return Err(error),
                Ok(Err(error)) => {
                    tracing::warn!(%error, "a standby is not ready");
                    fleet
                        .state()
                        .spare
                        .retain(|other| is_transient(&error) || !Arc::ptr_eq(other, server));
                }
                _ => {}
            }
        }
        let mut links = Vec::new();
        for mut result in results {
            while let Err(error) = result {
                result = fleet.link(&fleet.take_over(error)?).await;
            }
            links.extend(result);
        }
        Ok((fleet, links))
    }

    /// A new connection to `server`, which holds a library of the rest and is none of them.
    pub(crate) async fn link(&self, server: &Arc<Server>) -> Result<Link, Error> {
        let (link, sighting) = self.describe(server).await?;
        self.admit(sighting).map(|()| link)
    }

    async fn describe(&self, server: &Arc<Server>) -> Result<(Link, Sighting), Error> {
        describe(server.dial(&self.dialer).await?).await
    }

    fn admit(&self, new: Sighting) -> Result<(), Error> {
        let mut state = self.state();
        let mut shared = new.libraries.clone();
        for old in &state.seen {
            let a = old.server.address.clone();
            let b = new.server.address.clone();
            let itself = Arc::ptr_eq(&old.server, &new.server);
            // Standbys may be at different stages of a rollout, and only the databases must agree.
            if old.server.role == Role::Database {
                shared.retain(|library| old.libraries.contains(library));
            }
            if !itself && (old.server_id == new.server_id || old.peer == new.peer) {
                return Err(ServerError::SameServer(a, b).into());
            } else if shared.is_empty() && itself {
                return Err(ServerError::LibraryChanged(b).into());
            } else if shared.is_empty() {
                return Err(ServerError::DifferentLibraries(a, b).into());
            }
        }
        state.seen.push(new);
        Ok(())
    }

    /// What `links` hold, and the most requests that all of them take in one query.
    pub(crate) fn offer(&self, links: &[Link]) -> Result<(Holdings, u32), Error> {
        let state = self.state();
        let latest =
            |link: &Link| state.seen.iter().rfind(|seen| Arc::ptr_eq(&seen.server, &link.server));
        let seen: Vec<&Sighting> = links.iter().filter_map(latest).collect();
        let [first, last] = [0, links.len() - 1].map(|index| links[index].server.address.clone());
        let holdings = Holdings::new(seen.iter().map(|seen| seen.libraries.clone()).collect());
        let most_requests = seen.iter().map(|seen| seen.most_requests).fold(u32::MAX, u32::min);
        Ok((holdings.ok_or(ServerError::DifferentLibraries(first, last))?, most_requests))
    }

    /// Runs `work`, which shows no demand, again on new connections after each of a few cuts.
    pub(crate) async fn resuming<T, F, const N: usize>(
        &self,
        links: [&Link; N],
        work: impl Fn([Link; N]) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let mut links = links.map(Link::clone);
        for _ in 0..CUTS {
            match work(links.clone()).await {
                Err(error) if is_cut(&error) => tracing::warn!(%error, "trying again"),
                result => return result,
            }
            for link in &mut links {
                *link = persist(self.dialer.timeout(), || self.link(&link.server)).await?;
            }
        }
        work(links).await
    }

    async fn first_link(&self, server: &Arc<Server>) -> Result<Link, Error> {
        persist(FIRST_PATIENCE, || self.link(server)).await
    }

    /// The standby to use after `error` from a server that stays down. Each is handed out once.
    pub(crate) fn take_over(&self, error: Error) -> Result<Arc<Server>, Error> {
        let standby = is_transient(&error).then(|| self.state().spare.pop_front()).flatten();
        let Some(standby) = standby else { return Err(error) };
        tracing::warn!(%error, standby = %standby.address, "a standby takes over");
        Ok(standby)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}

/// Asks who is at the other end of `link`.
async fn describe(mut link: Link) -> Result<(Link, Sighting), Error> {
    let description = link.call(link.database().describe(pb::DescribeRequest {})).await?;
    link.capabilities = Capabilities::new(description.revision, &description.version);
    let libraries =
        Library::all(&description).ok_or_else(|| link.broke("a malformed library id"))?;
    let mut peer = link.connection.peer;
    // An IPv4 address can be spelled as an IPv6 one.
    peer.set_ip(peer.ip().to_canonical());
    let most_requests =
        if description.max_requests == 0 { limits::USERS as u32 } else { description.max_requests };
    let sighting = Sighting {
        server: link.server.clone(),
        peer,
        server_id: description.server_id,
        libraries,
        most_requests,
    };
    Ok((link, sighting))
}

/// Repeats an `attempt` to connect for up to `patience`.
pub async fn persist<T, F>(patience: Duration, attempt: impl Fn() -> F) -> Result<T, Error>
where
    F: Future<Output = Result<T, Error>>,
{
    let started = Instant::now();
    loop {
        match attempt().await {
            Err(error) if is_transient(&error) && started.elapsed() < patience => {
                sleep(PAUSE).await
            }
            result => return result,
        }
    }
}

/// Whether to go back to the same server. One that stalled has had its time.
pub(crate) fn is_cut(error: &Error) -> bool {
    is_transient(error) && !matches!(error.link(), Some(LinkError::Stalled(_)))
}

/// Whether the same request might work later. A failed check never is.
pub fn is_transient(error: &Error) -> bool {
    error.link().is_some_and(|cause| cause.is_transient())
}
