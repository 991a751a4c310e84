//! From a list of requests to batches and groups. Nothing here sees a demand, so nothing that
//! follows from it can show one.

use std::collections::BTreeMap;

use num_rational::BigRational;

use crate::code::coding::Code;
use crate::fraction::{Fraction, ratio};
use crate::library::class::ClassSize;
use crate::library::id::ClassId;
use crate::plan::batch::{Batch, runs_of_groups};
use crate::plan::part::Part;
use crate::plan::site_plan::Plan;
use crate::query::error::QueryError;
use crate::query::roster::Roster;
use crate::xor::fold::Seat;

/// That a user wants some message, but not which.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// The size class that the message is in.
    pub class: ClassId,
    /// The plan of the user's cache.
    pub plan: &'a Plan,
    /// From 0.
    pub user: u32,
}

/// What a round does about the users who have no request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Absent {
    /// They get dummy requests, so that the databases do not learn who took part.
    Filled,
    /// They cost nothing, and the databases learn which members ask.
    Skipped,
}

/// The batches of a round, and each request's seats in them.
#[derive(Clone)]
pub struct Schedule {
    /// By class, and then by the offset of their segments, so that each request's come in the order of its message.
    batches: Vec<Batch>,
    /// For each request, and each part of its plan.
    bookings: Vec<Vec<Booking>>,
    load: BigRational,
    size: ClassSize,
}

/// Where one segment of a request is answered.
#[derive(Clone)]
pub struct Booking {
    /// The index of its batch.
    pub batch: usize,
    /// Its place there.
    pub seat: Seat,
    /// Whether the batch brings all K messages in place of the plan's code.
    pub whole: bool,
}

/// The requests on one segment, whatever their plans.
struct Pool<'a> {
    class: ClassId,
    /// From the plan with the most users.
    part: &'a Part,
    /// Of the round's largest message.
    share: BigRational,
    /// The index of each request, and its user.
    requests: Vec<(usize, u32)>,
}

