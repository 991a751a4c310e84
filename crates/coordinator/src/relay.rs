//! Sending one user its shares of each of its rounds, from the spool, at the user's own pace.

use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use mupir_core::internal::Booking;
use mupir_rounds::Turns;
use mupir_wire::internal::{CHUNK_BYTES, Sender, blocking};
use mupir_wire::pb::{self, round_event::Event};
use tonic::{Status, Streaming};

use crate::broadcast::contents::Contents;
use crate::round::UserTurn;
use crate::state::State;
use crate::status::status;

/// The stream to one user.
pub(crate) struct Relay {
    pub(crate) turns: Turns<State>,
    pub(crate) to: Sender<pb::RoundEvent>,
}

impl Relay {
    pub(crate) async fn run(mut self, mut from: Streaming<pb::UserEvent>) -> Result<(), Status> {
        while let Some(turn) = self.next_turn().await? {
            self.relay(turn, &mut from).await?;
        }
        Ok(())
    }

    pub(crate) async fn next_turn(&mut self) -> Result<Option<UserTurn>, Status> {
        self.to.with_heartbeats(async { self.turns.next().await.map_err(status) }).await
    }

    async fn relay(
        &self,
        mut turn: UserTurn,
        from: &mut Streaming<pb::UserEvent>,
    ) -> Result<(), Status> {
        let (mut contents, recipient) = turn.broadcast.take().unzip();
        if turn.call.takes_turns {
            let runs = turn.pieces.chunk_by(|a, b| a + 1 == *b);
            let ranges =
                runs.flat_map(|run| [run[0] as u32, (run[0] + run.len()) as u32]).collect();
            self.to.send(Event::Turn(pb::Turn { ranges }).into()).await?;
        }
        for piece in turn.in_round.clone() {
            let segments = self.recipes(&turn, piece, contents.clone()).await?;
            self.to.send(Event::Recipes(pb::Recipes { segments }).into()).await?;
        }
        if let Some(recipient) = recipient
            && !recipient.attend(from, &self.to).await?
        {
            contents = None;
        }

        for booking in turn.download.round.schedule().bookings(turn.in_round.clone()) {
            if contents.as_ref().is_none_or(|contents| !contents.has(booking)) {
                let mut share = pin!(turn.download.share(booking));
                while let Some(data) = self.to.with_heartbeats(share.try_next()).await? {
                    self.send_data(data).await?;
                }
            }
        }
        self.send_summary(&turn).await
    }

    /// One for each part of the plan of `piece`, which is numbered in the round.
    pub(crate) async fn recipes(
        &self,
        turn: &UserTurn,
        piece: usize,
        contents: Option<Arc<Contents>>,
    ) -> Result<Vec<pb::Recipe>, Status> {
        let round = turn.download.round.clone();
        let recipes = blocking(move || {
            let recipe = |booking: &Booking| {
                let place = contents
                    .as_ref()
                    .and_then(|contents| contents.place(round.schedule(), booking));
                pb::Recipe { whole: booking.whole, place, ..round.recipe(booking).into() }
            };
            Ok(round.schedule().bookings(piece..piece + 1).map(recipe).collect())
        });
        self.to.with_heartbeats(recipes).await
    }

    pub(crate) async fn send_data(&self, mut data: Bytes) -> Result<(), Status> {
        while !data.is_empty() {
            self.to.send(Event::Data(data.split_to(data.len().min(CHUNK_BYTES))).into()).await?;
        }
        Ok(())
    }

    pub(crate) async fn send_summary(&self, turn: &UserTurn) -> Result<(), Status> {
        let schedule = turn.download.round.schedule();
        let summary = pb::Summary {
            planned_load: schedule.load().to_string(),
            refill: turn.refill,
            size: Some(schedule.size().into()),
            outdated: turn.outdated,
            ..self.to.with_heartbeats(turn.download.ended()).await?
        };
        self.to.send(Event::Summary(summary).into()).await
    }
}
