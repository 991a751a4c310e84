//! Rounds that leave on the clock, whether or not anyone asks.
//!
//! Nothing that a database can see depends on a call: the shape follows from the plan and the rate, the
//! times from the clock, and a round is left out only because a database is down or behind.

use std::sync::Arc;
use std::time::Duration;

use mupir_core::LibraryId;
use mupir_core::internal::{ClassId, Demand, QueryError, Schedule, SitePlan, SteadyShape};
use mupir_wire::internal::blocking;
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until};

use crate::databases::answers::Reading;
use crate::databases::session::Session;
use crate::options::Steady;
use crate::rounds::admission::{check_fit, held};
use crate::rounds::failure::{Failure, Misfit};
use crate::rounds::host::{Asked, Host, Turn, Waiting};
use crate::rounds::lanes::{assign, fits_one_round};
use crate::rounds::queue::{Queue, Queued};

/// How often the databases are asked what they hold, or are dialled again.
const DESCRIBE_PERIOD: Duration = Duration::from_secs(1);
/// A round is closed and drawn this part of a period ahead, so that it leaves on the clock.
const LEAD_DIVISOR: u32 = 5;
/// Rounds may overlap for this long, and at least so many and at most so many at once. Past that a
/// database has fallen behind, and rounds are left out.
const OVERLAP_TIME: Duration = Duration::from_secs(2);
const FEWEST_OVERLAPPING: usize = 3;
const MOST_OVERLAPPING: usize = 32;
/// A caller with this many turns unread gets no more until it catches up.
const MOST_UNREAD: usize = 4;
/// Room for every reply that a call can have unread.
pub(crate) const REPLIES: usize = MOST_UNREAD + 2 * MOST_OVERLAPPING + 2;

/// The databases as they last described themselves, once they have been tried.
pub(crate) type Described = watch::Sender<Option<Result<Session, Failure>>>;

/// Runs steady rounds.
pub(crate) struct Clock<H: Host> {
    pub(crate) host: Arc<H>,
    pub(crate) queue: Arc<Queue<Waiting<H>>>,
    pub(crate) described: Described,
    pub(crate) steady: Steady,
    /// How long a call outlasts failing rounds.
    pub(crate) timeout: Duration,
}

/// What the rounds of the moment are like.
#[derive(Clone)]
struct Carrier {
    library: LibraryId,
    plans: SitePlan,
    shape: SteadyShape,
    /// One permit for each round that may be on its way.
    overlapping: Arc<Semaphore>,
}

