//! Rounds that leave on the clock, whether or not anyone asks.
//!
//! Nothing that a database can see depends on a call: the shape follows from the plan and the rate, the
//! times from the clock, and a round is left out only because a database is down or behind. The clock's
//! threads do the same work for an idle round as for a full one, and hand the answers to the callers'.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mupir_wire::internal::{LinkCause, LinkError, Patience, lock};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until};

use crate::admission::held;
use crate::databases::answers::Reading;
use crate::databases::session::Session;
use crate::error::Error;
use crate::failure::{Failure, Misfit};
use crate::host::{Asked, Host, Miss, Turn, Waiting};
use crate::lanes::assign;
use crate::lateness::Lateness;
use crate::linger::Linger;
use crate::pacing::ClockSettings;
use crate::queue::{Queue, Queued};
use crate::shortfall::{Gauge, Verdict};
use crate::steady_plan::{MOST_OVERLAPPING, SteadyPlan};

/// How often the databases are asked what they hold, or are dialled again.
const DESCRIBE_PERIOD: Duration = Duration::from_secs(1);
/// While a lingering clock is stopped, that is done only at one in so many of those times.
const STOPPED_PERIODS: u32 = 600;
/// A round is closed and drawn a period ahead, less this part, in which the one before it leaves alone.
const DEPARTURE_DIVISOR: u32 = 20;
/// A caller with this many turns unread gets no more until it catches up.
const MOST_UNREAD: usize = 4;
/// Room for every reply that a call can have unread.
pub(crate) const REPLIES: usize = MOST_UNREAD + 2 * (MOST_OVERLAPPING as usize + 2);

/// The databases as they last described themselves, once they have been tried.
pub(crate) type Described = watch::Sender<Option<Result<Session, Error>>>;

/// Runs steady rounds.
pub(crate) struct Clock<H: Host> {
    host: Arc<H>,
    queue: Arc<Queue<Waiting<H>>>,
    described: Described,
    /// Whether rounds are leaving.
    running: watch::Sender<bool>,
    /// Whether a description has been left out since the last one.
    is_description_old: AtomicBool,
    settings: ClockSettings,
    /// How long a call outlasts rounds that all fail.
    timeout: Duration,
    /// The runtime that the callers are on.
    callers: Handle,
    /// Without it the clock never stops.
    linger: Option<Linger>,
    lateness: Mutex<Lateness>,
    gauge: Mutex<Gauge>,
    /// It starts again with each round that ends well.
    outage: Mutex<Outage>,
}

/// The time in which no round has ended well.
struct Outage {
    patience: Patience,
    has_had_silence: bool,
}

impl<H: Host> Clock<H> {
    /// It must be called within the callers' runtime.
    pub(crate) fn new(
        host: Arc<H>,
        queue: Arc<Queue<Waiting<H>>>,
        described: Described,
        settings: ClockSettings,
        timeout: Duration,
    ) -> Self {
        Self {
            host,
            queue,
            described,
            running: watch::Sender::new(settings.linger.is_none()),
            is_description_old: false.into(),
            settings,
            timeout,
            callers: Handle::current(),
            linger: settings.linger.map(Linger::new),
            lateness: Mutex::default(),
            gauge: Mutex::default(),
            outage: Outage::new(timeout).into(),
        }
    }

    /// Whether rounds are leaving, from now on.
    pub(crate) fn running(&self) -> watch::Receiver<bool> {
        self.running.subscribe()
    }

    /// Runs for ever.
    pub(crate) async fn run(self) {
        let clock = Arc::new(self);
        let mut rounds = JoinSet::new();
        let ticking = async {
            let mut plan: Option<SteadyPlan> = None;
            loop {
                clock.until_needed().await;
                clock.running.send_replace(true);
                clock.tick(&mut plan, &mut rounds).await;
                clock.running.send_replace(false);
            }
        };
        tokio::join!(clock.describe(), ticking);
    }

    /// Follows the databases through restarts and updates, on a clock of its own.
    async fn describe(&self) {
        let mut clock = interval(DESCRIBE_PERIOD);
        clock.set_missed_tick_behavior(MissedTickBehavior::Skip);
        for period in (0..STOPPED_PERIODS).cycle() {
            clock.tick().await;
            let are_usable = matches!(*self.described.borrow(), Some(Ok(_)));
            if period == 0 || !are_usable || *self.running.borrow() {
                self.describe_now().await;
            } else {
                self.is_description_old.store(true, Relaxed);
            }
        }
    }

    async fn describe_now(&self) {
        self.is_description_old.store(false, Relaxed);
        self.described.send_replace(Some(self.host.session().await));
    }

