//! Requests on one segment that are answered together, by one query to each database.

use std::sync::Arc;

use crate::code::Code;
use crate::code::ramp::Threshold;
use crate::code::scope::Scope;
use crate::fraction::{Fraction, ratio};
use crate::library::id::ClassId;
use crate::limits;
use crate::plan::first_release;
use crate::plan::part::Part;
use crate::plan::point::Point;
use crate::query::encoding::Queries;
use crate::query::error::QueryError;
use crate::query::lanes::Lanes;
use crate::query::roster::Roster;
use crate::query::rows::Rows;
use crate::query::segment::Segment;
use crate::query::shape::Shape;
use crate::round::pool::check_seats;
use crate::xor::fold::Seat;

/// Plain messages come in batches whose packets are this large, or are the whole segment.
const WHOLE_PACKET_BYTES: u64 = 256 << 10;

/// The public side of some groups' queries. It holds no demand.
#[derive(Clone)]
pub struct Batch {
    class: ClassId,
    pub(crate) part: Part,
    pub(crate) scope: Scope,
    /// For each database.
    pub(crate) shapes: Arc<[Shape]>,
}

/// One pool's requests, cut into batches that each fit a query: for each run of lanes, a batch for
/// each run of groups.
pub(super) struct Batches {
    pub(super) list: Vec<Batch>,
    /// Whether they bring plain messages in place of the part's code.
    pub(super) is_whole: bool,
    /// For each member and each of its requests, the run of groups and the group within it.
    seats: Vec<Vec<(usize, u32)>>,
    /// How many runs of groups there are.
    runs: usize,
    /// L of the part that they stand for.
    layout_packets: u64,
}

impl Batch {
    /// The queries of `part` for `roster`, in `lanes`.
    pub fn new(
        class: ClassId,
        part: &Part,
        lanes: Lanes,
        roster: Roster,
    ) -> Result<Self, QueryError> {
        let scope = Scope { lanes, ..part.point.site.scope() };
        let segment = part.segment.tight();
        let mut shapes = Vec::new();
        for database in 0..scope.databases {
            let rows = part.point.code.rules().rows(scope, database);
            // A user takes the extras of every sum from the rows that name one message. The first
            // release answers every sum of the other rows too, so a roster that it knows does the same.
            let every_sum = segment.layout().extras()
                && (matches!(rows, Rows::Apart(_)) || first_release::counts(&roster));
            shapes.push(Shape::new(segment.clone(), roster.clone(), rows, every_sum)?);
        }
        Ok(Self { class, part: part.clone(), scope, shapes: shapes.into() })
    }

    /// The plain bytes of `part` from the messages of `lanes`, in place of its code. The lanes are
    /// either the one of width 1, or have one message each.
    pub fn whole(class: ClassId, part: &Part, lanes: Lanes) -> Result<Self, QueryError> {
        let mut broadcast = Point::broadcast(part.point.site)?;
        broadcast.answers = lanes.columns(part.point.site.messages).into();
        broadcast.group_answers = broadcast.answers;
        let part = Part::sized(broadcast, part.segment.offset(), part.segment.length());
        Self::new(class, &part, lanes, Roster::new(vec![1]))
    }

    /// Sends its selectors as keys, if `queries` asks for that and keys are shorter.
    pub(super) fn encode(&mut self, queries: Queries) {
        if self.part.point.encoding(queries, self.shapes[0].size()) == Queries::Keys {
            let with_keys = |shape: &Shape| shape.clone().with_keys().expect("its code has keys");
            self.shapes = self.shapes.iter().map(with_keys).collect();
        }
    }

    /// How its selectors are sent.
    pub fn queries(&self) -> Queries {
        self.shapes[0].queries()
    }

    /// The lanes that it asks.
    pub fn lanes(&self) -> Lanes {
        self.scope.lanes
    }

    /// The size class that it asks.
    pub fn class(&self) -> ClassId {
        self.class
    }

    /// The code that it runs.
    pub fn code(&self) -> Code {
        self.part.point.code
    }

    /// The range and layout that it applies to.
    pub fn segment(&self) -> &Segment {
        self.shapes[0].segment()
    }

    /// Which members ask.
    pub fn roster(&self) -> &Roster {
        self.shapes[0].roster()
    }

    /// What each database is asked.
    pub fn shapes(&self) -> &[Shape] {
        &self.shapes
    }

    /// Answer packets for each stripe, from all databases.
    pub fn answer_packets(&self) -> u64 {
        self.shapes.iter().map(Shape::answer_packets).sum()
    }

