//! The databases and standbys of one round, and the rule that no server gets two of its queries.
//!
//! An address serves at most one database's query. Every connection, first or later, is checked
//! against all that the other addresses have shown, before a query can go over it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use tokio::time::Instant;

use futures_util::future::{join, join_all};
use mupir_core::limits;
use mupir_wire::internal::{Capabilities, Dialer, LinkError, finished, lock};
use mupir_wire::{Address, pb};
use tokio::time::{sleep, timeout};

use crate::databases::library::{Holdings, Library};
use crate::databases::link::{Link, Role, Server};
use crate::databases::quorum::{gather, grace};
use crate::databases::standing::Standing;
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
    pub(super) databases: Vec<Arc<Server>>,
    standbys: Vec<Arc<Server>>,
}

/// The link to one of the N databases or its standby, or why there is none.
pub(crate) type Reached = Result<Link, Arc<Error>>;

pub(crate) struct Fleet {
    pub(crate) dialer: Dialer,
    pub(crate) servers: Servers,
    /// How many databases may be down, or lack the library of the rest.
    pub(crate) spare: u32,
    state: Mutex<State>,
}

struct State {
    seen: Vec<Sighting>,
    /// Standbys that have no query yet.
    unused: VecDeque<Arc<Server>>,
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
            addresses.iter().map(|address| Server::new(role, address, Arc::default())).collect()
        };
        Self {
            databases: servers(Role::Database, databases),
            standbys: servers(Role::Standby, standbys),
        }
    }

    /// The same servers with the same standings, whose bytes count from 0 again.
    pub fn afresh(&self) -> Self {
        let afresh = |servers: &[Arc<Server>]| {
            servers
                .iter()
                .map(|old| Server::new(old.role, &old.address, old.standing.clone()))
                .collect()
        };
        Self { databases: afresh(&self.databases), standbys: afresh(&self.standbys) }
    }

    /// How each has behaved.
    pub fn standings(&self) -> impl Iterator<Item = (&Address, &Standing)> {
        self.databases
            .iter()
            .chain(&self.standbys)
            .map(|server| (&server.address, &*server.standing))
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
    /// Reaches every database at once, or a standby in place of one that is down. Connections that are
    /// `open` from an earlier round are checked again and kept. Up to `spare` databases may be left out.
    pub(crate) async fn connect(
        servers: Servers,
        dialer: Dialer,
        spare: u32,
        open: &[Reached],
    ) -> Result<(Self, Vec<Reached>), Error> {
        let is_unused = |standby: &&Arc<Server>| {
            !open.iter().flatten().any(|link| Arc::ptr_eq(&link.server, standby))
        };
        let unused = servers.standbys.iter().filter(is_unused).cloned().collect();
        let fleet =
            Self { dialer, servers, spare, state: Mutex::new(State { seen: Vec::new(), unused }) };
        let probed = if open.is_empty() { &fleet.servers.standbys[..] } else { &[] };
        let probes = probed
            .iter()
            .map(|server| timeout(PROBE_TIME, fleet.reach(server, None, Duration::ZERO)));
        let (described, probes) = join(fleet.reach_databases(open), join_all(probes)).await;
        // The databases come first, so that a standby with another library is the odd one out.
        let admit = |(link, sighting): (Link, Sighting)| fleet.admit(sighting).map(|()| link);
        let results: Vec<Result<Link, Error>> =
            described.into_iter().map(|one| one.and_then(admit)).collect();
        for (server, probe) in probed.iter().zip(probes) {
            match probe.map(|probe| probe.and_then(admit)) {
                Ok(Err(error)) if is_same_server(&error) => return Err(error),
                Ok(Err(error)) => {
                    tracing::warn!(%error, "a standby is not ready");
                    fleet
                        .state()
                        .unused
                        .retain(|other| is_transient(&error) || !Arc::ptr_eq(other, server));
                }
                _ => {}
            }
        }
        let links = fleet.fill_gaps(results).await?;
        Ok((fleet, links))
    }

    async fn reach_databases(&self, open: &[Reached]) -> Vec<Result<(Link, Sighting), Error>> {
        let databases = &self.servers.databases;
        let was_up: Vec<bool> =
            databases.iter().map(|server| !server.standing.is_down.load(Relaxed)).collect();
        let patience = if self.spare == 0 { FIRST_PATIENCE } else { Duration::ZERO };
        let link = |index: usize| open.get(index).and_then(|link| link.clone().ok());
        let works = databases
            .iter()
            .enumerate()
            .map(|(index, server)| self.reach(server, link(index), patience));
        let is_awaited = |index: usize| was_up[index] || link(index).is_some();
        let results = gather(works, self.spare, 0, self.dialer.timeout(), is_awaited).await;
        let or_slow = |(result, server): (Option<_>, &Arc<Server>)| {
            result.unwrap_or_else(|| Err(server.fault(LinkError::Slow)))
        };
        results.into_iter().zip(databases).map(or_slow).collect()
    }

    /// Asks who is at the end of `open`, or else at `server`. That goes on if no one waits for it, so
    /// that a database which is back is waited for the next time.
    fn reach(
        &self,
        server: &Arc<Server>,
        open: Option<Link>,
        patience: Duration,
    ) -> impl Future<Output = Result<(Link, Sighting), Error>> + use<> {
        let server = server.clone();
        let dialer = self.dialer.clone();
        let task = tokio::spawn(async move {
            if let Some(link) = open {
                match describe(link).await {
                    Err(error) if is_cut(&error) => {}
                    result => return result,
                }
            }
            let attempt = || async { describe(server.dial(&dialer).await?).await };
            let mut describing = pin!(persist(patience, attempt));
            let in_time = timeout(grace(dialer.timeout()), &mut describing).await;
            server.standing.is_down.store(!matches!(in_time, Ok(Ok(_))), Relaxed);
            match in_time {
                Ok(described) => described,
                Err(_) => describing.await,
            }
        });
        async { finished(task.await).await }
    }

    /// Puts standbys in place of the databases that are down, and fails if too many are left out.
    async fn fill_gaps(&self, results: Vec<Result<Link, Error>>) -> Result<Vec<Reached>, Error> {
        // Where the spare ones can cover the gaps, a standby that is down is not worth a wait.
        let gaps = results.iter().filter(|result| result.is_err()).count();
        if (1..=self.spare as usize).contains(&gaps) {
            self.state().unused.retain(|standby| !standby.standing.is_down.load(Relaxed));
        }
        let mut links: Vec<Reached> = Vec::new();
        for mut result in results {
            let reached = loop {
                match result.map_err(|error| self.take_over(error)) {
                    Ok(link) => break Ok(link),
                    Err(Ok(standby)) => result = self.link(&standby).await,
                    Err(Err(error)) => break Err(error),
                }
            };
            let has_room = links.iter().filter(|link| link.is_err()).count() < self.spare as usize;
            match reached {
                Err(error) if is_same_server(&error) => return Err(error),
                Err(error) if !has_room => {
                    warn_of_gaps(&links);
                    return Err(error);
                }
                reached => links.push(reached.map_err(Arc::new)),
            }
        }
        Ok(links)
    }

    /// A new connection to `server`, which holds a library of the rest and is none of them.
    pub(crate) async fn link(&self, server: &Arc<Server>) -> Result<Link, Error> {
        let (link, sighting) = describe(server.dial(&self.dialer).await?).await?;
        self.admit(sighting).map(|()| link)
    }

    fn admit(&self, new: Sighting) -> Result<(), Error> {
        let mut state = self.state();
        let mut shared = new.libraries.clone();
        for old in &state.seen {
            let a = old.server.address.clone();
            let b = new.server.address.clone();
            let itself = Arc::ptr_eq(&old.server, &new.server);
            // Standbys may be at different stages of a rollout, and only the databases must agree.
            // Where some are spare, enough of them must, which `offer` checks.
            if old.server.role == Role::Database && self.spare == 0 {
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

    /// What `links` hold, and the most requests that all but the spare ones take in one query.
    pub(crate) fn offer(&self, reached: &[Reached]) -> Result<(Holdings, u32), Error> {
        let links: Vec<&Link> = reached.iter().flatten().collect();
        let state = self.state();
        let latest =
            |link: &&Link| state.seen.iter().rfind(|seen| Arc::ptr_eq(&seen.server, &link.server));
        let seen: Vec<&Sighting> = links.iter().filter_map(latest).collect();
        let [first, last] = [0, links.len() - 1].map(|index| links[index].server.address.clone());
        let needed = reached.len().saturating_sub(self.spare as usize);
        let holdings =
            Holdings::new(seen.iter().map(|seen| seen.libraries.clone()).collect(), needed);
        let mut limits = Vec::from_iter(seen.iter().map(|seen| seen.most_requests));
        limits.sort_unstable();
        let most_requests = limits[limits.len().saturating_sub(needed)];
        Ok((holdings.ok_or(ServerError::DifferentLibraries(first, last))?, most_requests))
    }

    /// Runs `work`, which shows no demand, again on a new connection after each of a few cuts.
    pub(crate) async fn resuming<T, F>(
        &self,
        link: &Link,
        work: impl Fn(Link) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let mut link = link.clone();
        for _ in 0..CUTS {
            match work(link.clone()).await {
                Err(error) if is_cut(&error) => tracing::warn!(%error, "trying again"),
                result => return result,
            }
            link = persist(self.dialer.timeout(), || self.link(&link.server)).await?;
        }
        work(link).await
    }

    /// The standby to use after `error` from a server that stays down. Each is handed out once.
    pub(crate) fn take_over(&self, error: Error) -> Result<Arc<Server>, Error> {
        let standby = is_transient(&error).then(|| self.state().unused.pop_front()).flatten();
        let Some(standby) = standby else { return Err(error) };
        tracing::warn!(%error, standby = %standby.address, "a standby takes over");
        Ok(standby)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}

/// Names the databases that are left out.
pub(super) fn warn_of_gaps(links: &[Reached]) {
    for error in links.iter().filter_map(|link| link.as_ref().err()) {
        tracing::warn!(%error, "this uses up a spare database");
    }
}

/// Asks who is at the other end of `link`.
async fn describe(mut link: Link) -> Result<(Link, Sighting), Error> {
    let description = link.call(link.database().describe(pb::DescribeRequest::default())).await?;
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

fn is_same_server(error: &Error) -> bool {
    matches!(error, Error::Server(ServerError::SameServer(..)))
}

/// Whether to go back to the same server. One that stalled has had its time.
pub(crate) fn is_cut(error: &Error) -> bool {
    is_transient(error) && !matches!(error.link(), Some(LinkError::Stalled(_)))
}

/// Whether the same request might work later. A failed check never is.
pub fn is_transient(error: &Error) -> bool {
    error.link().is_some_and(|cause| cause.is_transient())
}