    /// Waits for a reason to start, and meanwhile refuses the calls that may not be one.
    async fn until_needed(&self) {
        let Some(linger) = &self.linger else { return };
        let waits = |waiting: &Waiting<H>| waiting.unserved.needs_lanes();
        while !self.is_anyone_reading() {
            self.refuse(|waiting| match waiting.call.is_passive && waits(waiting) {
                true => Err(Misfit::Stopped.into()),
                false => Ok(()),
            });
            tokio::select! {
                biased;
                () = linger.until_trouble() => return,
                () = self.queue.until(|calls| calls.iter().any(waits)) => {}
            }
        }
    }

    /// Pieces that are on their way do not count, since a database can hold them there.
    fn is_anyone_reading(&self) -> bool {
        let calls = self.queue.calls();
        calls.iter().any(|waiting| !waiting.call.is_passive && waiting.unserved.needs_lanes())
    }

    /// Starts a round in each period, until it has lingered for long enough.
    async fn tick(self: &Arc<Self>, plan: &mut Option<SteadyPlan>, rounds: &mut JoinSet<()>) {
        let _ = self.described.subscribe().wait_for(Option::is_some).await;
        // The connections may have died while the clock stood.
        if self.is_description_old.load(Relaxed) {
            self.describe_now().await;
        }
        lock(&self.gauge).restart();
        let started = Instant::now();
        let mut closed = started;
        let mut closes = started;
        loop {
            if let Some(linger) = &self.linger {
                // Whoever waits now came after the last tick, in that tick's grain.
                if self.is_anyone_reading() {
                    linger.note_read(closed);
                }
                if closes >= linger.stop(started) {
                    return;
                }
            }
            let period = self.start_round(plan, closes, rounds).await;
            while rounds.try_join_next().is_some() {}
            lock(&self.lateness).note(closes + lead(period), period);
            closed = closes;
            closes = next_tick(closes, period);
            sleep_until(closes).await;
        }
    }

    /// Starts the round that `closes` now, if there can be one, and gives the time until the next.
    async fn start_round(
        self: &Arc<Self>,
        plan: &mut Option<SteadyPlan>,
        closes: Instant,
        rounds: &mut JoinSet<()>,
    ) -> Duration {
        let (session, plan) = match self.follow(plan).await {
            Ok(Some(current)) => current,
            Ok(None) => return self.settings.window,
            Err(failure) => {
                lock(&self.gauge).restart();
                self.host.missed(Miss::LeftOut);
                self.note_trouble();
                self.expire(&failure);
                return self.settings.window;
            }
        };
        let period = plan.shape.period;
        // A call whose pieces are all on their way gets them, whatever has changed since they left.
        self.refuse(|waiting| match waiting.unserved.needs_lanes() {
            true => plan.admit(&session, &waiting.call),
            false => Ok(()),
        });
        self.judge_links(&plan, &session);
        let Ok(permit) = plan.permits.clone().try_acquire_owned() else {
            lock(&self.gauge).note_lost_round();
            self.host.missed(Miss::LeftOut);
            self.note_trouble();
            return period;
        };
        let turns = self.take_turns(&plan);
        let clock = self.clone();
        rounds.spawn(async move {
            let asked = clock.ask(&plan, session, &turns, closes + lead(period)).await;
            drop(permit);
            clock.finish(asked, turns).await;
        });
        period
    }

    /// Brings `plan` up to date with the site's.
    async fn follow(
        &self,
        plan: &mut Option<SteadyPlan>,
    ) -> Result<Option<(Session, SteadyPlan)>, Failure> {
        let Some(session) = self.described.borrow().clone().transpose()? else { return Ok(None) };
        let Some((library, plans)) = self.host.site_plan(&session).await? else { return Ok(None) };
        if let Err(misfit) = held(&session.holdings, &library.0) {
            self.refuse(|_| Err(misfit.into()));
            return Ok(None);
        }
        if plan.as_ref().is_none_or(|old| old.library != library || old.plans != plans) {
            let queries = session.holdings.queries(library, self.host.queries());
            *plan = Some(SteadyPlan::new(library, plans, self.settings, queries)?);
        }
        Ok(plan.clone().map(|plan| (session, plan)))
    }

    fn judge_links(&self, plan: &SteadyPlan, session: &Session) {
        let received = session.fleet.servers.received();
        match lock(&self.gauge).tick(plan, self.settings.bits_per_second, received) {
            Some(Verdict::FellShort(how)) => self.host.fell_short(Some(&how.to_string())),
            Some(Verdict::KeptUp) => self.host.fell_short(None),
            None => {}
        }
    }