    /// Bytes in the answers of all databases.
    pub fn answer_bytes(&self) -> u64 {
        self.shapes.iter().map(Shape::answer_bytes).sum()
    }

    /// Set if the answers must be combined before they are decoded.
    pub fn threshold(&self) -> Option<Threshold> {
        if !self.code().combines_answers() {
            return None;
        }
        Threshold::new(self.scope.databases, self.scope.trust)
    }

    /// How many of its databases it can do without.
    pub fn spare(&self) -> u32 {
        if self.code().combines_answers() { self.scope.trust.spare } else { 0 }
    }

    /// For each database, the packets that stand for it in each stripe that is decoded. Under `threshold`
    /// the first ones stand for the combined symbols, and the others for nothing.
    pub fn decoded_packets(&self) -> impl Iterator<Item = u64> {
        let layout = self.segment().layout();
        let in_use = if layout.field().is_some() { layout.symbols() } else { u32::MAX };
        (0..).zip(&*self.shapes).map(
            move |(database, shape)| if database < in_use { shape.answer_packets() } else { 0 },
        )
    }

    /// The same for each stripe of a broadcast.
    pub fn broadcast_packets(&self) -> impl Iterator<Item = u64> {
        let left_out = usize::from(self.decodes_from_differences());
        self.decoded_packets()
            .enumerate()
            .map(move |(database, packets)| if database < left_out { 0 } else { packets })
    }

    /// Bytes that its combined answers take, if it has such.
    pub fn combined_bytes(&self) -> u64 {
        let packets = if self.code().combines_answers() { self.decoded_packets().sum() } else { 0 };
        packets * self.segment().packet_total()
    }

    /// Whether every equation adds two databases' whole answers. Each answer's difference from the
    /// first database's then decodes as well, and the first need not be passed on.
    pub fn decodes_from_differences(&self) -> bool {
        self.code().decodes_from_differences()
    }

    /// The seat of `user` in `group`, if its member asks there.
    pub fn seat(&self, user: u32, group: u32) -> Option<Seat> {
        let member = self.segment().layout().member(user);
        self.shapes[0].groups().get(group as usize)?.request(member)?;
        Some(Seat { shapes: self.shapes.clone(), group: group as usize, member })
    }

    /// Whether a database of the first release can answer it.
    pub fn suits_first_release(&self) -> bool {
        let length = self.part.segment.length();
        length == 0
            || first_release::runs(&self.part.point, Some(length))
                && first_release::counts(self.roster())
    }

    /// Its answers over the length of its segment, without padding.
    pub(crate) fn load(&self) -> Fraction {
        Fraction(ratio(self.answer_packets(), self.segment().layout().packets()))
    }
}

impl Batches {
    /// The batches of `part`'s own code, or `None` once they pass `cap` answer packets for a stripe.
    pub(super) fn coded(
        class: ClassId,
        part: &Part,
        lanes: Lanes,
        roster: &Roster,
        most_requests: u32,
        cap: u64,
    ) -> Result<Option<Self>, QueryError> {
        let limits = QueryLimits::new(part, lanes, roster, most_requests);
        let mut by_run: Vec<Vec<Batch>> = Vec::new();
        let mut packets = 0;
        let mut requests = 0;
        for run in limits.cut(part, roster) {
            let batch = |lanes: Lanes| Batch::new(class, part, lanes, run.clone());
            let batches: Vec<Batch> =
                lanes.split(limits.lanes).map(batch).collect::<Result<_, _>>()?;
            packets += batches.iter().map(Batch::answer_packets).sum::<u64>();
            requests += run.requests();
            if packets > cap {
                return Ok(None);
            }
            check_seats(requests)?;
            by_run.push(batches);
        }
        Ok(Some(Self::new(part, by_run, false)))
    }

    /// The plain bytes of `part` from the messages of `lanes`.
    pub(super) fn whole(class: ClassId, part: &Part, lanes: Lanes) -> Result<Self, QueryError> {
        let most_lanes = limits::STRIPE_BYTES / part.segment.length().clamp(1, WHOLE_PACKET_BYTES);
        let batches = lanes.split(most_lanes as u32).map(|lanes| Batch::whole(class, part, lanes));
        Ok(Self::new(part, vec![batches.collect::<Result<_, _>>()?], true))
    }

