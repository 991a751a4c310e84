//! The databases and standbys of one round, and the rule that no server gets two of its queries.
//!
//! An address serves at most one database's query. Every connection, first or later, is checked
//! against all that the other addresses have shown, before a query can go over it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use futures_util::future::{join, join_all};
use mupir_wire::internal::{Dialer, LinkError};
use mupir_wire::{Address, pb};
use tokio::time::{sleep, timeout};

use crate::databases::library::Library;
use crate::databases::link::{Link, Role, Server};
use crate::error::{Error, ServerError};
use crate::options::Options;
use crate::report::Traffic;

/// How long a standby may delay the start. A slower one is checked when it is needed.
const PROBE_TIME: Duration = Duration::from_secs(2);
/// How long a database may be down at the start. It is short, since the address may just be wrong.
const FIRST_PATIENCE: Duration = Duration::from_millis(500);
const PAUSE: Duration = Duration::from_millis(100);
/// Cuts that the download of a manifest or a cache, or a call to a coordinator, outlasts.
pub(crate) const CUTS: u32 = 8;

pub(crate) struct Fleet {
    pub(crate) dialer: Dialer,
    databases: Vec<Arc<Server>>,
    standbys: Vec<Arc<Server>>,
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
}

impl Fleet {
    /// Connects to every database at once, or to a standby in place of one that is down.
    pub(crate) async fn connect(
        addresses: &[Address],
        options: &Options,
        dialer: Dialer,
    ) -> Result<(Self, Vec<Link>), Error> {
        let servers = |role: Role, addresses: &[Address]| -> Vec<Arc<Server>> {
            addresses.iter().map(|address| Server::new(role, address)).collect()
        };
        let standbys = servers(Role::Standby, &options.standbys);
        let fleet = Self {
            dialer,
            databases: servers(Role::Database, addresses),
            state: Mutex::new(State {
                seen: Vec::new(),
                spare: standbys.iter().cloned().collect(),
            }),
            standbys,
        };
        let databases = join_all(fleet.databases.iter().map(|server| fleet.first_link(server)));
        let probes =
            fleet.standbys.iter().map(|server| timeout(PROBE_TIME, fleet.describe(server)));
        let (results, probes) = join(databases, join_all(probes)).await;
        // The databases come first, so that a standby with another library is the odd one out.
        for (server, probe) in fleet.standbys.iter().zip(probes) {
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
        let mut link = server.dial(&self.dialer).await?;
        let description = link.call(link.database().describe(pb::DescribeRequest {})).await?;
        link.revision = description.revision;
        let libraries =
            Library::all(&description).ok_or_else(|| link.broke("a malformed library id"))?;
        let (mut peer, server_id) = (link.connection.peer, description.server_id);
        // An IPv4 address can be spelled as an IPv6 one.
        peer.set_ip(peer.ip().to_canonical());
        Ok((link, Sighting { server: server.clone(), peer, server_id, libraries }))
    }

    fn admit(&self, new: Sighting) -> Result<(), Error> {
        let mut state = self.state();
        let mut shared = new.libraries.clone();
        for old in &state.seen {
            let (a, b) = (old.server.address.clone(), new.server.address.clone());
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

    /// The libraries that all of `links` hold, the newest first.
    pub(crate) fn libraries(&self, links: &[Link]) -> Result<Vec<Library>, Error> {
        let state = self.state();
        let held = |link: &Link| {
            let is_its = |seen: &&Sighting| Arc::ptr_eq(&seen.server, &link.server);
            state.seen.iter().rfind(is_its).map_or(&[][..], |seen| &seen.libraries)
        };
        let held: Vec<&[Library]> = links.iter().map(held).collect();
        let common = Library::common(held[0], &held[1..]);
        let [first, last] = [0, links.len() - 1].map(|index| links[index].server.address.clone());
        if common.is_empty() {
            Err(ServerError::DifferentLibraries(first, last).into())
        } else {
            Ok(common)
        }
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

    pub(crate) fn traffic(&self) -> Vec<Traffic> {
        let standbys = self.standbys.iter().map(|server| server.traffic());
        let databases = self.databases.iter().map(|server| server.traffic());
        databases.chain(standbys.filter(|traffic| traffic.wire_bytes_down > 0)).collect()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Repeats an `attempt` to connect for up to `patience`.
pub(crate) async fn persist<T, F>(patience: Duration, attempt: impl Fn() -> F) -> Result<T, Error>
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
pub(crate) fn is_transient(error: &Error) -> bool {
    error.link().is_some_and(|cause| cause.is_transient())
}
