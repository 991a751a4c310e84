//! A call to a coordinator, as a user reads it and writes to it.

use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use mupir_core::Fraction;
use mupir_wire::internal::{ChunkBuffer, Link};
use mupir_wire::pb::{self, round_event::Event, user_event};
use tokio::sync::mpsc;
use tonic::Streaming;

use crate::error::Error;
use crate::report::{SharedRound, Summary, Traffic};
use crate::retrieve::decode::Packets;

pub(super) struct Events {
    pub(super) link: Link,
    stream: Streaming<pb::RoundEvent>,
    data: ChunkBuffer,
    /// An event that has been looked at, and not yet taken.
    peeked: Option<Event>,
    /// The way to the coordinator, for calls that have one.
    uplink: mpsc::Sender<pb::UserEvent>,
}

impl Events {
    pub(super) fn new(link: &Link, stream: Streaming<pb::RoundEvent>) -> Self {
        Self {
            link: link.clone(),
            stream,
            data: ChunkBuffer::default(),
            peeked: None,
            uplink: mpsc::channel(1).0,
        }
    }

    /// Makes the call that starts with `first`: Fill for needs, and else Retrieve.
    pub(super) async fn call(link: &Link, first: user_event::Event) -> Result<Self, Error> {
        let is_fill = matches!(first, user_event::Event::Needs(_));
        let (uplink, mut later) = mpsc::channel(1);
        let later = stream::poll_fn(move |context| later.poll_recv(context));
        let all = stream::iter([pb::UserEvent { event: Some(first) }]).chain(later);
        let stream = match is_fill {
            true => link.call(link.coordinator().fill(all)).await?,
            false => link.call(link.coordinator().retrieve(all)).await?,
        };
        Ok(Self { uplink, ..Self::new(link, stream) })
    }

    pub(super) fn uplink(&self) -> mpsc::Sender<pb::UserEvent> {
        self.uplink.clone()
    }

    /// A call that has ended shows when it is next read.
    pub(super) async fn send(&mut self, event: user_event::Event) {
        let _ = self.uplink.send(pb::UserEvent { event: Some(event) }).await;
    }

    /// The pieces that the next round brings, of a call for `count`. A coordinator of an earlier release
    /// names none, and brings all.
    pub(super) async fn turn(&mut self, count: usize) -> Result<Vec<usize>, Error> {
        let ranges = match self.next().await? {
            Event::Turn(turn) => turn.ranges,
            other => {
                self.peeked = Some(other);
                return Ok((0..count).collect());
            }
        };
        let pieces =
            ranges.as_chunks().0.iter().flat_map(|&[start, end]| start as usize..end as usize);
        let pieces: Vec<usize> = pieces.take(count + 1).collect();
        let fits = (1..=count).contains(&pieces.len()) && pieces.iter().all(|&piece| piece < count);
        if fits {
            Ok(pieces)
        } else {
            Err(self.link.broke("pieces that were not asked for").into())
        }
    }

    /// One piece's recipes, for a plan of `parts` parts.
    pub(super) async fn recipes(&mut self, parts: usize) -> Result<Vec<pb::Recipe>, Error> {
        match self.next().await? {
            Event::Recipes(recipes) if recipes.segments.len() == parts => Ok(recipes.segments),
            _ => Err(self.unfit()),
        }
    }

    /// What ends a round, as it was sent.
    pub(super) async fn end(&mut self) -> Result<pb::Summary, Error> {
        match self.next().await? {
            Event::Summary(summary) if self.data.pending.is_empty() => Ok(summary),
            _ => Err(self.link.broke("too much data").into()),
        }
    }

    pub(super) fn read_summary(&self, summary: pb::Summary) -> Result<Summary, Error> {
        let planned = Fraction::parse(&summary.planned_load).zip(summary.size);
        let (planned_load, size) = planned.ok_or_else(|| self.link.broke("a malformed summary"))?;
        let databases: Vec<Traffic> = summary.databases.into_iter().map(Into::into).collect();
        Ok(Summary {
            rounds: Vec::from_iter(SharedRound::new(summary.round_id, &databases)),
            databases,
            planned_load,
            size: size.into(),
            refill: summary.refill,
            outdated: summary.outdated,
            faults: summary.faults.into_iter().map(Into::into).collect(),
            reception: None,
        })
    }

    pub(super) fn unfit(&self) -> Error {
        self.link.broke("recipes that do not fit the plan").into()
    }

    /// The next event that is more than a sign of life.
    pub(super) async fn next(&mut self) -> Result<Event, Error> {
        self.next_or_end().await?.ok_or_else(|| self.link.broke("a round cut short").into())
    }

    pub(super) async fn next_or_end(&mut self) -> Result<Option<Event>, Error> {
        if let Some(event) = self.peeked.take() {
            return Ok(Some(event));
        }
        loop {
            let message = self.link.connection.wait(self.stream.message()).await;
            match message.map_err(|error| self.link.server.failure(error))? {
                Some(pb::RoundEvent { event: None }) => {}
                message => return Ok(message.and_then(|message| message.event)),
            }
        }
    }
}

impl Packets for Events {
    type Error = Error;

    async fn read(&mut self, _: usize, length: usize) -> Result<Bytes, Error> {
        loop {
            if let Some(bytes) = self.data.take(length) {
                return Ok(bytes);
            }
            let Event::Data(data) = self.next().await? else {
                return Err(self.link.broke("too little data").into());
            };
            self.link.server.count_payload(&data);
            self.data.pending = data;
        }
    }
}
