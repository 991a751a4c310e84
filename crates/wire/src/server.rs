//! A server as its clients know it: an address, and all the bytes exchanged with it.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crate::address::Address;
use crate::connection::{LinkCause, LinkError};
use crate::lock::lock;
use crate::pb;
use crate::socket::Counters;

/// One server, over any number of connections.
pub struct Server {
    /// What it is to us.
    pub role: Role,
    /// Where it is.
    pub address: Address,
    pub(crate) wire: Arc<Counters>,
    payload: AtomicU64,
    /// The counts as they were last reported.
    reported: Mutex<ByteCounts>,
}

/// What a server is to its client.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Role {
    Database,
    Standby,
    Coordinator,
    Shard,
}

/// The bytes exchanged with one server.
#[derive(Clone)]
pub struct ByteCounts {
    /// Where the server is.
    pub address: String,
    /// Packets that were received.
    pub payload: u64,
    /// All that was read from its sockets, below TLS.
    pub down: u64,
    /// All that was written to them.
    pub up: u64,
}

/// What went wrong with which server.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{role} {address}: {cause}")]
#[allow(missing_docs)]
pub struct ServerFailure {
    pub role: Role,
    pub address: Address,
    pub cause: LinkError,
}

impl Server {
    /// No bytes have been exchanged with it yet.
    pub fn new(role: Role, address: &Address) -> Arc<Self> {
        let none = ByteCounts { address: address.to_string(), payload: 0, down: 0, up: 0 };
        Arc::new(Self {
            role,
            address: address.clone(),
            wire: Arc::default(),
            payload: 0.into(),
            reported: none.into(),
        })
    }

    /// Counts `bytes` of packets that it has sent.
    pub fn count_payload(&self, bytes: &[u8]) {
        self.payload.fetch_add(bytes.len() as u64, Relaxed);
    }

    /// All the bytes so far.
    pub fn traffic(&self) -> ByteCounts {
        ByteCounts {
            address: self.address.to_string(),
            payload: self.payload.load(Relaxed),
            down: self.wire.received(),
            up: self.wire.sent(),
        }
    }

    /// The bytes since this was last called.
    pub fn new_traffic(&self) -> ByteCounts {
        let mut reported = lock(&self.reported);
        let now = self.traffic();
        let before = std::mem::replace(&mut *reported, now.clone());
        ByteCounts {
            address: now.address,
            payload: now.payload - before.payload,
            down: now.down - before.down,
            up: now.up - before.up,
        }
    }

    /// Blames it for `cause`.
    pub fn failure(&self, cause: LinkError) -> ServerFailure {
        ServerFailure { role: self.role, address: self.address.clone(), cause }
    }
}

impl Role {
    /// As messages have it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Database => "database",
            Self::Standby => "standby",
            Self::Coordinator => "coordinator",
            Self::Shard => "shard",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl From<ByteCounts> for pb::Traffic {
    fn from(ByteCounts { address, payload, down, up }: ByteCounts) -> Self {
        Self { address, payload_bytes: payload, wire_bytes_down: down, wire_bytes_up: up }
    }
}

impl LinkCause for ServerFailure {
    fn link(&self) -> Option<&LinkError> {
        Some(&self.cause)
    }
}
