//! From a list of requests to batches and groups. The batches follow from no demand, so nothing that
//! a database is asked can show one.

use std::ops::Range;

use num_rational::BigRational;

use crate::fraction::{Fraction, ratio};
use crate::library::class::ClassSize;
use crate::library::id::ClassId;
use crate::limits;
use crate::plan::class_plan::Plan;
use crate::query::encoding::Queries;
use crate::query::error::QueryError;
use crate::query::lanes::Lanes;
use crate::query::roster::Roster;
use crate::round::batch::{Batch, Batches};
use crate::round::pool::{Cap, Pool, Pooled, check_seats, paired_dummies, pools};
use crate::round::request::{Absent, Request};
use crate::round::share::{Booking, Share};

/// What a draw holds for each request beside its selectors, and for each of its lanes.
const REQUEST_BYTES: u64 = 128;
const LANE_BYTES: u64 = 32;

/// The batches of a round, and each piece's seats in them. Pieces are numbered request after request,
/// and by lane within each.
#[derive(Clone)]
pub struct Schedule {
    /// By class, and then by the offset of their segments.
    batches: Vec<Batch>,
    /// For each piece, and each part of its plan. Dummies that need the same selectors in two batches
    /// follow the real pieces.
    bookings: Vec<Vec<Booking>>,
    pieces: usize,
    load: BigRational,
    size: ClassSize,
    queries: Queries,
}

