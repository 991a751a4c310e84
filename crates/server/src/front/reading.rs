//! Reading one shard's stream, through restarts and from any of its replicas.

use std::time::Duration;

use bytes::{Buf, Bytes};
use mupir_core::internal::{Query, Shard};
use mupir_wire::internal::{Chunks, LinkError, Patience};
use mupir_wire::{Address, pb};
use tokio::time::sleep;
use tonic::{Code, Status};

use crate::front::shards::Shards;

const PAUSE: Duration = Duration::from_millis(100);

/// What every shard is asked.
#[derive(Clone, Copy)]
pub(super) enum Ask<'a> {
    /// The request has no query of its own.
    Answer(&'a pb::AnswerRequest, &'a Query),
    Prefetch(&'a pb::PrefetchRequest),
}

/// One shard's stream. Each has a connection of its own, so a client that stalls holds back no other.
pub(super) struct Reading<'a> {
    shards: &'a Shards,
    shard: Shard,
    ask: Ask<'a>,
    open: Option<Chunks>,
    /// How much of the stream has come, and how much of that a resumed call sends again.
    position: u64,
    repeated: u64,
    /// Which replica to try next.
    turn: usize,
    /// What has come and is not yet taken.
    pub(super) pending: Bytes,
}

impl<'a> Reading<'a> {
    /// Nothing is sent yet. The stream is read from `position`, and `turn` spreads calls over replicas.
    pub(super) fn new(
        shards: &'a Shards,
        shard: Shard,
        ask: Ask<'a>,
        position: u64,
        turn: usize,
    ) -> Self {
        Self { shards, shard, ask, open: None, position, repeated: 0, turn, pending: Bytes::new() }
    }

    /// Waits until some bytes are pending. The stream must have more.
    pub(super) async fn fill(&mut self) -> Result<(), Status> {
        let mut outage: Option<Patience> = None;
        while self.pending.is_empty() {
            let Err(error) = self.read().await else { continue };
            self.open = None;
            let text = format!("its shard {} failed: {error}", self.shard);
            match &error {
                LinkError::Refused(status)
                    if matches!(status.code(), Code::InvalidArgument | Code::OutOfRange) =>
                {
                    return Err(Status::new(status.code(), text));
                }
                _ if outage.is_none() => {
                    tracing::warn!(shard = %self.shard, %error, "trying again")
                }
                _ => sleep(PAUSE).await,
            }
            if outage.get_or_insert_with(|| Patience::new(self.shards.dialer.timeout())).is_spent()
            {
                return Err(Status::unavailable(text));
            }
        }
        Ok(())
    }

    async fn read(&mut self) -> Result<(), LinkError> {
        let chunks = match &mut self.open {
            Some(open) => open,
            None => {
                let open = self.call().await?;
                self.open.insert(open)
            }
        };
        let chunk = chunks.next().await.map_err(|failure| failure.cause)?;
        self.pending = chunk.ok_or(LinkError::Protocol("a stream that ended early"))?;
        let repeated = self.repeated.min(self.pending.len() as u64);
        self.pending.advance(repeated as usize);
        self.repeated -= repeated;
        self.position += self.pending.len() as u64;
        Ok(())
    }

    /// Asks the next replica for what is still to come.
    async fn call(&mut self) -> Result<Chunks, LinkError> {
        let address =
            self.next_replica().await.map_err(|status| LinkError::Refused(status.into()))?;
        let link = self.shards.open(&address).await.map_err(|failure| failure.cause)?;
        let shard = Some(self.shard.into());
        let response = match self.ask {
            Ask::Answer(request, query) => {
                let stripe_bytes = query.shape().answer_packets()
                    * u64::from(query.shape().segment().packet_bytes());
                self.repeated = self.position % stripe_bytes;
                let rest = Some((&query.skip(self.position / stripe_bytes)).into());
                link.answer(pb::AnswerRequest { query: rest, shard, ..request.clone() }).await
            }
            Ask::Prefetch(request) => {
                let rest = pb::PrefetchRequest {
                    skip: self.position,
                    hash_only: false,
                    shard,
                    ..request.clone()
                };
                link.prefetch(rest).await
            }
        };
        response.map_err(|failure| failure.cause)
    }

    async fn next_replica(&mut self) -> Result<Address, Status> {
        let (Ask::Answer(pb::AnswerRequest { library_id, .. }, _)
        | Ask::Prefetch(pb::PrefetchRequest { library_id, .. })) = self.ask;
        let census = self.shards.census().await?;
        let replicas = census.replicas.get(self.shard.index() as usize).into_iter().flatten();
        let mut holders: Vec<&Address> = replicas
            .filter(|one| one.libraries.iter().any(|id| id.0 == library_id[..]))
            .map(|one| &one.address)
            .collect();
        if holders.iter().any(|address| self.shards.is_up(address)) {
            holders.retain(|address| self.shards.is_up(address));
        }
        self.turn += 1;
        let chosen = holders.get(self.turn % holders.len().max(1));
        chosen
            .map(|&address| address.clone())
            .ok_or_else(|| Status::unavailable("it no longer holds the library"))
    }
}
