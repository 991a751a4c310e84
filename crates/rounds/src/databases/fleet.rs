//! The databases and standbys of one round, and the rule that no server gets two of its queries.
//!
//! An address serves at most one database's query. Every connection, first or later, is checked
//! against all that the other addresses have shown, before a query can go over it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join, join_all};
use mupir_core::LibraryId;
use mupir_wire::internal::{
    Description, Dialer, Link, LinkCause, LinkError, Patience, Role, Server, finished, lock,
};

use crate::databases::holdings::Holdings;
use crate::databases::quorum::{gather, grace};
use crate::databases::retry::persist;
use crate::databases::servers::Servers;
use crate::error::Error;

/// How long a standby may delay the start. A slower one is checked when it is needed.
const PROBE_TIME: Duration = Duration::from_secs(2);
/// How long a database may be down at the start. It is short, since the address may just be wrong.
const FIRST_PATIENCE: Duration = Duration::from_millis(500);

/// The link to one of the N databases or its standby, or why there is none.
pub(crate) type Reached = Result<Link, Error>;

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
    description: Description,
}

/// A connection whose server has described itself, and is not yet checked against the others.
struct Candidate {
    link: Link,
    description: Description,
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
        let mut unused = VecDeque::from(servers.standbys.clone());
        unused.retain(|standby| {
            !open.iter().flatten().any(|link| Arc::ptr_eq(&link.server, standby))
        });
        let fleet =
            Self { dialer, servers, spare, state: Mutex::new(State { seen: Vec::new(), unused }) };
        let probed = if open.is_empty() { &fleet.servers.standbys[..] } else { &[] };
        let probes = probed
            .iter()
            .map(|server| Patience::within(PROBE_TIME, fleet.reach(server, None, Duration::ZERO)));
        let (candidates, probes) = join(fleet.reach_databases(open), join_all(probes)).await;

