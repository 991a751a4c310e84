//! One connection to a database or a coordinator, and the byte streams that it carries.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::time::Instant;

use bytes::Bytes;
use mupir_core::internal::{Bitmap, ClassId};
use mupir_core::{LibraryId, Manifest, limits};
use mupir_wire::internal::{
    CHUNK_BYTES, Capabilities, Channel, Connection, Counters, Dialer, Feature, LinkError, blocking,
    lock,
};
use mupir_wire::pb::coordinator_client::CoordinatorClient;
use mupir_wire::pb::database_client::DatabaseClient;
use mupir_wire::{Address, pb};
use tonic::{Response, Status, Streaming};

use crate::databases::standing::Standing;
use crate::error::{Error, RequestError, ServerError};
use crate::options::Options;
use crate::report::Traffic;

/// How long a server may send nothing but empty chunks.
const HEARTBEAT_TIME: Duration = Duration::from_secs(3600);
/// Room for the recipes of the largest product design.
const EVENT_BYTES: usize = 256 << 20;

/// An address, and all the bytes exchanged with it over any number of connections.
pub(crate) struct Server {
    pub(crate) role: Role,
    pub(crate) address: Address,
    pub(crate) standing: Arc<Standing>,
    wire: Arc<Counters>,
    payload: AtomicU64,
    /// The three counts, as they were last reported.
    reported: Mutex<[u64; 3]>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Database,
    Standby,
    Coordinator,
}

/// An open connection to a server.
#[derive(Clone)]
pub struct Link {
    pub(crate) server: Arc<Server>,
    pub(crate) connection: Connection,
    /// What the server has said that it can do.
    pub(crate) capabilities: Capabilities,
    /// How many databases a coordinator is to pass over for a manifest or packets, since they failed.
    pub(crate) failed_tries: u32,
}

/// A stream of chunks.
pub struct Chunks {
    link: Link,
    stream: Streaming<pb::Chunk>,
    /// When the present run of empty chunks began.
    idle_since: Option<Instant>,
}

/// Cuts a stream's chunks into parts of given sizes.
#[derive(Default)]
pub struct ChunkBuffer {
    /// Received and not yet taken. The next chunk goes here once [`Self::take`] has emptied it.
    pub pending: Bytes,
    piece: Vec<u8>,
}

/// Reads the TLS files that `options` names.
pub fn dialer(options: &Options) -> Result<Dialer, Error> {
    let Options { ca, identity, insecure, timeout, .. } = options;
    Dialer::new(ca.clone(), identity.clone(), *insecure, *timeout)
        .map_err(|error| RequestError::Tls(error.into()).into())
}

impl Server {
    pub(crate) fn new(role: Role, address: &Address, standing: Arc<Standing>) -> Arc<Self> {
        Arc::new(Self {
            role,
            address: address.clone(),
            standing,
            wire: Arc::default(),
            payload: 0.into(),
            reported: Mutex::default(),
        })
    }

    pub(crate) async fn dial(self: &Arc<Self>, dialer: &Dialer) -> Result<Link, Error> {
        let connection = dialer.dial(&self.address, &self.wire).await;
        let connection = connection.map_err(|error| self.fault(error))?;
        Ok(Link {
            server: self.clone(),
            connection,
            capabilities: Capabilities::default(),
            failed_tries: 0,
        })
    }

    pub(crate) fn count_payload(&self, bytes: &[u8]) {
        self.payload.fetch_add(bytes.len() as u64, Relaxed);
    }

    /// All the bytes so far.
    pub(crate) fn traffic(&self) -> Traffic {
        self.describe(self.counts())
    }

    /// The bytes since this was last called.
    pub(crate) fn new_traffic(&self) -> Traffic {
        let mut reported = lock(&self.reported);
        let now = self.counts();
        let before = std::mem::replace(&mut *reported, now);
        self.describe(std::array::from_fn(|index| now[index] - before[index]))
    }

    fn counts(&self) -> [u64; 3] {
        [self.payload.load(Relaxed), self.wire.received(), self.wire.sent()]
    }

    fn describe(&self, [payload_bytes, wire_bytes_down, wire_bytes_up]: [u64; 3]) -> Traffic {
        Traffic { address: self.address.to_string(), payload_bytes, wire_bytes_down, wire_bytes_up }
    }

    pub(crate) fn fault(&self, cause: LinkError) -> Error {
        let role = match self.role {
            Role::Database => "database",
            Role::Standby => "standby",
            Role::Coordinator => "coordinator",
        };
        ServerError::Link { role, address: self.address.clone(), cause: cause.into() }.into()
    }
}

impl Link {
    pub(crate) fn database(&self) -> DatabaseClient<Channel> {
        DatabaseClient::new(self.connection.channel.clone())
    }

    pub(crate) fn coordinator(&self) -> CoordinatorClient<Channel> {
        CoordinatorClient::new(self.connection.channel.clone())
            .max_decoding_message_size(EVENT_BYTES)
    }

    pub(crate) async fn call<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Error> {
        let response = self.connection.wait(call).await;
        response.map(Response::into_inner).map_err(|error| self.server.fault(error))
    }

    /// A call for which a coordinator turns to its databases. It gets the time to wait out a silent
    /// one, and then to use a standby or to say which it was.
    pub(crate) async fn relayed<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Error> {
        Self { connection: self.connection.with_extra_timeouts(1), ..self.clone() }.call(call).await
    }

