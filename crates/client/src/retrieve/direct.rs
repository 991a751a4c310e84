//! The direct route: a client runs its own rounds, and decodes the databases' answers as they come.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::future::join_all;
use mupir_core::internal::{Booking, Feed, Round, SitePlan};
use mupir_core::{LibraryId, Queries};
use mupir_rounds::{
    Admission, Answers, Asked, Connections, Error as RoundError, Failure, Host, Miss, Pacing,
    RoundLimits, Runner, Session, Turn, Turns, check_fit,
};
use mupir_wire::internal::{blocking, lock};

use crate::cache::file::Cache;
use crate::error::Error;
use crate::report::{Fault, SharedRound, Summary, Traffic};
use crate::retrieve::decode::{Packets, Task, decode};
use crate::retrieve::delivery::{Delivery, Fetch, Unchecked};
use crate::retrieve::refusal::error_for;

/// All calls of a direct client may share a round.
const CLIENT: u64 = 1;
/// A client's calls are its own, so only its memory limits a round.
const LIMITS: RoundLimits =
    RoundLimits { plans: usize::MAX, draw_bytes: 2 << 30, answer_bytes: u64::MAX };

/// A client's own queue and clock.
pub(crate) struct Direct {
    pub(crate) host: Arc<DirectHost>,
    pub(crate) pacing: Pacing,
    pub(crate) runner: Runner<DirectHost>,
}

/// Hands the answers of each round to the deliveries of its calls.
pub(crate) struct DirectHost {
    pub(crate) connections: Connections,
    /// The client's cache, whose plan steady rounds follow.
    cache: Arc<Mutex<Option<Cache>>>,
    queries: Option<Queries>,
    pub(crate) clock: Mutex<ClockRecord>,
}

/// How steady rounds have kept their times.
#[derive(Default)]
pub(crate) struct ClockRecord {
    pub(crate) shortfall: Option<String>,
    pub(crate) late_rounds: u64,
    pub(crate) left_out_rounds: u64,
}

impl Direct {
    pub(crate) fn start(
        connections: Connections,
        cache: Arc<Mutex<Option<Cache>>>,
        pacing: Pacing,
        queries: Option<Queries>,
    ) -> Result<Self, Error> {
        let host = Arc::new(DirectHost { connections, cache, queries, clock: Mutex::default() });
        let runner = Runner::start(host.clone(), pacing, None, host.connections.dialer())?;
        Ok(Self { host, pacing, runner })
    }

    /// The databases as they describe themselves now, or without `is_renewed` as they last did. Under
    /// steady rounds only the clock asks them.
    pub(crate) async fn session(&self, is_renewed: bool) -> Result<Session, Error> {
        let session = match self.runner.described().await {
            Some(described) => described,
            None if is_renewed => self.host.connections.current().await,
            None => self.host.connections.session().await,
        };
        Ok(session?)
    }

    /// Lets its sessions do without as many databases as the plan of `cache` can.
    pub(crate) fn allow_spare_of(&self, cache: &Cache) -> Result<(), Error> {
        let (trust, given) = (cache.plan().trust(), self.host.connections.servers.count());
        // A session would blame the numbers, which were the cache's and not the caller's.
        if trust.spare > 0 && given < trust.fewest_databases() {
            cache.check_databases(given)?;
        }
        self.host.connections.allow_spare(trust.spare);
        Ok(())
    }

    /// Gets the pieces of all `fetches`, in one round if that can hold them.
    pub(crate) async fn download(
        &self,
        fetches: Vec<Fetch>,
    ) -> Result<Vec<(Unchecked, Summary)>, Error> {
        fetches.iter().try_for_each(|fetch| self.allow_spare_of(&fetch.cache))?;
        if fetches.len() > 1 || fetches.iter().any(|fetch| fetch.cache.header.is_sealed()) {
            self.check(fetches.clone()).await?;
        }
        let start = move || fetches.into_iter().map(|fetch| fetch.start(CLIENT)).collect();
        let started: Result<Vec<_>, Error> = blocking(start).await;
        let started = started?;
        let deliveries: Vec<Arc<Delivery>> =
            started.iter().map(|(_, delivery)| delivery.clone()).collect();
        let turns = self.runner.enter(started).expect("a client's own queue has no limit");
        join_all(deliveries.into_iter().zip(turns).map(take_turns)).await.into_iter().collect()
    }

