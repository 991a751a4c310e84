//! One connection to a database or a coordinator, and the calls that both serve.

use std::sync::Arc;

use bytes::Bytes;
use mupir_core::internal::{Bitmap, ClassId, Page, Root};
use mupir_core::{LibraryId, Manifest, limits};
use tonic::{Response, Status, Streaming};

use crate::allowance::Allowance;
use crate::capabilities::{Capabilities, Need, REVISION};
use crate::chunks::{ChunkBuffer, Chunks};
use crate::connection::{Channel, Connection, LinkError};
use crate::description::Description;
use crate::dial::Dialer;
use crate::pb;
use crate::pb::coordinator_client::CoordinatorClient;
use crate::pb::database_client::DatabaseClient;
use crate::server::{Role, Server, ServerFailure};
use crate::stream::{CHUNK_BYTES, blocking};

/// Room for the recipes of the largest product design.
const EVENT_BYTES: usize = 256 << 20;

/// One request names at most so many messages.
const LISTED_MESSAGES: usize = 1 << 14;

/// An open connection to a server.
#[derive(Clone)]
pub struct Link {
    /// Its other end.
    pub server: Arc<Server>,
    /// The connection itself.
    pub connection: Connection,
    /// What the server has said that it can do.
    pub capabilities: Capabilities,
    /// Which try at a manifest or at packets it is for.
    pub attempt: Attempt,
}

/// One of the tries at a manifest or at packets, where several databases could send them.
#[derive(Clone, Copy, Default)]
pub struct Attempt {
    /// How many databases are to be passed over, since they failed.
    pub failed_tries: u32,
    /// Whether a slow one is soon given up.
    pub is_trial: bool,
}

impl Link {
    /// Connects to `server`, and counts the bytes there.
    pub async fn open(server: &Arc<Server>, dialer: &Dialer) -> Result<Self, ServerFailure> {
        let connection = dialer.dial(&server.address, &server.wire).await;
        Ok(Self {
            server: server.clone(),
            connection: connection.map_err(|error| server.failure(error))?,
            capabilities: Capabilities::default(),
            attempt: Attempt::default(),
        })
    }

    /// For the calls that only a coordinator has.
    pub fn coordinator(&self) -> CoordinatorClient<Channel> {
        CoordinatorClient::new(self.connection.channel.clone())
            .max_decoding_message_size(EVENT_BYTES)
    }

    /// Waits for the reply to `call`, or for the start of its stream.
    pub async fn call<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, ServerFailure> {
        self.call_on(&self.connection, call).await
    }

    /// The same, for a call for which a coordinator turns to its databases. It gets the time to wait out
    /// a silent one, and then to use a standby or to say which it was.
    pub async fn relayed<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, ServerFailure> {
        self.call_on(&self.connection.with_extra_timeouts(1), call).await
    }

    /// Asks a database or a shard who it is and what it holds, and keeps what it can do.
    pub async fn describe(&mut self) -> Result<Description, ServerFailure> {
        let request =
            pb::DescribeRequest { from_front: self.server.role == Role::Shard, revision: REVISION };
        let sent = self.call(self.database().describe(request)).await?;
        self.capabilities = Capabilities::new(sent.revision, &sent.version);
        Description::read(sent).ok_or_else(|| self.broke("a malformed library id"))
    }

    /// The answers to the queries of `request`.
    pub async fn answer(&self, request: pb::AnswerRequest) -> Result<Chunks, ServerFailure> {
        let queries = request.query.iter().chain(&request.next);
        let bytes = queries.map(|query| query.selectors.len() + query.keys.len()).sum();
        let connection = self.connection.sending(bytes);
        Ok(self.chunks(self.call_on(&connection, self.database().answer(request)).await?, None))
    }

    /// The bytes of the manifest of `library`, unchecked.
    pub async fn manifest_chunks(&self, library: LibraryId) -> Result<Chunks, ServerFailure> {
        let request = pb::ManifestRequest {
            library_id: library.0.to_vec().into(),
            failed_tries: self.attempt.failed_tries,
        };
        let stream = if self.server.role == Role::Coordinator {
            self.relayed(self.coordinator().get_manifest(request)).await?
        } else {
            self.call(self.database().get_manifest(request)).await?
        };
        Ok(self.chunks(stream, Some(self.allowance())))
    }

    /// The whole manifest of `library`, checked against its id.
    pub async fn manifest(&self, library: LibraryId) -> Result<Manifest, ServerFailure> {
        let bytes = self.manifest_chunks(library).await?.collect(limits::MANIFEST_BYTES).await?;
        let (hash, bytes) = blocking(move || (blake3::hash(&bytes), bytes)).await;
        if hash != library.0 {
            return Err(self.broke("a manifest that does not match the library's id"));
        }
        Manifest::open_with_id(bytes.into(), library)
            .map_err(|error| self.server.failure(LinkError::Manifest(error)))
    }