    /// `by_run` has, for each run of groups, a batch for each run of lanes.
    fn new(part: &Part, by_run: Vec<Vec<Batch>>, is_whole: bool) -> Self {
        let mut seats = vec![Vec::new(); by_run[0][0].roster().counts().len()];
        for (run, batches) in by_run.iter().enumerate() {
            for (seats, &count) in seats.iter_mut().zip(batches[0].roster().counts()) {
                seats.extend((0..count).map(|group| (run, group)));
            }
        }
        let mut list = Vec::new();
        for run_of_lanes in 0..by_run[0].len() {
            list.extend(by_run.iter().map(|batches| batches[run_of_lanes].clone()));
        }
        Self {
            list,
            is_whole,
            seats,
            runs: by_run.len(),
            layout_packets: part.point.layout.packets().into(),
        }
    }

    /// Answer packets for each stripe, counted in those of the part's own layout.
    pub(super) fn packets(&self) -> u64 {
        let packets: u64 = self.list.iter().map(Batch::answer_packets).sum();
        if self.is_whole { packets * self.layout_packets } else { packets }
    }

    /// The batch and the seat in which `user` is answered in `lane`, after `earlier` requests of its
    /// member. Without selectors, all share one seat.
    pub(super) fn seat(&self, user: u32, earlier: usize, lane: u32) -> (usize, Seat) {
        let first = &self.list[0];
        let earlier = if first.code().has_selectors() { earlier } else { 0 };
        let (run, group) = self.seats[first.segment().layout().member(user) as usize][earlier];
        let lanes = first.lanes();
        let run_of_lanes = (lane % lanes.width() - lanes.range().start) / lanes.count();
        let index = run_of_lanes as usize * self.runs + run;
        (index, self.list[index].seat(user, group).expect("the roster has every request"))
    }
}

/// The most that one query of a part may have.
struct QueryLimits {
    lanes: u32,
    sums: u64,
    requests: u64,
}

impl QueryLimits {
    fn new(part: &Part, lanes: Lanes, roster: &Roster, most_requests: u32) -> Self {
        let point = &part.point;
        let layout = &point.layout;
        let packet_bytes = u64::from(part.segment.tight().packet_bytes());
        let packets = limits::ANSWER_PACKETS
            .min(limits::STRIPE_BYTES / packet_bytes)
            .min(point.answer_limit());
        let sums_of_one_lane = packets / point.total_rows().max(1);
        let largest_group = roster.groups(layout.array(), layout.extras()).next();
        let group_sums = largest_group.map_or(0, |group| group.sums().len() as u64);
        let most_lanes = (sums_of_one_lane / group_sums.max(1)).clamp(1, lanes.count().into());

        let database_limit = limits::selector_bytes(point.site.messages, most_requests);
        let selector_bytes = point.code.rules().selector_limit().min(database_limit);
        let by_selectors = selector_bytes * 8 / point.selector_bits().max(1);
        // The two users of a coded cache are decoded from each other's packets, so they stay together.
        let fewest = if layout.is_coded() { 2 } else { 1 };
        Self {
            lanes: most_lanes as u32,
            sums: sums_of_one_lane / most_lanes,
            requests: by_selectors.min(most_requests.into()).clamp(fewest, limits::USERS),
        }
    }

    /// Cuts `roster` into runs of whole groups, and a group with too many requests into parts.
    fn cut(&self, part: &Part, roster: &Roster) -> impl Iterator<Item = Roster> {
        let layout = &part.point.layout;
        let mut groups = roster.groups(layout.array(), layout.extras()).peekable();
        let mut end = 0;
        let runs = std::iter::from_fn(move || {
            let start = end;
            let mut requests = 0;
            let mut sums = 0;
            while let Some(group) = groups.peek() {
                requests += group.members().len() as u64;
                sums += group.sums().len() as u64;
                if end > start && (requests > self.requests || sums > self.sums) {
                    break;
                }
                groups.next();
                end += 1;
            }
            (end > start).then(|| roster.slice(start..end))
        });
        runs.flat_map(|run| self.cut_group(run))
    }

    fn cut_group(&self, run: Roster) -> Vec<Roster> {
        if run.requests() <= self.requests {
            return vec![run];
        }
        let askers: Vec<usize> =
            (0..run.counts().len()).filter(|&member| run.counts()[member] > 0).collect();
        let mut rosters = Vec::new();
        for members in askers.chunks(self.requests as usize) {
            let mut counts = vec![0; run.counts().len()];
            for &member in members {
                counts[member] = 1;
            }
            rosters.push(Roster::new(counts));
        }
        rosters
    }
}
