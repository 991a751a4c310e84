//! The addresses of a site's databases and standbys, and what is remembered of each.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use mupir_wire::Address;
use mupir_wire::internal::{ByteCounts, Role, Server};

use crate::databases::standing::Standing;
use crate::error::Error;

/// A site's databases and standbys, with the bytes exchanged with each.
#[derive(Clone)]
pub struct Servers {
    pub(super) databases: Vec<Arc<Server>>,
    pub(super) standbys: Vec<Arc<Server>>,
    /// For each of both, in order.
    standings: Vec<Arc<Standing>>,
}

impl Servers {
    /// No bytes have been exchanged with these yet.
    pub fn new(databases: &[Address], standbys: &[Address]) -> Self {
        Self {
            databases: databases
                .iter()
                .map(|address| Server::new(Role::Database, address))
                .collect(),
            standbys: standbys.iter().map(|address| Server::new(Role::Standby, address)).collect(),
            standings: databases.iter().chain(standbys).map(|_| Arc::default()).collect(),
        }
    }

    /// The same servers with the same standings, whose bytes count from 0 again.
    pub fn afresh(&self) -> Self {
        let mut fresh = self.clone();
        for server in fresh.databases.iter_mut().chain(&mut fresh.standbys) {
            *server = Server::new(server.role, &server.address);
        }
        fresh
    }

    /// How each has behaved.
    pub fn standings(&self) -> impl Iterator<Item = (&Address, &Standing)> {
        self.all().zip(&self.standings).map(|(server, standing)| (&server.address, &**standing))
    }

    /// What `read` gives for each database in order, and then for each standby that has answered.
    pub fn traffic(&self, read: fn(&Server) -> ByteCounts) -> Vec<ByteCounts> {
        let standbys = self.standbys.iter().map(|server| read(server));
        let databases = self.databases.iter().map(|server| read(server));
        databases.chain(standbys.filter(|counts| counts.down > 0)).collect()
    }

    /// How many databases there are, without the standbys.
    pub fn count(&self) -> u32 {
        self.databases.len() as u32
    }

    /// How one of them has behaved.
    pub(crate) fn standing(&self, server: &Arc<Server>) -> &Arc<Standing> {
        let place = self.all().position(|other| Arc::ptr_eq(other, server));
        &self.standings[place.expect("every link is to one of the servers")]
    }

    /// Counts `error` against the server that it names, if any. A round that does without one counts that itself.
    pub(crate) fn count_fault(&self, error: &Error) {
        let Error::Server(failure) = error else { return };
        for (_, standing) in self.standings().filter(|(address, _)| **address == failure.address) {
            let count = if error.is_failed_check() { &standing.lies } else { &standing.silences };
            count.fetch_add(1, Relaxed);
        }
    }

    /// All the bytes that have come from them.
    pub(crate) fn received(&self) -> u64 {
        self.all().map(|server| server.traffic().down).sum()
    }

    fn all(&self) -> impl Iterator<Item = &Arc<Server>> {
        self.databases.iter().chain(&self.standbys)
    }
}