    /// No ticket is spent, and no other fetch's query sent, beside a fetch that is sure to be refused.
    async fn check(&self, fetches: Vec<Fetch>) -> Result<(), Error> {
        let admission = Admission {
            session: self.session(false).await?,
            absent: self.pacing.absent(),
            limits: LIMITS,
            queries: self.host.queries,
        };
        let checked =
            blocking(move || fetches.iter().try_for_each(|fetch| admit(&admission, fetch))).await;
        checked.inspect_err(|_| self.host.connections.expire())
    }
}

/// It blocks.
fn admit(admission: &Admission, fetch: &Fetch) -> Result<(), Error> {
    let call = fetch.call(CLIENT);
    let mut fit = check_fit(&admission.session, &call);
    if fit.is_ok() && fetch.cache.header.is_sealed() {
        fit = admission.check_alone(&call, 0..call.pieces());
    }
    fit.map_err(|failure| error_for(&fetch.cache, failure))
}

async fn take_turns(
    (delivery, mut turns): (Arc<Delivery>, Turns<DirectHost>),
) -> Result<(Unchecked, Summary), Error> {
    let refused = |failure: Failure| error_for(&delivery.fetch.cache, failure);
    while turns.next().await.map_err(refused)?.is_some() {}
    Ok(delivery.end())
}

impl Host for DirectHost {
    type Caller = Arc<Delivery>;
    type Outcome = ();

    async fn session(&self) -> Result<Session, RoundError> {
        let session = self.connections.session().await;
        // What the databases say is good for one round.
        self.connections.expire();
        session
    }

    async fn site_plan(&self, _: &Session) -> Result<Option<(LibraryId, SitePlan)>, RoundError> {
        Ok(lock(&self.cache)
            .as_ref()
            .map(|cache| (cache.header.library, cache.header.plans.clone())))
    }

    fn queries(&self) -> Option<Queries> {
        self.queries
    }

    fn fell_short(&self, shortfall: Option<&str>) {
        lock(&self.clock).shortfall = shortfall.map(str::to_owned);
    }

    fn missed(&self, miss: Miss) {
        match miss {
            Miss::Late => lock(&self.clock).late_rounds += 1,
            Miss::LeftOut => lock(&self.clock).left_out_rounds += 1,
        }
    }

    async fn limits(&self, _: &Session) -> RoundLimits {
        LIMITS
    }

    async fn deliver(
        &self,
        Asked { id, session, round, mut answers }: Asked,
        turns: &[Turn<Self>],
    ) -> Result<(), Failure> {
        let schedule = round.schedule();
        let mut by_batch: Vec<Vec<Wanted>> = vec![Vec::new(); schedule.batches().len()];
        for turn in turns {
            for booking in schedule.bookings(turn.in_round.clone()) {
                let piece = turn.pieces[booking.piece - turn.in_round.start];
                by_batch[booking.batch].push((turn.caller.clone(), piece, booking.clone()));
            }
        }
        for (batch, wanted) in schedule.batches().iter().zip(by_batch) {
            let drawn = round.clone();
            let tasks = blocking(move || wanted.into_iter().map(|one| task(&drawn, one)).collect());
            let counts: Vec<u64> = batch.decoded_packets().collect();
            decode(batch.segment(), &counts, tasks.await, &mut answers).await?;
        }
        answers.ended().await?;

        let databases: Vec<Traffic> = session.new_traffic().into_iter().map(Into::into).collect();
        let faults: Vec<Fault> = answers.faults.list().into_iter().map(Into::into).collect();
        for turn in turns {
            turn.pieces.iter().for_each(|&piece| turn.caller.note_piece(piece));
            turn.caller.note_round(Summary {
                rounds: Vec::from_iter(SharedRound::new(id, &databases)),
                databases: databases.clone(),
                planned_load: schedule.load(),
                size: schedule.size(),
                refill: false,
                outdated: session.holdings.outdates(turn.call.library),
                faults: faults.clone(),
                reception: None,
            });
            turn.serve(());
        }
        Ok(())
    }
}

/// A delivery, one of its pieces, and where a segment of that is answered.
type Wanted = (Arc<Delivery>, usize, Booking);

fn task(round: &Round, (delivery, piece, booking): Wanted) -> Task {
    let segment = round.schedule().batches()[booking.batch].segment();
    let recipe = round.recipe(&booking);
    let task =
        Task::new(&delivery, piece, booking.part, segment, recipe, Feed::Answers(booking.seat));
    task.expect("a round's recipes fit its batches")
}

impl Packets for Answers {
    type Error = RoundError;

    async fn read(&mut self, database: usize, _: usize) -> Result<Bytes, RoundError> {
        let stripe = self.streams[database].next().await?;
        Ok(stripe.expect("a reader ends with its last stripe or an error"))
    }
}
