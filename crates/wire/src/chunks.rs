//! Reading a stream of chunks, and cutting it into parts.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, timeout};
use tonic::Streaming;

use crate::allowance::{Allowance, HEARTBEAT_TIME};
use crate::connection::{Connection, LinkError};
use crate::patience::{Patience, STEPS};
use crate::pb;
use crate::server::{Server, ServerFailure};
use crate::stream::CHUNK_BYTES;

/// A stream of chunks.
pub struct Chunks {
    server: Arc<Server>,
    connection: Connection,
    stream: Streaming<pb::Chunk>,
    /// For the present run of empty chunks.
    idle: Option<Patience>,
    /// Answers have none, since a round has its own rules for a slow database.
    allowance: Option<Allowance>,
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
        allowance: Option<Allowance>,
    ) -> Self {
        Self { server, connection, stream, idle: None, allowance }
    }

    /// The next chunk, which is empty for a heartbeat.
    pub async fn next(&mut self) -> Result<Option<Bytes>, ServerFailure> {
        let chunk = self.receive().await;
        let Some(pb::Chunk { data }) = chunk.map_err(|error| self.server.failure(error))? else {
            return Ok(None);
        };
        if !data.is_empty() {
            self.idle = None;
        } else if self.idle.get_or_insert_with(|| Patience::new(HEARTBEAT_TIME)).is_spent() {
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

    /// Waits for a chunk, within the allowance.
    async fn receive(&mut self) -> Result<Option<pb::Chunk>, LinkError> {
        let Self { connection, stream, allowance, .. } = self;
        let mut message = pin!(connection.wait(stream.message()));
        let Some(allowance) = allowance else { return message.await };
        let step = connection.timeout / STEPS;
        let received_before = connection.progress.received();
        let mut waited = Duration::ZERO;
        loop {
            let started = Instant::now();
            let result = timeout(step, &mut message).await;
            // Any more was a pause of this process.
            waited += started.elapsed().min(step);
            let Ok(chunk) = result else {
                let arriving = connection.progress.received() - received_before;
                allowance.check(arriving.min(CHUNK_BYTES as u64), waited)?;
                continue;
            };
            let Some(chunk) = chunk? else { return Ok(None) };
            allowance.count(chunk.data.len(), waited);
            return allowance.check(0, Duration::ZERO).map(|()| Some(chunk));
        }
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
