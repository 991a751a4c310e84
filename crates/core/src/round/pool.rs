//! The requests that can share answers: those on one segment with the same lanes.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::library::id::ClassId;
use crate::limits::{self, TooLarge, within};
use crate::plan::class_plan::Plan;
use crate::plan::part::Part;
use crate::query::lanes::Lanes;
use crate::query::roster::Roster;
use crate::round::request::{Absent, Request};

/// The most that a round downloads of a segment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cap {
    /// Its K messages, which are sent whole in place of a code that would cost more.
    Library,
    /// Every segment runs its own code, whatever that costs.
    None,
}

/// The requests on one segment with the same lanes, whatever their plans.
pub(super) struct Pool<'a> {
    pub(super) class: ClassId,
    /// The plan with the most users, and the segment's place in it.
    pub(super) plan: &'a Plan,
    pub(super) place: usize,
    pub(super) lanes: Lanes,
    /// Each user's first request comes before anyone's second, so that a seat follows from the
    /// user's number and not from who else asks.
    pub(super) requests: Vec<Pooled<'a>>,
}

/// A request, or under a code without lanes one of its pieces.
pub(super) struct Pooled<'a> {
    pub(super) request: Request<'a>,
    /// The segment's place in the request's own plan.
    pub(super) place: usize,
    /// The numbers of its pieces in the round, one for each lane of the pool.
    pub(super) pieces: Range<usize>,
    /// How many requests its user has in the pool before it.
    earlier: u32,
}

/// Sorts `requests` into pools. The order depends on the segments and lanes alone, and not on whose
/// requests came first. With a cap, one that names every message keeps its lanes under any
/// code, since its messages can be sent as they are.
pub(super) fn pools<'a>(requests: &[Request<'a>], cap: Cap) -> Vec<Pool<'a>> {
    let mut pools: Vec<Pool<'a>> = Vec::new();
    let mut first_piece = 0;
    for request in requests {
        let end = first_piece + request.lanes.count() as usize;
        for (place, part) in request.plan.parts().iter().enumerate() {
            let is_whole =
                cap == Cap::Library && names_every_message(request.plan, part, request.lanes);
            let lanes =
                if is_whole || part.point.code.has_lanes() { request.lanes } else { Lanes::ONE };
            let new = Pool {
                class: request.class,
                plan: request.plan,
                place,
                lanes,
                requests: Vec::new(),
            };
            let index = pools.iter().position(|pool| pool.joins(&new)).unwrap_or(pools.len());
            if index == pools.len() {
                pools.push(new);
            }
            pools[index].add(*request, place, first_piece..end);
        }
        first_piece = end;
    }
    for pool in &mut pools {
        pool.sort();
    }
    pools.sort_by_cached_key(Pool::order);
    pools
}

/// A sealed request on two segments has the same selectors in both, so a database can pair its two
/// seats. These dummies give every user of such a plan equally many requests, so that the pairs are
/// the same whoever asks.
pub(super) fn paired_dummies<'a>(requests: &[Request<'a>]) -> Result<Vec<Request<'a>>, TooLarge> {
    let mut dummies: Vec<Request<'a>> = Vec::new();
    let mut rest: Vec<&Request<'a>> = requests.iter().filter(|one| pairs_seats(one.plan)).collect();
    while let Some(&first) = rest.first() {
        let is_alike =
            |other: &mut &Request<'a>| other.class == first.class && other.plan.joins(first.plan);
        let alike: Vec<&Request<'a>> = rest.extract_if(.., is_alike).collect();
        let users = alike.iter().map(|one| one.plan.site().users()).max().unwrap_or(0);
        let mut counts: Vec<u32> = vec![0; users as usize];
        for request in &alike {
            counts[request.user as usize] += request.lanes.count();
        }
        let most = counts.iter().copied().max().unwrap_or(0);
        check_seats(dummies.len() as u64 + u64::from(users) * u64::from(most))?;
        for (user, count) in (0..).zip(counts) {
            dummies.extend((count..most).map(|_| Request { user, lanes: Lanes::ONE, ..*first }));
        }
    }
    Ok(dummies)
}

