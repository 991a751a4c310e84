//! The loop that runs a coordinator's rounds, one at a time.

use std::sync::Arc;

use mupir_core::internal::{Arrays, Schedule};
use mupir_wire::internal::{blocking, refusal};
use mupir_wire::pb;
use tonic::Status;

use crate::coordinator::admission::{Gate, Plans};
use crate::coordinator::airing::Airing;
use crate::coordinator::audience::{self, Listener};
use crate::coordinator::call::Call;
use crate::coordinator::download::Download;
use crate::coordinator::lobby::{Guest, Lobby};
use crate::coordinator::relay::Place;
use crate::coordinator::site::{Site, held, status};
use crate::coordinator::spool::Spools;
use crate::databases::session::Session;

pub(super) struct Rounds {
    pub(super) site: Arc<Site>,
    pub(super) lobby: Lobby<Call, Place>,
    pub(super) spools: Arc<Spools>,
}

impl Rounds {
    pub(super) async fn run(self: Arc<Self>) {
        loop {
            let mut plans = Plans::default();
            let has_room = |call: &Call| plans.has_room(call);
            let mut guests = self.lobby.next(self.site.settings.window, has_room).await;
            if let Err(status) = self.round(&mut guests, &plans).await {
                self.site.metrics.failed_rounds.inc();
                // Lost databases are reported on their own, and only until they are back.
                if self.site.health.has_databases() {
                    self.site.health.set_round(false);
                }
                tracing::warn!(reason = status.message(), "a round failed");
                guests.into_iter().for_each(|guest| guest.reply(Err(status.clone())));
            }
        }
    }

    /// Once its queries are out, a round runs to its end whatever its users do. It takes each guest
    /// that it answers out of `guests`.
    async fn round(
        &self,
        guests: &mut Vec<Guest<Call, Place>>,
        plans: &Plans,
    ) -> Result<(), Status> {
        let (site, options) = (&self.site, &self.site.settings.options);
        let session = site.connect(options.timeout).await.map_err(status)?;
        self.admit(guests, &session);
        if guests.is_empty() {
            return Ok(());
        }
        let calls: Arc<[Arc<Call>]> =
            guests.iter().map(|guest| guest.wish.clone().into()).collect();
        let mut refills = Vec::new();
        for call in calls.iter() {
            let site_plans =
                site.plans(&session, held(&session, &call.library.0)?, Arrays::All).await;
            refills.push(site_plans.is_ok_and(|site_plans| plans.needs_refill(call, &site_plans)));
        }

        let (ours, absent) = (calls.clone(), options.absent());
        let requests = move || {
            Schedule::new(&Vec::from_iter(ours.iter().flat_map(|call| call.requests())), absent)
        };
        let schedule = blocking(requests).await.map_err(refusal)?;
        let asks = calls.iter().flat_map(|call| &call.asks);
        let demands = asks.flat_map(|ask| &ask.demands).cloned().collect();
        let drawn = session.draw(schedule, demands).await.map_err(status)?;
        let (round, spools, ours) = (drawn.round.clone(), self.spools.clone(), calls.clone());
        let (download, shares) = blocking(move || Download::new(round, &ours, &spools)).await?;

        let download = Arc::new(download);
        for (guest, place) in guests.drain(..).zip(self.places(&download, &calls, refills)) {
            guest.reply(Ok(place));
        }

        let fleet = session.fleet.clone();
        let result = download.run(session.ask(drawn), shares).await;
        let traffic: Vec<pb::Traffic> = fleet.traffic().into_iter().map(Into::into).collect();
        let payload_bytes: u64 = traffic.iter().map(|database| database.payload_bytes).sum();
        site.metrics.payload.inc_by(payload_bytes);
        if result.is_ok() {
            site.metrics.rounds.inc();
            site.health.set_round(true);
            tracing::info!(users = calls.len(), payload_bytes, "round done");
        }
        download.end(result.clone().map(|()| traffic));
        result
    }

    /// A place for each of `calls`. It starts the round's broadcast, if one pays.
    fn places(
        &self,
        download: &Arc<Download>,
        calls: &[Arc<Call>],
        refills: Vec<bool>,
    ) -> Vec<Place> {
        let (schedule, broadcaster) = (download.round.schedule(), &self.site.settings.broadcaster);
        let airing = Arc::new(
            broadcaster.as_ref().map(|_| Airing::new(schedule, calls)).unwrap_or_default(),
        );
        let (mut places, mut listening, mut first_request) = (Vec::new(), Vec::new(), 0);
        for (call, refill) in calls.iter().cloned().zip(refills) {
            let bookings = &schedule.bookings()[first_request..][..call.requests().len()];
            if call.listens && bookings.iter().flatten().any(|booking| airing.has(booking)) {
                listening.push(places.len());
            }
            places.push(Place {
                download: download.clone(),
                call,
                first_request,
                refill,
                broadcast: None,
            });
            first_request += bookings.len();
        }
        if let Some(broadcaster) = broadcaster.as_ref().filter(|_| !listening.is_empty()) {
            let bytes = airing.bytes(download.clone());
            let listeners: Vec<Listener> =
                audience::start(broadcaster, airing.length, listening.len(), bytes);
            for (index, listener) in listening.into_iter().zip(listeners) {
                places[index].broadcast = Some((airing.clone(), listener));
            }
        }
        places
    }

    /// Turns away the guests whose calls the databases could not serve.
    fn admit(&self, guests: &mut Vec<Guest<Call, Place>>, session: &Session) {
        let mut gate = Gate::new(session, self.site.settings.options.absent());
        for mut guest in std::mem::take(guests) {
            match gate.admit(&mut guest.wish) {
                Ok(()) => guests.push(guest),
                Err(status) => guest.reply(Err(status)),
            }
        }
    }
}
