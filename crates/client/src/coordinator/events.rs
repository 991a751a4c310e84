//! A call to a coordinator, as a user reads it and writes to it.

use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use mupir_wire::pb::{self, round_event::Event, user_event};
use tokio::sync::mpsc;
use tonic::Streaming;

use crate::databases::link::{Link, Pieces};
use crate::error::Error;

pub(super) struct Events {
    pub(super) link: Link,
    stream: Streaming<pb::RoundEvent>,
    pieces: Pieces,
    /// The way to the coordinator, for calls that have one.
    uplink: mpsc::Sender<pb::UserEvent>,
}

impl Events {
    pub(super) fn new(link: &Link, stream: Streaming<pb::RoundEvent>) -> Self {
        Self { link: link.clone(), stream, pieces: Pieces::default(), uplink: mpsc::channel(1).0 }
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

    /// One request's recipes, for a plan of `parts` parts.
    pub(super) async fn recipes(&mut self, parts: usize) -> Result<Vec<pb::Recipe>, Error> {
        match self.next().await? {
            Event::Recipes(recipes) if recipes.segments.len() == parts => Ok(recipes.segments),
            _ => Err(self.unfit()),
        }
    }

    /// The next `length` bytes of data.
    pub(super) async fn data(&mut self, length: usize) -> Result<Bytes, Error> {
        loop {
            if let Some(piece) = self.pieces.take(length) {
                return Ok(piece);
            }
            let Event::Data(data) = self.next().await? else {
                return Err(self.link.broke("too little data"));
            };
            self.link.server.count_payload(&data);
            self.pieces.pending = data;
        }
    }

    pub(super) async fn summary(mut self) -> Result<pb::Summary, Error> {
        match self.next().await? {
            Event::Summary(summary) if self.pieces.pending.is_empty() => Ok(summary),
            _ => Err(self.link.broke("too much data")),
        }
    }

    pub(super) fn unfit(&self) -> Error {
        self.link.broke("recipes that do not fit the plan")
    }

    /// The next event that is more than a sign of life.
    pub(super) async fn next(&mut self) -> Result<Event, Error> {
        self.next_or_end().await?.ok_or_else(|| self.link.broke("a round cut short"))
    }

    pub(super) async fn next_or_end(&mut self) -> Result<Option<Event>, Error> {
        loop {
            let message = self.link.connection.wait(self.stream.message()).await;
            match message.map_err(|error| self.link.server.fault(error))? {
                Some(pb::RoundEvent { event: None }) => {}
                message => return Ok(message.and_then(|message| message.event)),
            }
        }
    }
}
