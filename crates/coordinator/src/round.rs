//! What a coordinator does with a round: it spools the answers, and gives each user its place.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use mupir_core::internal::{Arrays, SitePlan};
use mupir_core::{LibraryId, Queries};
use mupir_rounds::{
    Asked, Call, Error, Failure, Fault, Host, Miss, RoundLimits, Session, Turn, may_refill,
};
use mupir_wire::broadcast::ListenerPath;
use mupir_wire::internal::{blocking, foreign_text};
use mupir_wire::pb;

use crate::broadcast::contents::Contents;
use crate::broadcast::send::{self, Recipient};
use crate::download::Download;
use crate::state::State;
use crate::status::{own, status};

/// Plans for each size class in one round.
const PLANS: usize = 8;
/// A round's draws may take this much memory, and that of so many rounds of all users.
const DRAW_BYTES: u64 = 32 << 20;
const FULL_ROUNDS: u64 = 16;
/// A refill costs a whole cache, so a saving of under a tenth is not worth advising.
const WORTHWHILE_SAVING: f64 = 1.1;

/// One user's part in a round that has started.
pub(crate) struct UserTurn {
    pub(crate) download: Arc<Download>,
    pub(crate) call: Call,
    /// The numbers of its pieces in the call, and in the round.
    pub(crate) pieces: Vec<usize>,
    pub(crate) in_round: Range<usize>,
    /// What its summary advises.
    pub(crate) refill: bool,
    pub(crate) outdated: bool,
    /// Set if some of its answers are broadcast, and it listens.
    pub(crate) broadcast: Option<(Arc<Contents>, Recipient)>,
}

impl Host for State {
    /// The way to the user, if it can hear a broadcast.
    type Caller = Option<ListenerPath>;
    type Outcome = UserTurn;

    async fn session(&self) -> Result<Session, Error> {
        match self.settings.pacing.clock() {
            Some(_) => {
                let session = self.describe().await?;
                self.following.look(&session, &self.plans).await?;
                Ok(session)
            }
            None => self.connect(self.settings.dialer.timeout()).await,
        }
    }

    async fn site_plan(&self, _: &Session) -> Result<Option<(LibraryId, SitePlan)>, Error> {
        Ok(self.following.current().map(|current| (current.library.id, current.plans)))
    }

    fn queries(&self) -> Option<Queries> {
        self.settings.queries
    }

    async fn limits(&self, session: &Session) -> RoundLimits {
        let selectors: u64 =
            match self.plans.of(session, session.holdings.newest(), Arrays::All).await {
                Ok(plans) => plans.parts().map(|part| part.point().selector_bytes()).sum(),
                Err(_) => 0,
            };
        let draw_bytes = DRAW_BYTES + FULL_ROUNDS * selectors * u64::from(session.databases());
        RoundLimits { plans: PLANS, draw_bytes, answer_bytes: self.settings.spool_limit }
    }

    async fn deliver(
        &self,
        Asked { id, session, round, answers }: Asked,
        turns: &[Turn<Self>],
    ) -> Result<(), Failure> {
        let spools = self.spools.clone();
        let download =
            Arc::new(blocking(move || Download::new(round, &spools)).await.map_err(own)?);
        let serving = async {
            for (turn, broadcast) in turns.iter().zip(self.start_broadcast(&download, turns)) {
                turn.serve(UserTurn {
                    download: download.clone(),
                    call: turn.call.clone(),
                    pieces: turn.pieces.clone(),
                    in_round: turn.in_round.clone(),
                    refill: self.advises_refill(&session, &turn.call, turns).await,
                    outdated: self.outdates(&session, turn.call.library),
                    broadcast,
                });
            }
        };
        let (result, ()) = tokio::join!(download.run(answers.streams), serving);

        let traffic: Vec<pb::Traffic> = session.new_traffic().into_iter().map(Into::into).collect();
        let payload_bytes: u64 = traffic.iter().map(|database| database.payload_bytes).sum();
        self.metrics.payload.inc_by(payload_bytes);
        if result.is_ok() {
            self.metrics.rounds.inc();
            self.health.set_round(true);
            if self.settings.pacing.clock().is_none() {
                tracing::info!(users = turns.len(), payload_bytes, "round done");
            }
        }
        let faults = answers.faults.list().into_iter().map(encode_fault).collect();
        let summary =
            pb::Summary { databases: traffic, faults, round_id: id, ..Default::default() };
        download.end(result.clone().map(|()| summary).map_err(status));
        result
    }