pub(super) fn check_seats(seats: u64) -> Result<(), TooLarge> {
    within("the requests of a round, with its dummies,", seats, limits::ROUND_REQUESTS).map(drop)
}

fn pairs_seats(plan: &Plan) -> bool {
    plan.parts().iter().filter(|part| part.point.code.uses_tickets()).count() > 1
}

/// Each lane then has one message, so there is no demand to hide.
fn names_every_message(plan: &Plan, part: &Part, lanes: Lanes) -> bool {
    let is_widest = lanes.width() > 1 && lanes.width() == plan.site().messages();
    is_widest && !plan.is_sealed() && plan.site().spare() == 0 && !part.point.code.sends_nothing()
}

impl<'a> Pool<'a> {
    pub(super) fn part(&self) -> &'a Part {
        &self.plan.parts()[self.place]
    }

    pub(super) fn names_every_message(&self) -> bool {
        names_every_message(self.plan, self.part(), self.lanes)
    }

    /// How many requests each member has, with the dummies.
    pub(super) fn roster(&self, absent: Absent) -> Roster {
        let Part { point, segment } = self.part();
        let array = segment.layout().array();
        if !point.code.has_selectors() {
            return Roster::new(vec![1]);
        }
        // A coded cache is decoded from the other user's packets too.
        let skips = absent == Absent::Skipped && !segment.layout().is_coded();
        if skips || pairs_seats(self.plan) {
            let mut counts = vec![0; array.members() as usize];
            for pooled in &self.requests {
                counts[segment.layout().member(pooled.request.user) as usize] += 1;
            }
            return Roster::new(counts);
        }
        let more = self.more_groups();
        let with_more = |&count: &u32| if count > 0 { count + more } else { 0 };
        let everyone = Roster::of_users(array, point.site.users);
        Roster::new(everyone.counts().iter().map(with_more).collect())
    }

    /// Groups to add for the users with several requests. There are enough even if the busiest users
    /// were all one member, so the number does not depend on who they are.
    fn more_groups(&self) -> u32 {
        let by_user = self.requests.iter().map(|pooled| (pooled.request.user, pooled.earlier));
        let mut beyond_one: Vec<u32> = BTreeMap::from_iter(by_user).into_values().collect();
        beyond_one.sort_unstable();
        beyond_one.iter().rev().take(self.part().point.groups() as usize).sum()
    }

    fn joins(&self, other: &Self) -> bool {
        let is_paired = pairs_seats(self.plan) || pairs_seats(other.plan);
        (self.class, self.lanes) == (other.class, other.lanes)
            && self.part().joins(other.part())
            && (!is_paired || (self.place == other.place && self.plan.joins(other.plan)))
    }

    fn add(&mut self, request: Request<'a>, place: usize, pieces: Range<usize>) {
        let each = self.lanes.count() as usize;
        for first in pieces.step_by(each) {
            self.requests.push(Pooled { request, place, pieces: first..first + each, earlier: 0 });
        }
        if request.plan.site().users() > self.plan.site().users() {
            self.plan = request.plan;
            self.place = place;
        }
    }

    fn sort(&mut self) {
        let mut counts: BTreeMap<u32, u32> = BTreeMap::new();
        for pooled in &mut self.requests {
            let count = counts.entry(pooled.request.user).or_default();
            pooled.earlier = *count;
            *count += 1;
        }
        self.requests.sort_by_key(|pooled| (pooled.earlier, pooled.request.user));
    }

    fn order(&self) -> impl Ord + use<> {
        let Part { point, segment } = self.part();
        let paired = self.plan.parts().iter().filter(|_| pairs_seats(self.plan));
        let layouts = format!("{segment:?} {:?}", Vec::from_iter(paired.map(Part::segment)));
        let bytes = (segment.offset(), segment.length());
        (self.class.library.0, self.class.index, bytes, point.code, layouts, self.lanes)
    }
}