    pub(crate) fn chunks(&self, stream: Streaming<pb::Chunk>) -> Chunks {
        Chunks { link: self.clone(), stream, idle_since: None }
    }

    /// The bytes of the manifest of `library`, unchecked.
    pub async fn manifest_chunks(&self, library: LibraryId) -> Result<Chunks, Error> {
        let request = pb::ManifestRequest {
            library_id: library.0.to_vec().into(),
            failed_tries: self.failed_tries,
        };
        Ok(self.chunks(match self.server.role {
            Role::Coordinator => self.relayed(self.coordinator().get_manifest(request)).await?,
            _ => self.call(self.database().get_manifest(request)).await?,
        }))
    }

    /// The whole manifest of `library`, checked against its id.
    pub(crate) async fn manifest(&self, library: LibraryId) -> Result<Manifest, Error> {
        let bytes = self.manifest_chunks(library).await?.collect(limits::MANIFEST_BYTES).await?;
        let (hash, bytes) = blocking(move || (blake3::hash(&bytes), bytes)).await;
        if hash != library.0 {
            return Err(self.broke("a manifest that does not match the library's id"));
        }
        Ok(Manifest::open_with_id(bytes.into(), library).map_err(ServerError::Manifest)?)
    }

    /// The packets that a user caches, or their hash.
    pub async fn prefetch(&self, request: pb::PrefetchRequest) -> Result<Chunks, Error> {
        let request = pb::PrefetchRequest { failed_tries: self.failed_tries, ..request };
        Ok(self.chunks(match self.server.role {
            Role::Coordinator => self.relayed(self.coordinator().prefetch(request)).await?,
            _ => self.call(self.database().prefetch(request)).await?,
        }))
    }

    /// The hash of the packets that `request` is for.
    pub(crate) async fn hash(&self, request: pb::PrefetchRequest) -> Result<Vec<u8>, Error> {
        self.prefetch(pb::PrefetchRequest { hash_only: true, ..request })
            .await?
            .collect(blake3::OUT_LEN as u64)
            .await
    }

    /// Every byte of `messages`, which is what a user would prefetch who cached everything.
    pub async fn whole_messages(
        &self,
        class: ClassId,
        message_bytes: u64,
        messages: &Bitmap,
    ) -> Result<Chunks, Error> {
        let layout = Some(pb::Layout { group: 1, copies: 1, slots: 1, ..Default::default() });
        let packet_bytes = CHUNK_BYTES as u32;
        self.prefetch(pb::PrefetchRequest {
            library_id: class.library.0.to_vec().into(),
            class: class.index,
            segment: Some(pb::Segment { layout, offset: 0, length: message_bytes, packet_bytes }),
            messages: messages.selection(),
            ..Default::default()
        })
        .await
    }

    /// Whether the server has `feature`.
    pub fn has(&self, feature: Feature) -> bool {
        self.capabilities.has(feature)
    }

    /// Names the server as too old for `purpose`, unless it has `feature`.
    pub fn require(&self, feature: Feature, purpose: &'static str) -> Result<(), Error> {
        self.capabilities.require(feature, purpose).map_err(|error| self.server.fault(error))
    }

    pub(crate) fn library_id(&self, bytes: &[u8]) -> Result<LibraryId, Error> {
        bytes.try_into().map(LibraryId).map_err(|_| self.broke("a malformed library id"))
    }

    pub(crate) fn broke(&self, how: &'static str) -> Error {
        self.server.fault(LinkError::Protocol(how))
    }
}

impl Chunks {
    /// The next chunk, which is empty for a heartbeat.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        let chunk = self.link.connection.wait(self.stream.message()).await;
        let Some(pb::Chunk { data }) = chunk.map_err(|error| self.link.server.fault(error))? else {
            return Ok(None);
        };
        self.idle_since = data.is_empty().then(|| self.idle_since.unwrap_or_else(Instant::now));
        if self.idle_since.is_some_and(|since| since.elapsed() > HEARTBEAT_TIME) {
            return Err(self.link.broke("endless empty chunks"));
        }
        Ok(Some(data))
    }

    /// The next chunk, which counts as payload.
    pub async fn payload(&mut self) -> Result<Option<Bytes>, Error> {
        Ok(self.next().await?.inspect(|data| self.link.server.count_payload(data)))
    }

    /// The whole stream, of at most `limit` bytes.
    pub(crate) async fn collect(mut self, limit: u64) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        while let Some(data) = self.next().await? {
            if (bytes.len() + data.len()) as u64 > limit {
                return Err(self.link.broke("too many bytes"));
            }
            bytes.extend_from_slice(&data);
        }
        Ok(bytes)
    }
}

impl ChunkBuffer {
    /// The next `size` bytes, or `None` until enough chunks have come.
    pub fn take(&mut self, size: usize) -> Option<Bytes> {
        if self.piece.is_empty() && self.pending.len() >= size {
            return Some(self.pending.split_to(size));
        }
        let missing = size - self.piece.len();
        self.piece.reserve_exact(missing);
        self.piece.extend_from_slice(&self.pending.split_to(missing.min(self.pending.len())));
        (self.piece.len() == size).then(|| std::mem::take(&mut self.piece).into())
    }
}