impl Schedule {
    /// A segment that would cost more than its K messages downloads those instead.
    pub fn new(requests: &[Request<'_>], absent: Absent) -> Result<Self, QueryError> {
        Self::limited(requests, absent, limits::USERS as u32)
    }

    /// As [`Self::new`], for databases that take at most `most_requests` in one query.
    pub fn limited(
        requests: &[Request<'_>],
        absent: Absent,
        most_requests: u32,
    ) -> Result<Self, QueryError> {
        Self::build(requests, absent, Cap::Library, most_requests)
    }

    /// As [`Self::new`], but every segment runs its own code, whatever that costs.
    pub fn uncapped(requests: &[Request<'_>], absent: Absent) -> Result<Self, QueryError> {
        Self::build(requests, absent, Cap::None, limits::USERS as u32)
    }

    /// A steady round, in which every member has one request of `width` whatever is asked. Each of
    /// `pieces` is a user and a message, and no two may need one lane of one member for different
    /// messages.
    pub fn steady(
        class: ClassId,
        plan: &Plan,
        width: u32,
        most_requests: u32,
        pieces: &[(u32, u32)],
    ) -> Result<Self, QueryError> {
        let mut schedule = Self::empty(plan.size(), pieces.len(), 0);
        for (place, part) in plan.parts().iter().enumerate() {
            let lanes = if part.point.code.has_lanes() { Lanes::all(width) } else { Lanes::ONE };
            let roster = Roster::new(vec![1; part.segment.layout().array().members() as usize]);
            let batches = Batches::coded(class, part, lanes, &roster, most_requests, u64::MAX)?;
            let batches = batches.expect("there is no cap");
            for (piece, &(user, message)) in pieces.iter().enumerate() {
                let request = Request { class, plan, user, lanes };
                schedule.book(&batches, piece, request, place, 0, message % lanes.width());
            }
            schedule.append(batches, plan, place);
        }
        Ok(schedule)
    }

    /// The same batches, each with keys if `queries` asks for them, they can serve, and they are shorter.
    pub fn with_queries(mut self, queries: Queries) -> Self {
        for batch in &mut self.batches {
            batch.encode(queries);
        }
        Self { queries, ..self }
    }

    /// What [`Self::with_queries`] has asked for.
    pub fn queries(&self) -> Queries {
        self.queries
    }

    /// The batches, in the order in which the databases answer them.
    pub fn batches(&self) -> &[Batch] {
        &self.batches
    }

    /// How many pieces were asked for.
    pub fn pieces(&self) -> usize {
        self.pieces
    }

    /// The one walk over a round: for each of `pieces`, a booking for each part of its plan.
    pub fn bookings(&self, pieces: Range<usize>) -> impl Iterator<Item = &Booking> + Clone {
        self.bookings[pieces].iter().flatten()
    }

    /// The bookings of each dummy whose selectors must be the same in all of them.
    pub(crate) fn paired_dummies(&self) -> &[Vec<Booking>] {
        &self.bookings[self.pieces..]
    }

    /// The class with the largest messages among those that are asked.
    pub fn size(&self) -> ClassSize {
        self.size
    }

    /// R for this round as it was asked, without padding, in messages of [`Self::size`].
    pub fn load(&self) -> Fraction {
        Fraction(self.load.clone())
    }

    /// Answer bytes that it will need, padding included. Reports count theirs instead.
    pub fn answer_bytes(&self) -> u64 {
        self.batches.iter().map(Batch::answer_bytes).fold(0, u64::saturating_add)
    }

    /// How many databases all its batches can do without.
    pub fn spare(&self) -> u32 {
        let asked = self.batches.iter().filter(|batch| batch.answer_bytes() > 0);
        asked.map(Batch::spare).min().unwrap_or(u32::MAX)
    }

    /// Bytes that a coordinator holds for it: the answers, and what they are combined into.
    pub fn spool_bytes(&self) -> u64 {
        self.batches
            .iter()
            .map(Batch::combined_bytes)
            .fold(self.answer_bytes(), u64::saturating_add)
    }

    /// Bytes of selectors in the queries to all databases.
    pub fn selector_bytes(&self) -> u64 {
        self.batches.iter().flat_map(Batch::shapes).map(|shape| shape.selector_bytes()).sum()
    }

    /// About how much memory its draws and queries take.
    pub fn draw_bytes(&self) -> u64 {
        let mut bytes = self.selector_bytes();
        for batch in &self.batches {
            let each = REQUEST_BYTES + LANE_BYTES * u64::from(batch.lanes().count());
            bytes += batch.roster().requests() * each;
        }
        bytes
    }

    fn empty(size: ClassSize, pieces: usize, dummies: usize) -> Self {
        let bookings = vec![Vec::new(); pieces + dummies];
        let load = BigRational::default();
        Self { batches: Vec::new(), bookings, pieces, load, size, queries: Queries::Bits }
    }

    fn build(
        requests: &[Request<'_>],
        absent: Absent,
        cap: Cap,
        most_requests: u32,
    ) -> Result<Self, QueryError> {
        let sizes = requests.iter().map(|request| request.plan.size());
        let size = sizes.max_by_key(|size| size.message_bytes);
        let size = size.ok_or(QueryError::Malformed("a round needs a request"))?;
        let pieces = requests.iter().map(|request| request.lanes.count() as usize).sum();
        let dummies = if absent == Absent::Filled { paired_dummies(requests)? } else { Vec::new() };

        let mut schedule = Self::empty(size, pieces, dummies.len());
        let pools = pools(&[requests, &dummies].concat(), cap);
        let same_segment =
            |a: &Pool<'_>, b: &Pool<'_>| a.class == b.class && a.part().joins(b.part());
        for pools in pools.chunk_by(same_segment) {
            schedule.add_segment(pools, absent, cap, most_requests)?;
        }
        for parts in &mut schedule.bookings {
            parts.sort_by_key(|booking| booking.part);
        }
        Ok(schedule)
    }

    /// Adds the pools of one segment, which differ in their lanes. The cap is for all of them together.
    fn add_segment(
        &mut self,
        pools: &[Pool<'_>],
        absent: Absent,
        cap: Cap,
        most_requests: u32,
    ) -> Result<(), QueryError> {
        let first = &pools[0];
        let point = &first.part().point;
        let may_send_whole = cap == Cap::Library && first.part().may_send_whole();
        let all_packets = u64::from(point.site.messages) * u64::from(point.layout.packets());
        let mut packets_left = if may_send_whole { all_packets } else { u64::MAX };

        let mut coded: Vec<Batches> = Vec::new();
        for pool in pools {
            let roster = pool.roster(absent);
            let batches = if may_send_whole && pool.names_every_message() {
                Some(Batches::whole(pool.class, pool.part(), pool.lanes)?)
            } else if may_send_whole && uploads_too_much(pool, &roster) {
                None
            } else {
                Batches::coded(
                    pool.class,
                    pool.part(),
                    pool.lanes,
                    &roster,
                    most_requests,
                    packets_left,
                )?
            };
            let Some(batches) = batches.filter(|batches| batches.packets() <= packets_left) else {
                break;
            };
            packets_left -= batches.packets();
            coded.push(batches);
        }

        if coded.len() < pools.len() {
            let whole = Batches::whole(first.class, first.part(), Lanes::ONE)?;
            for pool in pools {
                self.seat(pool, &whole);
            }
            self.append(whole, first.plan, first.place);
            return Ok(());
        }
        for (pool, batches) in pools.iter().zip(coded) {
            self.seat(pool, &batches);
            self.append(batches, pool.plan, pool.place);
        }
        Ok(check_seats(self.batches.iter().map(|batch| batch.roster().requests()).sum())?)
    }

    /// Gives each member's requests the seats that it has in `batches`, in turn.
    fn seat(&mut self, pool: &Pool<'_>, batches: &Batches) {
        let layout = pool.part().segment.layout();
        let mut seated = vec![0; layout.array().members() as usize];
        for Pooled { request, place, pieces, .. } in &pool.requests {
            let earlier = &mut seated[layout.member(request.user) as usize];
            for (piece, lane) in pieces.clone().zip(pool.lanes.range()) {
                self.book(batches, piece, *request, *place, *earlier, lane);
            }
            *earlier += 1;
        }
    }

    /// Books `piece` in `batches`, which are about to be appended, after `earlier` requests of its member.
    fn book(
        &mut self,
        batches: &Batches,
        piece: usize,
        request: Request<'_>,
        part: usize,
        earlier: usize,
        lane: u32,
    ) {
        let (batch, seat) = batches.seat(request.user, earlier, lane);
        self.bookings[piece].push(Booking {
            piece,
            part,
            share: Share::new(request.plan, &request.plan.parts()[part], request.user),
            batch: self.batches.len() + batch,
            seat,
            whole: batches.is_whole,
        });
    }

    /// `batches` are for the part of `plan` at `place`.
    fn append(&mut self, batches: Batches, plan: &Plan, place: usize) {
        let of_largest = ratio(plan.message_bytes().max(1), self.size.message_bytes.max(1));
        let load: BigRational = batches.list.iter().map(|batch| batch.load().0).sum();
        self.load += load * plan.shares().swap_remove(place).0 * of_largest;
        self.batches.extend(batches.list);
    }
}

/// Whether the selectors alone would outweigh all K messages. The planner has weighed those of one
/// request for each user.
fn uploads_too_much(pool: &Pool<'_>, roster: &Roster) -> bool {
    let point = &pool.part().point;
    let length = pool.part().segment.length();
    let selector_bits = point.selector_bits() * roster.requests();
    let upload = u64::from(point.site.databases) * selector_bits / 8;
    let is_unplanned = roster.requests() > point.site.users.into() && length > 0;
    is_unplanned && upload > u64::from(point.site.messages) * length
}
