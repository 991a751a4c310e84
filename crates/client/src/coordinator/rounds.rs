//! The loop that runs a coordinator's rounds, one at a time.

use std::sync::Arc;

use mupir_core::internal::{Arrays, Request, Schedule};
use mupir_wire::internal::{blocking, refusal};
use mupir_wire::pb;
use tonic::Status;

use crate::coordinator::admission::{Gate, Plans};
use crate::coordinator::download::Download;
use crate::coordinator::lobby::{Guest, Lobby};
use crate::coordinator::relay::Place;
use crate::coordinator::site::{Site, status};
use crate::coordinator::spool::Spools;
use crate::coordinator::ticket::Ticket;
use crate::databases::session::Session;

pub(super) struct Rounds {
    pub(super) site: Arc<Site>,
    pub(super) lobby: Lobby<Ticket, Place>,
    pub(super) spools: Arc<Spools>,
}

impl Rounds {
    pub(super) async fn run(self: Arc<Self>) {
        loop {
            let mut plans = Plans::default();
            let has_room = |ticket: &Ticket| plans.has_room(&ticket.plan);
            let mut guests = self.lobby.next(self.site.settings.window, has_room).await;
            if let Err(status) = self.round(&mut guests, &plans).await {
                self.site.metrics.failed_rounds.inc();
                tracing::warn!(reason = status.message(), "a round failed");
                guests.into_iter().for_each(|guest| guest.reply(Err(status.clone())));
            }
        }
    }

    /// Once its queries are out, a round runs to its end whatever its users do. It takes each guest
    /// that it answers out of `guests`.
    async fn round(
        &self,
        guests: &mut Vec<Guest<Ticket, Place>>,
        plans: &Plans,
    ) -> Result<(), Status> {
        let (site, options) = (&self.site, &self.site.settings.options);
        let session = site.connect(options.timeout).await.map_err(status)?;
        let site_plan = site.plan(&session, Arrays::All).await.map_err(status)?;
        self.admit(guests, &session);
        if guests.is_empty() {
            return Ok(());
        }

        let tickets: Arc<[Ticket]> = guests.iter().map(|guest| guest.wish.clone()).collect();
        let (ours, absent) = (tickets.clone(), options.absent());
        let schedule = blocking(move || Schedule::new(&requests(&ours), absent)).await;
        let demands = tickets.iter().flat_map(|ticket| &ticket.demands).copied().collect();
        let drawn = session.draw(schedule.map_err(refusal)?, demands).await.map_err(status)?;
        let (round, spools, users) = (drawn.round.clone(), self.spools.clone(), tickets.len());
        let (download, shares) = blocking(move || Download::new(round, &tickets, &spools)).await?;

        let download = Arc::new(download);
        let mut requests = 0..0;
        for guest in guests.drain(..) {
            let Ticket { plan, demands, .. } = &guest.wish;
            requests = requests.end..requests.end + demands.len();
            let (plan, refill) = (plan.clone(), plans.needs_refill(plan, &site_plan));
            guest.reply(Ok(Place {
                download: download.clone(),
                plan,
                requests: requests.clone(),
                refill,
            }));
        }

        let fleet = session.fleet.clone();
        let result = download.run(session.ask(drawn), shares).await;
        let traffic: Vec<pb::Traffic> = fleet.traffic().into_iter().map(Into::into).collect();
        let payload_bytes: u64 = traffic.iter().map(|database| database.payload_bytes).sum();
        site.metrics.payload.inc_by(payload_bytes);
        if result.is_ok() {
            site.metrics.rounds.inc();
            tracing::info!(users, payload_bytes, "round done");
        }
        download.end(result.clone().map(|()| traffic));
        result
    }

    /// Turns away the guests whose tickets the databases could not serve.
    fn admit(&self, guests: &mut Vec<Guest<Ticket, Place>>, session: &Session) {
        let mut gate = Gate::new(session, self.site.settings.options.absent());
        for mut guest in std::mem::take(guests) {
            match gate.admit(&mut guest.wish) {
                Ok(()) => guests.push(guest),
                Err(status) => guest.reply(Err(status)),
            }
        }
    }
}

fn requests(tickets: &[Ticket]) -> Vec<Request<'_>> {
    let mut requests = Vec::new();
    for Ticket { user, library, plan, demands } in tickets {
        requests.extend(demands.iter().map(|_| Request { library: *library, plan, user: *user }));
    }
    requests
}
