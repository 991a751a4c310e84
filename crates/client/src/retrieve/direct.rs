//! The direct route: a client runs its own rounds, and decodes the databases' answers as they come.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::future::join_all;
use mupir_core::LibraryId;
use mupir_core::internal::{Booking, Feed, Round, SitePlan};
use mupir_wire::internal::{blocking, lock};

use crate::cache::file::Cache;
use crate::databases::answers::Answers;
use crate::databases::connections::Connections;
use crate::databases::session::Session;
use crate::error::Error;
use crate::report::Summary;
use crate::retrieve::decode::{Packets, Task, decode};
use crate::retrieve::delivery::{Delivery, Fetch, Unchecked};
use crate::rounds::admission::{Admission, check_fit};
use crate::rounds::failure::Failure;
use crate::rounds::host::{Asked, Host, Room, Turn};
use crate::rounds::runner::{Runner, Threads, Timing, Turns};

/// All calls of a direct client may share a round.
const CLIENT: u64 = 1;
/// A client's calls are its own, so only its memory limits a round.
const ROOM: Room = Room { plans: usize::MAX, draw_bytes: 2 << 30, answer_bytes: u64::MAX };

/// A client's own queue and clock.
pub(crate) struct Direct {
    pub(crate) host: Arc<Decoders>,
    pub(crate) timing: Timing,
    runner: Runner<Decoders>,
}

/// Hands the answers of each round to the deliveries of its calls.
pub(crate) struct Decoders {
    pub(crate) connections: Connections,
    /// The client's cache, whose plan steady rounds follow.
    cache: Arc<Mutex<Option<Cache>>>,
}

impl Direct {
    pub(crate) fn start(
        connections: Connections,
        cache: Arc<Mutex<Option<Cache>>>,
        timing: Timing,
    ) -> Result<Self, Error> {
        let threads = Threads::for_dialer(connections.dialer());
        let host = Arc::new(Decoders { connections, cache });
        Ok(Self { runner: Runner::start(host.clone(), timing, threads)?, host, timing })
    }

    /// The databases as they describe themselves now, or without `is_renewed` as they last did. Under
    /// steady rounds only the clock asks them.
    pub(crate) async fn session(&self, is_renewed: bool) -> Result<Session, Error> {
        match self.runner.described().await {
            Some(Ok(session)) => Ok(session),
            Some(Err(Failure::Databases(error))) => Err(error.duplicate()),
            _ if is_renewed => self.host.connections.current().await,
            _ => self.host.connections.session().await,
        }
    }

    /// Gets the pieces of all `fetches`, in one round if that can hold them.
    pub(crate) async fn download(
        &self,
        fetches: Vec<Fetch>,
    ) -> Result<Vec<(Unchecked, Summary)>, Error> {
        fetches
            .iter()
            .for_each(|fetch| self.host.connections.allow_spare(fetch.cache.plan().site().spare()));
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
            absent: self.timing.absent,
            room: ROOM,
        };
        let check = move |fetch: &Fetch| {
            let call = fetch.call(CLIENT);
            let fit = check_fit(&admission.session, &call).and_then(|()| {
                match fetch.cache.header.is_sealed() {
                    true => admission.check_alone(&(call.clone(), 0..call.pieces())),
                    false => Ok(()),
                }
            });
            fit.map_err(|failure| failure.error(&fetch.cache))
        };
        let checked = blocking(move || fetches.iter().try_for_each(check)).await;
        checked.inspect_err(|_| self.host.connections.expire())
    }
}

async fn take_turns(
    (delivery, mut turns): (Arc<Delivery>, Turns<Decoders>),
) -> Result<(Unchecked, Summary), Error> {
    let mut total: Option<Summary> = None;
    while let Some(summary) =
        turns.next().await.map_err(|failure| failure.error(&delivery.fetch.cache))?
    {
        total = Some(summary.after(total));
    }
    Ok((delivery.end(), total.expect("a call has a piece")))
}

impl Host for Decoders {
    type Caller = Arc<Delivery>;
    type Served = Summary;

    async fn session(&self) -> Result<Session, Error> {
        let session = self.connections.session().await;
        // What the databases say is good for one round.
        self.connections.expire();
        session
    }

    async fn site_plans(&self, _: &Session) -> Result<Option<(LibraryId, SitePlan)>, Error> {
        Ok(lock(&self.cache)
            .as_ref()
            .map(|cache| (cache.header.library, cache.header.plans.clone())))
    }

    async fn room(&self, _: &Session) -> Room {
        ROOM
    }

    async fn deliver(
        &self,
        Asked { session, round, mut answers }: Asked,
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

        let databases = session.new_traffic();
        for turn in turns {
            turn.serve(Summary {
                databases: databases.clone(),
                planned_load: schedule.load(),
                size: schedule.size(),
                refill: false,
                outdated: session.holdings.outdates(turn.call.library),
                faults: answers.faults.list(),
                reception: None,
            });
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
    async fn read(&mut self, database: usize, _: usize) -> Result<Bytes, Error> {
        let stripe = self.streams[database].next().await?;
        Ok(stripe.expect("a reader ends with its last stripe or an error"))
    }
}