    fn take_turns(&self, plan: &SteadyPlan) -> Vec<Turn<H>> {
        let mut calls = self.queue.calls();
        let keeps_up = |waiting: &&mut Waiting<H>| REPLIES - waiting.reply.capacity() < MOST_UNREAD;
        let mut ready: Vec<&mut Waiting<H>> = calls.iter_mut().filter(keeps_up).collect();
        let unserved =
            ready.iter_mut().map(|waiting| (&waiting.call, &mut waiting.unserved)).collect();
        let served = assign(plan.plans.largest(), plan.shape.width, unserved);
        let mut turns: Vec<Turn<H>> = Vec::new();
        for (waiting, pieces) in ready.iter().zip(served).filter(|(_, pieces)| !pieces.is_empty()) {
            turns.push(waiting.turn(pieces, turns.last().map_or(0, |turn| turn.in_round.end)));
        }
        turns
    }

    /// Draws a round, sends it when it `departs`, and reads it to its end, idle or not.
    async fn ask(
        &self,
        plan: &SteadyPlan,
        session: Session,
        turns: &[Turn<H>],
        departs: Instant,
    ) -> Result<Asked, Failure> {
        let drawn = plan.draw(&session, turns).await?;
        let round = drawn.round.clone();
        sleep_until(departs).await;
        if lock(&self.lateness).note(departs, plan.shape.period) {
            self.host.missed(Miss::Late);
        }
        let reading = Reading::Steady { deadline: plan.deadline(self.timeout) };
        let mut answers = session.ask(drawn, reading, &self.host.scratch());
        if let Err(error) = answers.ended().await {
            let is_overdue = matches!(error.link(), Some(LinkError::Overdue(_)));
            if is_overdue {
                lock(&self.gauge).note_lost_round();
            }
            if is_overdue || error.is_stall() {
                lock(&self.outage).note_silence(self.timeout);
            }
            return Err(error.into());
        }
        if departs.elapsed() > plan.overlap() {
            self.note_trouble();
        }
        Ok(Asked::new(session, round, answers))
    }

    /// Serves the turns of a round that has arrived, or lets their pieces wait again.
    async fn finish(self: Arc<Self>, asked: Result<Asked, Failure>, turns: Vec<Turn<H>>) {
        match asked {
            Ok(asked) => {
                *lock(&self.outage) = Outage::new(self.timeout);
                self.land(&turns, true);
                let mut delivery = JoinSet::new();
                delivery.spawn_on(self.clone().deliver(asked, turns), &self.callers);
                delivery.join_next().await;
            }
            Err(failure) => {
                self.note_trouble();
                self.land(&turns, false);
                self.expire(&failure);
                self.host.failed(&failure);
            }
        }
    }

    async fn deliver(self: Arc<Self>, asked: Asked, turns: Vec<Turn<H>>) {
        if let Err(failure) = self.host.deliver(asked, &turns).await {
            turns.iter().for_each(|turn| turn.fail(&failure));
            self.host.failed(&failure);
        }
    }

    /// Tells the calls of `turns` that their round has ended, and drops those that need no other.
    fn land(&self, turns: &[Turn<H>], succeeded: bool) {
        let mut calls = self.queue.calls();
        for turn in turns {
            let its_call = calls.iter_mut().find(|waiting| waiting.reply.same_channel(&turn.reply));
            if let Some(waiting) = its_call {
                waiting.unserved.land(&turn.pieces, succeeded);
            }
        }
        calls.retain(|waiting| !waiting.unserved.is_done());
    }

    fn note_trouble(&self) {
        if let Some(linger) = &self.linger {
            linger.note_trouble();
        }
    }

    /// Gives `failure` to the calls that have waited for the whole timeout while no round ended well.
    fn expire(&self, failure: &Failure) {
        let is_spent = lock(&self.outage).patience.is_spent();
        self.refuse(|waiting| match !is_spent || waiting.since.elapsed() < self.timeout {
            true => Ok(()),
            false => Err(failure.clone()),
        });
    }

    /// Drops the calls that have left, and fails those that do not pass `check`.
    fn refuse(&self, check: impl Fn(&Waiting<H>) -> Result<(), Failure>) {
        self.queue.calls().retain(|waiting| {
            !waiting.has_left()
                && check(waiting).inspect_err(|failure| waiting.fail(failure)).is_ok()
        });
    }
}

impl Outage {
    fn new(timeout: Duration) -> Self {
        Self { patience: Patience::new(timeout), has_had_silence: false }
    }

    /// It takes the whole `timeout` to notice a silent connection, so a new one gets that time once more.
    fn note_silence(&mut self, timeout: Duration) {
        if !self.has_had_silence {
            *self = Self { has_had_silence: true, ..Self::new(timeout) };
        }
    }
}

/// The time from the closing of a round to its departure.
fn lead(period: Duration) -> Duration {
    period - period / DEPARTURE_DIVISOR
}

/// The first tick after `last` that has not passed.
fn next_tick(last: Instant, period: Duration) -> Instant {
    let missed = last.elapsed().as_nanos() / period.as_nanos().max(1);
    last + period * (missed as u32 + 1)
}
