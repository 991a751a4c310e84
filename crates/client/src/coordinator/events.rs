//! The stream of a round, as a user reads it from its coordinator.

use bytes::Bytes;
use mupir_wire::pb::{self, round_event::Event};
use tonic::Streaming;

use crate::databases::link::{Link, Pieces};
use crate::error::Error;

pub(super) struct Events {
    pub(super) link: Link,
    stream: Streaming<pb::RoundEvent>,
    pieces: Pieces,
}

impl Events {
    pub(super) fn new(link: &Link, stream: Streaming<pb::RoundEvent>) -> Self {
        Self { link: link.clone(), stream, pieces: Pieces::default() }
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
    async fn next(&mut self) -> Result<Event, Error> {
        loop {
            let event = self.link.connection.wait(self.stream.message()).await;
            let event = event.map_err(|error| self.link.server.fault(error))?;
            if let Some(event) = event.ok_or_else(|| self.link.broke("a round cut short"))?.event {
                return Ok(event);
            }
        }
    }
}