impl<H: Host> Clock<H> {
    /// Runs for ever.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut rounds = JoinSet::new();
        let ticking = async {
            loop {
                if self.steady.linger.is_some() {
                    self.queue.until(|calls| !calls.is_empty()).await;
                }
                self.tick(&mut rounds).await;
            }
        };
        tokio::join!(self.describe(), ticking);
    }

    /// Follows the databases through restarts and updates, on a clock of its own.
    async fn describe(&self) {
        let mut clock = interval(DESCRIBE_PERIOD);
        clock.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            clock.tick().await;
            self.described.send_replace(Some(self.host.session().await.map_err(Failure::from)));
        }
    }

    /// Starts a round in each period, until it has lingered for long enough.
    async fn tick(self: &Arc<Self>, rounds: &mut JoinSet<()>) {
        let _ = self.described.subscribe().wait_for(Option::is_some).await;
        let started = Instant::now();
        let mut closes = started;
        let mut last_request = started;
        let mut carrier: Option<Carrier> = None;
        while self.stops_at(started, last_request).is_none_or(|stop| closes < stop) {
            if !self.queue.calls().is_empty() {
                last_request = closes;
            }
            let period = match self.follow(&mut carrier).await {
                Ok(Some((session, carrier))) => {
                    let departs = closes + carrier.shape.period / LEAD_DIVISOR;
                    self.start_round(session, &carrier, departs, rounds);
                    carrier.shape.period
                }
                Ok(None) => self.steady.window,
                Err(failure) => {
                    self.expire(&failure);
                    self.steady.window
                }
            };
            while rounds.try_join_next().is_some() {}
            closes = next_tick(closes, period);
            sleep_until(closes).await;
        }
    }

    /// The first multiple of the time to linger that lies at least that long after the last request.
    fn stops_at(&self, started: Instant, last_request: Instant) -> Option<Instant> {
        let linger = self.steady.linger?;
        let multiples = (last_request - started).as_nanos().div_ceil(linger.as_nanos()) + 1;
        Some(started + linger * multiples as u32)
    }

    /// Brings `carrier` up to date with the site's plan.
    async fn follow(
        &self,
        carrier: &mut Option<Carrier>,
    ) -> Result<Option<(Session, Carrier)>, Failure> {
        let Some(session) = self.described.borrow().clone().transpose()? else { return Ok(None) };
        let Some((library, plans)) = self.host.site_plans(&session).await? else { return Ok(None) };
        if let Err(misfit) = held(&session.holdings, &library.0) {
            self.refuse(|_| Err(misfit.into()));
            return Ok(None);
        }
        if carrier.as_ref().is_none_or(|old| old.library != library || old.plans != plans) {
            let shape = self.steady.shape(&plans)?;
            let in_overlap = OVERLAP_TIME.div_duration_f64(shape.period) as usize;
            let permits = in_overlap.clamp(FEWEST_OVERLAPPING, MOST_OVERLAPPING);
            tracing::info!(%library, shape.width, period = ?shape.period, "steady rounds");
            *carrier = Some(Carrier {
                library,
                plans,
                shape,
                overlapping: Semaphore::new(permits).into(),
            });
        }
        Ok(carrier.clone().map(|carrier| (session, carrier)))
    }

    fn start_round(
        self: &Arc<Self>,
        session: Session,
        carrier: &Carrier,
        departs: Instant,
        rounds: &mut JoinSet<()>,
    ) {
        self.refuse(|waiting| carrier.admit(&session, waiting));
        let Ok(permit) = carrier.overlapping.clone().try_acquire_owned() else { return };
        let turns = self.take_turns(carrier);
        let clock = self.clone();
        let carrier = carrier.clone();
        rounds.spawn(async move {
            let asked = carrier.ask(&*clock.host, session, &turns, departs).await;
            drop(permit);
            clock.finish(asked, turns).await;
        });
    }

    fn take_turns(&self, carrier: &Carrier) -> Vec<Turn<H>> {
        let mut calls = self.queue.calls();
        let keeps_up = |waiting: &&mut Waiting<H>| REPLIES - waiting.reply.capacity() < MOST_UNREAD;
        let mut ready: Vec<&mut Waiting<H>> = calls.iter_mut().filter(keeps_up).collect();
        let unserved =
            ready.iter_mut().map(|waiting| (&waiting.call, &mut waiting.unserved)).collect();
        let served = assign(carrier.plans.largest(), carrier.shape.width, unserved);
        let mut turns: Vec<Turn<H>> = Vec::new();
        for (waiting, pieces) in ready.iter().zip(served).filter(|(_, pieces)| !pieces.is_empty()) {
            turns.push(waiting.turn(pieces, turns.last().map_or(0, |turn| turn.in_round.end)));
        }
        turns
    }

    /// Serves the turns of a round that has arrived, or lets their pieces wait again.
    async fn finish(&self, asked: Result<Asked, Failure>, turns: Vec<Turn<H>>) {
        {
            let succeeded = asked.is_ok();
            let mut calls = self.queue.calls();
            for turn in &turns {
                let is_its = |waiting: &&mut Waiting<H>| waiting.reply.same_channel(&turn.reply);
                let Some(waiting) = calls.iter_mut().find(is_its) else { continue };
                waiting.unserved.land(&turn.pieces, succeeded);
                waiting.since = if succeeded { Instant::now() } else { waiting.since };
            }
            calls.retain(|waiting| !waiting.unserved.is_done());
        }
        let result = match asked {
            Ok(asked) => {
                let delivered = self.host.deliver(asked, &turns).await;
                delivered.inspect_err(|failure| turns.iter().for_each(|turn| turn.fail(failure)))
            }
            Err(failure) => {
                self.expire(&failure);
                Err(failure)
            }
        };
        result.unwrap_or_else(|failure| self.host.failed(&failure));
    }

    /// Gives `failure` to the calls that have got nothing for the whole timeout.
    fn expire(&self, failure: &Failure) {
        self.refuse(|waiting| {
            if waiting.since.elapsed() < self.timeout { Ok(()) } else { Err(failure.clone()) }
        });
    }

    /// Drops the calls that have left, and fails those that do not pass `check`.
    fn refuse(&self, check: impl Fn(&Waiting<H>) -> Result<(), Failure>) {
        let stays = |waiting: &Waiting<H>| {
            !waiting.has_left()
                && check(waiting).inspect_err(|failure| waiting.fail(failure)).is_ok()
        };
        self.queue.calls().retain(stays);
    }
}

impl Carrier {
    fn admit<H: Host>(
        &self,
        session: &Session,
        Waiting { call, .. }: &Waiting<H>,
    ) -> Result<(), Failure> {
        check_fit(session, call)?;
        if call.library != self.library {
            let is_behind = session.holdings.outdates(call.library);
            return Err(if is_behind { Misfit::Stale } else { Misfit::Newer }.into());
        }
        if !call
            .plans
            .values()
            .all(|plan| plan.joins(self.plans.largest()) && self.plans.trust().covers(plan.trust()))
        {
            return Err(Misfit::Plan.into());
        }
        if !call.takes_turns && !fits_one_round(call, self.shape.width) {
            let text = "one steady round cannot carry all these names; ask for one at a time, or upgrade mupir";
            return Err(QueryError::Malformed(text).into());
        }
        Ok(())
    }

    /// Draws a round, sends it when it `departs`, and reads it to its end, idle or not.
    async fn ask<H: Host>(
        &self,
        host: &H,
        session: Session,
        turns: &[Turn<H>],
        departs: Instant,
    ) -> Result<Asked, Failure> {
        let mut pieces: Vec<(u32, u32)> = Vec::new();
        for Turn { call, pieces: of_call, .. } in turns {
            pieces.extend(of_call.iter().map(|&piece| (call.user, call.runs.piece(piece).message)));
        }
        let demands: Vec<Demand> = pieces.iter().map(|&(_, message)| message.into()).collect();
        let Self { library, plans, shape, .. } = self.clone();
        let class = ClassId { library, index: 0 };
        let most_requests = session.most_requests;
        let schedule = blocking(move || {
            Schedule::steady(class, plans.largest(), shape.width, most_requests, &pieces)
        });
        let drawn = session.draw(schedule.await?, demands).await?;

        let round = drawn.round.clone();
        sleep_until(departs).await;
        let mut answers = session.ask(drawn, Reading::Steady, &host.scratch());
        answers.ended().await?;
        Ok(Asked { session, round, answers })
    }
}

/// The first tick after `last` that has not passed.
fn next_tick(last: Instant, period: Duration) -> Instant {
    let missed = last.elapsed().as_nanos() / period.as_nanos().max(1);
    last + period * (missed as u32 + 1)
}