    fn scratch(&self) -> PathBuf {
        self.settings.spool_dir.clone()
    }

    fn fell_short(&self, shortfall: Option<&str>) {
        self.health.set_trouble(shortfall);
    }

    fn missed(&self, miss: Miss) {
        match miss {
            Miss::Late => self.metrics.late_rounds.inc(),
            Miss::LeftOut => self.metrics.left_out_rounds.inc(),
        };
    }

    fn failed(&self, failure: &Failure) {
        self.metrics.failed_rounds.inc();
        // Lost databases are reported on their own, and only until they are back.
        if self.health.has_databases() {
            self.health.set_round(false);
        }
        tracing::warn!(reason = status(failure.clone()).message(), "a round failed");
    }
}

impl State {
    /// Starts the round's broadcast, if one pays. It gives each of `turns` its part in that.
    fn start_broadcast(
        &self,
        download: &Arc<Download>,
        turns: &[Turn<Self>],
    ) -> Vec<Option<(Arc<Contents>, Recipient)>> {
        let schedule = download.round.schedule();
        let heard = |turn: &Turn<Self>| {
            schedule.bookings(if turn.caller.is_some() { turn.in_round.clone() } else { 0..0 })
        };
        let contents = Arc::new(Contents::new(schedule, turns.iter().flat_map(heard)));
        let listens = |turn: &&Turn<Self>| heard(turn).any(|booking| contents.has(booking));
        let paths: Vec<ListenerPath> =
            turns.iter().filter(listens).filter_map(|turn| turn.caller).collect();

        let broadcaster = self.settings.broadcaster.as_ref().filter(|_| !paths.is_empty());
        let start = |broadcaster| {
            send::start(broadcaster, contents.length, &paths, contents.bytes(download.clone()))
        };
        let mut recipients = broadcaster.map(start).unwrap_or_default().into_iter();
        let part = |turn: &Turn<Self>| {
            Some((contents.clone(), listens(&turn).then(|| recipients.next())??))
        };
        turns.iter().map(part).collect()
    }

    /// Whether a refresh would move a cache of `library` to another.
    fn outdates(&self, session: &Session, library: LibraryId) -> bool {
        match self.following.current() {
            Some(current) => current.library.id != library,
            None => session.holdings.outdates(library),
        }
    }

    /// Whether a plan of `call` is worth changing for the site's: it splits the round, or it costs more.
    async fn advises_refill(&self, session: &Session, call: &Call, turns: &[Turn<Self>]) -> bool {
        let Some(library) = session.holdings.held(&call.library.0) else { return false };
        let Ok(site_plans) = self.plans.of(session, library, Arrays::All).await else {
            return false;
        };
        call.plans.iter().any(|(class, plan)| {
            let site = &site_plans[*class as usize];
            let splits_round = || {
                turns
                    .iter()
                    .filter_map(|turn| turn.call.plans.get(class))
                    .any(|other| !other.joins(plan))
            };
            let costs_more = || {
                plan.site().asking() != site.site().asking()
                    || plan.expected_load() > WORTHWHILE_SAVING * site.expected_load()
            };
            may_refill(plan, site) && (splits_round() || costs_more())
        })
    }
}

fn encode_fault(Fault { address, lied, reason }: Fault) -> pb::Fault {
    pb::Fault { address, lied, reason: foreign_text(&reason) }
}
