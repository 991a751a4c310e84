//! Reading a stream of chunks, and cutting it into parts.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;
use tonic::Streaming;

use crate::connection::{Connection, LinkError};
use crate::pb;
use crate::server::{Server, ServerFailure};

/// How long a server may send nothing but empty chunks.
const HEARTBEAT_TIME: Duration = Duration::from_secs(3600);

/// A stream of chunks.
pub struct Chunks {
    server: Arc<Server>,
    connection: Connection,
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

impl Chunks {
    pub(crate) fn new(
        server: Arc<Server>,
        connection: Connection,
        stream: Streaming<pb::Chunk>,
    ) -> Self {
        Self { server, connection, stream, idle_since: None }
    }

    /// The next chunk, which is empty for a heartbeat.
    pub async fn next(&mut self) -> Result<Option<Bytes>, ServerFailure> {
        let chunk = self.connection.wait(self.stream.message()).await;
        let Some(pb::Chunk { data }) = chunk.map_err(|error| self.server.failure(error))? else {
            return Ok(None);
        };
        if !data.is_empty() {
            self.idle_since = None;
        } else if self.idle_since.get_or_insert_with(Instant::now).elapsed() > HEARTBEAT_TIME {
            return Err(self.server.failure(LinkError::Protocol("endless empty chunks")));
        }
        Ok(Some(data))
    }

    /// The next chunk, which counts as payload.
    pub async fn payload(&mut self) -> Result<Option<Bytes>, ServerFailure> {
        Ok(self.next().await?.inspect(|data| self.server.count_payload(data)))
    }

    /// The whole stream, of at most `limit` bytes.
    pub async fn collect(mut self, limit: u64) -> Result<Vec<u8>, ServerFailure> {
        let mut bytes = Vec::new();
        while let Some(data) = self.next().await? {
            if (bytes.len() + data.len()) as u64 > limit {
                return Err(self.server.failure(LinkError::Protocol("too many bytes")));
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