impl Schedule {
    /// A segment that would cost more than its K messages downloads those instead.
    pub fn new(requests: &[Request<'_>], absent: Absent) -> Result<Self, QueryError> {
        Self::build(requests, absent, true)
    }

    /// As [`Self::new`], but every segment runs its own code, whatever that costs.
    pub fn uncapped(requests: &[Request<'_>], absent: Absent) -> Result<Self, QueryError> {
        Self::build(requests, absent, false)
    }

    /// In the order in which the databases answer them.
    pub fn batches(&self) -> &[Batch] {
        &self.batches
    }

    /// For each request, one for each part of its plan.
    pub fn bookings(&self) -> &[Vec<Booking>] {
        &self.bookings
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

    fn build(requests: &[Request<'_>], absent: Absent, capped: bool) -> Result<Self, QueryError> {
        let bookings = vec![Vec::new(); requests.len()];
        let sizes = requests.iter().map(|request| request.plan.size());
        let size = sizes
            .max_by_key(|size| size.message_bytes)
            .ok_or(QueryError::Malformed("a round needs a request"))?;
        let mut schedule =
            Self { batches: Vec::new(), bookings, load: BigRational::default(), size };
        for pool in pools(requests, size) {
            let first = schedule.batches.len();
            match pool.batches(absent, capped)? {
                Some(batches) => schedule.add(&pool, batches, false),
                None => schedule.add(&pool, vec![Batch::whole(pool.class, pool.part)?], true),
            }
            let loads = schedule.batches[first..].iter().map(|batch| batch.load().0);
            schedule.load += loads.sum::<BigRational>() * &pool.share;
        }
        Ok(schedule)
    }

    /// Seats each member's requests in the groups of `batches`, in turn.
    fn add(&mut self, pool: &Pool<'_>, batches: Vec<Batch>, whole: bool) {
        let mut groups: Vec<(usize, u32)> = Vec::new();
        for (index, batch) in (self.batches.len()..).zip(&batches) {
            groups.extend((0..batch.shapes[0].groups().len() as u32).map(|group| (index, group)));
        }
        self.batches.extend(batches);

        let shares_one_seat = !self.batches[groups[0].0].code().has_selectors();
        let layout = pool.part.segment.layout();
        let mut seated = vec![0; layout.array().members() as usize];
        for &(request, user) in &pool.requests {
            let earlier = &mut seated[layout.member(user) as usize];
            let (batch, group) = groups[if shares_one_seat { 0 } else { *earlier }];
            *earlier += 1;
            let seat = self.batches[batch].seat(user, group).expect("the roster has every request");
            self.bookings[request].push(Booking { batch, seat, whole });
        }
    }
}

/// The order depends on the segments alone, and not on whose requests came first.
fn pools<'a>(requests: &[Request<'a>], largest: ClassSize) -> Vec<Pool<'a>> {
    let mut pools: Vec<Pool<'a>> = Vec::new();
    for (index, &Request { class, plan, user }) in requests.iter().enumerate() {
        for (place, part) in plan.parts().iter().enumerate() {
            let joins = |pool: &Pool<'_>| pool.class == class && pool.part.joins(part);
            let found = pools.iter().position(joins).unwrap_or_else(|| {
                let share = plan.shares().swap_remove(place).0
                    * ratio(plan.message_bytes().max(1), largest.message_bytes.max(1));
                pools.push(Pool { class, part, share, requests: Vec::new() });
                pools.len() - 1
            });
            let pool = &mut pools[found];
            pool.requests.push((index, user));
            if part.point.site.users > pool.part.point.site.users {
                pool.part = part;
            }
        }
    }
    pools.sort_by_cached_key(|Pool { class, part, .. }| {
        let segment = &part.segment;
        (
            class.library.0,
            class.index,
            segment.offset(),
            segment.length(),
            part.point.code,
            format!("{segment:?}"),
        )
    });
    pools
}

impl Pool<'_> {
    /// `None` if `capped` and all K messages would cost less, in answers or in selectors.
    fn batches(&self, absent: Absent, capped: bool) -> Result<Option<Vec<Batch>>, QueryError> {
        let (roster, Part { point, segment }) = (self.roster(absent), self.part);
        // No one but its user could pick a sealed request's share out of all K messages.
        let capped = capped && point.code != Code::Sealed;
        let messages = u64::from(point.site.messages);
        let library_packets = messages * u64::from(point.layout.packets());
        let selector_bits = point.coding().selector_bits(&point.layout) * roster.requests();
        let upload = u64::from(point.site.databases) * selector_bits / 8;
        // The planner has weighed the selectors of one request for each user.
        let is_unplanned = roster.requests() > point.site.users.into() && segment.length() > 0;
        if capped && is_unplanned && upload > messages * segment.length() {
            return Ok(None);
        }

        let (mut batches, mut packets) = (Vec::new(), 0);
        for groups in runs_of_groups(self.part, &roster) {
            let batch = Batch::new(self.class, self.part, roster.slice(groups))?;
            packets += batch.answer_packets();
            if capped && packets > library_packets {
                return Ok(None);
            }
            batches.push(batch);
        }
        Ok(Some(batches))
    }

    fn roster(&self, absent: Absent) -> Roster {
        let Part { point, segment } = self.part;
        let array = segment.layout().array();
        if !point.code.has_selectors() {
            return Roster::new(vec![1]);
        }
        // A coded cache is decoded from the other user's packets too.
        if absent == Absent::Skipped && !segment.layout().is_coded() {
            let mut counts = vec![0; array.members() as usize];
            for &(_, user) in &self.requests {
                counts[segment.layout().member(user) as usize] += 1;
            }
            return Roster::new(counts);
        }
        let (everyone, more) = (Roster::of_users(array, point.site.users), self.more_groups());
        let with_more = |&count: &u32| if count > 0 { count + more } else { 0 };
        Roster::new(everyone.counts().iter().map(with_more).collect())
    }

    /// Groups to add for the users with several requests. There are enough even if the busiest users
    /// were all one member, so the number does not depend on who they are.
    fn more_groups(&self) -> u32 {
        let mut counts: BTreeMap<u32, u32> = BTreeMap::new();
        for &(_, user) in &self.requests {
            *counts.entry(user).or_default() += 1;
        }
        let mut beyond_one: Vec<u32> = counts.into_values().map(|count| count - 1).collect();
        beyond_one.sort_unstable();
        beyond_one.iter().rev().take(self.part.point.groups() as usize).sum()
    }
}
