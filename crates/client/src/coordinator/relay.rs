//! Sending one user its shares of a round, from the spool, at the user's own pace.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use mupir_core::internal::Booking;
use mupir_wire::internal::{CHUNK_BYTES, Sender, blocking};
use mupir_wire::pb::{self, round_event::Event};
use tonic::{Status, Streaming};

use crate::coordinator::airing::Airing;
use crate::coordinator::audience::Listener;
use crate::coordinator::call::Call;
use crate::coordinator::download::Download;
use crate::coordinator::folding::Form;

/// A user's place in a round that has started.
pub(super) struct Place {
    pub(super) download: Arc<Download>,
    pub(super) call: Arc<Call>,
    /// The number of its first request.
    pub(super) first_request: usize,
    /// Whether to advise it to refill its cache.
    pub(super) refill: bool,
    /// Set if some of its answers are broadcast, and it listens.
    pub(super) broadcast: Option<(Arc<Airing>, Listener)>,
}

/// The stream to one user.
pub(super) struct Relay {
    pub(super) place: Place,
    pub(super) to: Sender<pb::RoundEvent>,
}

impl Relay {
    pub(super) async fn run(mut self, mut from: Streaming<pb::UserEvent>) -> Result<(), Status> {
        let (mut airing, listener) = self.place.broadcast.take().unzip();
        let Place { download, call, first_request, .. } = &self.place;
        let requests = call.requests();
        for request in (*first_request..).take(requests.len()) {
            let segments = self.recipes(request, airing.clone()).await?;
            self.to.send(Event::Recipes(pb::Recipes { segments }).into()).await?;
        }
        if let Some(listener) = listener
            && !listener.attend(&mut from, &self.to).await?
        {
            airing = None;
        }

        for (index, request) in (*first_request..).zip(requests) {
            let bookings = &download.round.schedule().bookings()[index];
            for (place, part) in request.plan.parts().iter().enumerate() {
                if airing.as_ref().is_some_and(|airing| airing.has(&bookings[place])) {
                    continue;
                }
                for stripe in part.segment().stripes() {
                    let share = download.share(index, place, Form::new(request.plan, part), stripe);
                    let pieces = self.to.with_heartbeats(share).await?;
                    pieces.try_for_each(|piece| self.send_data(piece)).await?;
                }
            }
        }
        self.send_summary().await
    }

    /// One for each part of the plan.
    pub(super) async fn recipes(
        &self,
        request: usize,
        airing: Option<Arc<Airing>>,
    ) -> Result<Vec<pb::Recipe>, Status> {
        let round = self.place.download.round.clone();
        let recipes = blocking(move || {
            let schedule = round.schedule();
            let complete = |(recipe, booking): (pb::Recipe, &Booking)| {
                let place = airing.as_ref().and_then(|airing| airing.place(schedule, booking));
                pb::Recipe { whole: booking.whole, place, ..recipe }
            };
            let recipes = round.recipes(request).into_iter().map(pb::Recipe::from);
            Ok(recipes.zip(&schedule.bookings()[request]).map(complete).collect())
        });
        self.to.with_heartbeats(recipes).await
    }

    pub(super) async fn send_data(&self, mut data: Bytes) -> Result<(), Status> {
        while !data.is_empty() {
            self.to.send(Event::Data(data.split_to(data.len().min(CHUNK_BYTES))).into()).await?;
        }
        Ok(())
    }

    pub(super) async fn send_summary(&self) -> Result<(), Status> {
        let schedule = self.place.download.round.schedule();
        let summary = pb::Summary {
            databases: self.to.with_heartbeats(self.place.download.traffic()).await?,
            planned_load: schedule.load().to_string(),
            refill: self.place.refill,
            size: Some(schedule.size().into()),
        };
        self.to.send(Event::Summary(summary).into()).await
    }
}