    /// The packets that a user caches, or their hash.
    pub async fn prefetch(&self, request: pb::PrefetchRequest) -> Result<Chunks, ServerFailure> {
        let request = pb::PrefetchRequest { failed_tries: self.attempt.failed_tries, ..request };
        let allowance = match request.hash_only {
            true => Allowance::usual(self.connection.timeout),
            false => self.allowance(),
        };
        let stream = if self.server.role == Role::Coordinator {
            self.relayed(self.coordinator().prefetch(request)).await?
        } else {
            self.call(self.database().prefetch(request)).await?
        };
        Ok(self.chunks(stream, Some(allowance)))
    }

    /// The hash of the packets that `request` is for.
    pub async fn hash(&self, request: pb::PrefetchRequest) -> Result<Vec<u8>, ServerFailure> {
        let chunks = self.prefetch(pb::PrefetchRequest { hash_only: true, ..request }).await?;
        chunks.collect(blake3::OUT_LEN as u64).await
    }

    /// Every byte of `messages` past `skip`, which is what a user would prefetch who cached everything.
    pub async fn whole_messages(
        &self,
        class: ClassId,
        message_bytes: u64,
        messages: &Bitmap,
        skip: u64,
    ) -> Result<Chunks, ServerFailure> {
        let request = for_whole_messages(class, message_bytes);
        self.prefetch(pb::PrefetchRequest { messages: messages.selection(), skip, ..request }).await
    }

    /// The same for a few `messages` in order, of the library of `root`. An indexed one may have too many for a
    /// bit each.
    pub async fn listed_messages(
        &self,
        root: &Root,
        class: u32,
        messages: &[u32],
    ) -> Result<Chunks, ServerFailure> {
        let size = root.size(class);
        let mut request =
            for_whole_messages(ClassId { library: root.id(), index: class }, size.message_bytes);
        match Bitmap::of_list(messages, size.messages) {
            Some(bitmap)
                if !root.is_indexed()
                    || messages.len() > bitmap.bytes().len() / size_of::<u32>() =>
            {
                request.messages = bitmap.selection();
            }
            _ => request.listed = messages.to_vec(),
        }
        self.prefetch(request).await
    }

    /// Hands each of `pages` to `put` once it has matched its hash. They come by their messages, and are of the one
    /// class of `root`. Like a manifest, they do not count as payload.
    pub async fn pages<E: From<ServerFailure>>(
        &self,
        root: &Root,
        pages: &[Page],
        mut put: impl FnMut(Page, Bytes) -> Result<(), E>,
    ) -> Result<(), E> {
        for some in pages.chunks(LISTED_MESSAGES) {
            let messages: Vec<u32> = some.iter().map(|page| page.message).collect();
            let mut chunks = self.listed_messages(root, 0, &messages).await?;
            let mut buffer = ChunkBuffer::default();
            for &page in some {
                let bytes = loop {
                    if let Some(bytes) = buffer.take(root.message_bytes() as usize) {
                        break bytes;
                    }
                    buffer.pending =
                        chunks.next().await?.ok_or_else(|| self.broke("too few packets"))?;
                };
                if !page.matches(&bytes) {
                    return Err(self.broke("a message that does not match its hash").into());
                }
                // A slice would keep all of its chunk in memory.
                put(page, Bytes::copy_from_slice(&bytes))?;
            }
        }
        Ok(())
    }

    /// Names the server as too old, unless it meets `need`.
    pub fn require(&self, need: Need) -> Result<(), ServerFailure> {
        self.capabilities.require(need).map_err(|error| self.server.failure(error))
    }

    /// The failure of a server that has broken the protocol, and `how`.
    pub fn broke(&self, how: &'static str) -> ServerFailure {
        self.server.failure(LinkError::Protocol(how))
    }

    fn database(&self) -> DatabaseClient<Channel> {
        DatabaseClient::new(self.connection.channel.clone())
    }

    fn allowance(&self) -> Allowance {
        match self.attempt.is_trial {
            true => Allowance::on_trial(self.connection.timeout),
            false => Allowance::usual(self.connection.timeout),
        }
    }

    fn chunks(&self, stream: Streaming<pb::Chunk>, allowance: Option<Allowance>) -> Chunks {
        Chunks::new(self.server.clone(), self.connection.clone(), stream, allowance)
    }

    async fn call_on<T>(
        &self,
        connection: &Connection,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, ServerFailure> {
        let response = connection.wait(call).await;
        response.map(Response::into_inner).map_err(|error| self.server.failure(error))
    }
}

/// The request for all messages of `class`, whole.
fn for_whole_messages(class: ClassId, message_bytes: u64) -> pb::PrefetchRequest {
    let layout = Some(pb::Layout { group: 1, copies: 1, slots: 1, ..Default::default() });
    let packet_bytes = CHUNK_BYTES as u32;
    pb::PrefetchRequest {
        library_id: class.library.0.to_vec().into(),
        class: class.index,
        segment: Some(pb::Segment { layout, offset: 0, length: message_bytes, packet_bytes }),
        ..Default::default()
    }
}
