//! Sending one user its shares of a round, from the spool, at the user's own pace.

use std::sync::Arc;

use bytes::Bytes;
use mupir_core::Plan;
use mupir_core::internal::Booking;
use mupir_wire::internal::{CHUNK_BYTES, Sender, blocking};
use mupir_wire::pb::{self, round_event::Event};
use tonic::Status;

use crate::coordinator::download::Download;

/// A user's place in a round that has started.
pub(super) struct Place {
    pub(super) download: Arc<Download>,
    pub(super) plan: Plan,
    /// The numbers of its requests.
    pub(super) requests: std::ops::Range<usize>,
    /// Whether to advise it to refill its cache.
    pub(super) refill: bool,
}

/// The stream to one user.
pub(super) struct Relay {
    pub(super) place: Place,
    pub(super) to: Sender<pb::RoundEvent>,
}

impl Relay {
    pub(super) async fn run(&self) -> Result<(), Status> {
        let Place { download, plan, requests, .. } = &self.place;
        for request in requests.clone() {
            self.send(Event::Recipes(pb::Recipes { segments: self.recipes(request).await? }))
                .await?;
        }
        for request in requests.clone() {
            for (index, part) in plan.parts().iter().enumerate() {
                for stripe in part.segment().stripes() {
                    let share = download.share(request, index, part.segment(), stripe);
                    self.send_data(self.to.with_heartbeats(share).await?).await?;
                }
            }
        }
        self.send_summary().await
    }

    /// One for each part of the plan.
    pub(super) async fn recipes(&self, request: usize) -> Result<Vec<pb::Recipe>, Status> {
        let round = self.place.download.round.clone();
        let recipes = blocking(move || {
            let bookings = &round.schedule().bookings()[request];
            let recipes = round.recipes(request).into_iter().map(pb::Recipe::from);
            let mark = |(recipe, booking): (pb::Recipe, &Booking)| pb::Recipe {
                whole: booking.whole,
                ..recipe
            };
            Ok(recipes.zip(bookings).map(mark).collect())
        });
        self.to.with_heartbeats(recipes).await
    }

    pub(super) async fn send(&self, event: Event) -> Result<(), Status> {
        self.to.send(pb::RoundEvent { event: Some(event) }).await
    }

    pub(super) async fn send_data(&self, mut data: Bytes) -> Result<(), Status> {
        while !data.is_empty() {
            self.send(Event::Data(data.split_to(data.len().min(CHUNK_BYTES)))).await?;
        }
        Ok(())
    }

    pub(super) async fn send_summary(&self) -> Result<(), Status> {
        let Place { download, refill, .. } = &self.place;
        let databases = self.to.with_heartbeats(download.traffic()).await?;
        let planned_load = download.round.schedule().load().to_string();
        self.send(Event::Summary(pb::Summary { databases, planned_load, refill: *refill })).await
    }
}