        // The databases come first, so that a standby with another library is the odd one out.
        let mut results: Vec<Reached> = Vec::new();
        for candidate in candidates {
            results.push(candidate.and_then(|candidate| fleet.admit(candidate)));
        }
        for (standby, probe) in probed.iter().zip(probes) {
            if let Some(candidate) = probe {
                fleet.check_standby(standby, candidate)?;
            }
        }
        let links = fleet.fill_gaps(results).await?;
        Ok((fleet, links))
    }

    /// A new connection to `server`, which holds a library of the rest and is none of them.
    pub(crate) async fn link(&self, server: &Arc<Server>) -> Reached {
        self.admit(Candidate::dial(server, &self.dialer).await?)
    }

    /// What `reached` hold, and the most requests that all but the spare ones take in one query.
    pub(crate) fn offer(&self, reached: &[Reached]) -> Result<(Holdings, u32), Error> {
        let links: Vec<&Link> = reached.iter().flatten().collect();
        let mut lists = Vec::new();
        let mut limits: Vec<u32> = Vec::new();
        for link in &links {
            let state = self.state();
            let latest = state.seen.iter().rfind(|seen| Arc::ptr_eq(&seen.server, &link.server));
            if let Some(Sighting { description, .. }) = latest {
                lists.push(description.libraries.clone());
                limits.push(description.most_requests);
            }
        }
        let needed = reached.len().saturating_sub(self.spare as usize);
        let Some(holdings) = Holdings::new(lists, needed) else {
            let [first, last] =
                [0, links.len() - 1].map(|index| links[index].server.address.clone());
            return Err(Error::DifferentLibraries(first, last));
        };
        limits.sort_unstable();
        Ok((holdings, limits[limits.len().saturating_sub(needed)]))
    }

    /// Whether the server of `link` listed `library` when it last described itself.
    pub(crate) fn lists(&self, link: &Link, library: LibraryId) -> bool {
        let state = self.state();
        let latest = state.seen.iter().rfind(|seen| Arc::ptr_eq(&seen.server, &link.server));
        latest.is_some_and(|seen| seen.description.libraries.iter().any(|one| one.id == library))
    }

    /// The signature that the server of `link` gave for `library` when it last described itself.
    pub(crate) fn signature(&self, link: &Link, library: LibraryId) -> Option<Bytes> {
        let state = self.state();
        let latest = state.seen.iter().rfind(|seen| Arc::ptr_eq(&seen.server, &link.server))?;
        let (_, signature) = latest.description.signatures.iter().find(|(id, _)| *id == library)?;
        Some(signature.clone())
    }

    /// The standby to use after `error` from a server that stays down, if there is one. Each is handed
    /// out once.
    pub(crate) fn standby_after(&self, error: &Error) -> Option<Arc<Server>> {
        if !error.is_transient() {
            return None;
        }
        let standby = self.state().unused.pop_front()?;
        self.servers.count_fault(error);
        tracing::warn!(%error, standby = %standby.address, "a standby takes over");
        Some(standby)
    }

    async fn reach_databases(&self, open: &[Reached]) -> Vec<Result<Candidate, Error>> {
        let databases = &self.servers.databases;
        let patience = if self.spare == 0 { FIRST_PATIENCE } else { Duration::ZERO };
        let mut is_awaited: Vec<bool> = Vec::new();
        let mut works = Vec::new();
        for (index, server) in databases.iter().enumerate() {
            let link = open.get(index).and_then(|link| link.clone().ok());
            is_awaited.push(link.is_some() || !self.servers.standing(server).is_down());
            works.push(self.reach(server, link, patience));
        }
        let timeout = self.dialer.timeout();
        let results =
            gather(works.into_iter(), self.spare, 0, timeout, |index| is_awaited[index]).await;
        let mut candidates = Vec::new();
        for (result, server) in results.into_iter().zip(databases) {
            candidates.push(result.unwrap_or_else(|| Err(server.failure(LinkError::Slow).into())));
        }
        candidates
    }

    /// Asks who is at the end of `open`, or else at `server`. That goes on if no one waits for it, so
    /// that a database which is back is waited for the next time.
    fn reach(
        &self,
        server: &Arc<Server>,
        open: Option<Link>,
        patience: Duration,
    ) -> impl Future<Output = Result<Candidate, Error>> + use<> {
        let standing = self.servers.standing(server).clone();
        let server = server.clone();
        let dialer = self.dialer.clone();
        let task = tokio::spawn(async move {
            if let Some(link) = open {
                match Candidate::describe(link).await {
                    // After a change of network, a new connection works where the old one is silent.
                    Err(error) if error.is_cut() || error.is_stall() => {}
                    result => return result,
                }
            }
            let mut describing = pin!(persist(patience, || Candidate::dial(&server, &dialer)));
            let in_time = Patience::within(grace(dialer.timeout()), &mut describing).await;
            standing.set_down(!matches!(in_time, Some(Ok(_))));
            match in_time {
                Some(described) => described,
                None => describing.await,
            }
        });
        async { finished(task.await).await }
    }

    /// Gives up a `standby` that can never be used, and fails if it is one of the other servers.
    fn check_standby(
        &self,
        standby: &Arc<Server>,
        candidate: Result<Candidate, Error>,
    ) -> Result<(), Error> {
        let Err(error) = candidate.and_then(|candidate| self.admit(candidate)) else {
            return Ok(());
        };
        if let Error::SameServer(..) = error {
            return Err(error);
        }
        tracing::warn!(%error, "a standby is not ready");
        if !error.is_transient() {
            self.state().unused.retain(|other| !Arc::ptr_eq(other, standby));
        }
        Ok(())
    }

    /// Puts standbys in place of the databases that are down, and fails if too many are left out.
    async fn fill_gaps(&self, results: Vec<Reached>) -> Result<Vec<Reached>, Error> {
        // Where the spare ones can cover the gaps, a standby that is down is not worth a wait.
        let gaps = results.iter().filter(|result| result.is_err()).count();
        if (1..=self.spare as usize).contains(&gaps) {
            self.state().unused.retain(|standby| !self.servers.standing(standby).is_down());
        }
        let mut links: Vec<Reached> = Vec::new();
        let mut results = results.into_iter();
        while let Some(mut reached) = results.next() {
            while let Err(error) = &reached
                && let Some(standby) = self.standby_after(error)
            {
                reached = self.link(&standby).await;
            }
            let has_room = links.iter().filter(|link| link.is_err()).count() < self.spare as usize;
            match reached {
                Err(error @ Error::SameServer(..)) => return Err(error),
                Err(error) if !has_room => {
                    warn_of_gaps(&links);
                    for other in links.into_iter().chain(results).filter_map(Result::err) {
                        self.servers.count_fault(&other);
                    }
                    self.servers.count_fault(&error);
                    return Err(error);
                }
                reached => links.push(reached),
            }
        }
        Ok(links)
    }

    fn admit(&self, Candidate { link, description }: Candidate) -> Reached {
        let mut peer = link.connection.peer;
        // An IPv4 address can be spelled as an IPv6 one.
        peer.set_ip(peer.ip().to_canonical());
        let mut state = self.state();
        let mut shared = description.libraries.clone();
        for old in &state.seen {
            let theirs = old.server.address.clone();
            let ours = link.server.address.clone();
            let is_itself = Arc::ptr_eq(&old.server, &link.server);
            // Standbys may be at different stages of a rollout, and only the databases must agree.
            // Where some are spare, enough of them must, which `offer` checks.
            if old.server.role == Role::Database && self.spare == 0 {
                shared.retain(|library| old.description.libraries.contains(library));
            }
            let is_same = old.description.server_id == description.server_id || old.peer == peer;
            if is_same && !is_itself {
                return Err(Error::SameServer(theirs, ours));
            } else if shared.is_empty() && is_itself {
                return Err(Error::LibraryChanged(ours));
            } else if shared.is_empty() {
                return Err(Error::DifferentLibraries(theirs, ours));
            }
        }
        state.seen.push(Sighting { server: link.server.clone(), peer, description });
        Ok(link)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}

impl Candidate {
    async fn dial(server: &Arc<Server>, dialer: &Dialer) -> Result<Self, Error> {
        Self::describe(Link::open(server, dialer).await?).await
    }

    async fn describe(mut link: Link) -> Result<Self, Error> {
        Ok(Self { description: link.describe().await?, link })
    }
}

/// Names the databases that are left out.
pub(super) fn warn_of_gaps(links: &[Reached]) {
    for error in links.iter().filter_map(|link| link.as_ref().err()) {
        tracing::warn!(%error, "this uses up a spare database");
    }
}
