//! The points that a plan may be mixed from.

use std::cmp::{Ordering, Reverse};

use crate::array::family::{Array, Family};
use crate::array::grid::Grid;
use crate::array::subsets::Subsets;
use crate::code::Code;
use crate::code::trust::Trust;
use crate::library::class::ClassSize;
use crate::plan::asking::expected_answers;
use crate::plan::error::PlanError;
use crate::plan::first_release;
use crate::plan::part::suits;
use crate::plan::point::Point;
use crate::plan::scheme::Scheme;
use crate::plan::site::Site;

/// Expected answers are counted in these parts of a packet, so that all comparisons are exact.
pub(crate) const PARTS_OF_A_PACKET: u64 = 1024;
/// An array can be the best with some members unused, but not with more than this many for a user.
const MEMBERS_FOR_A_USER: u32 = 4;

/// The arrays that a plan may use.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Arrays {
    /// Those of both families.
    All,
    /// Those that the first release can run.
    FirstRelease,
    /// This one alone.
    Given(Array),
}

/// What the planner is asked for, at any memory.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Search {
    pub site: Site,
    pub scheme: Scheme,
    /// Without it, messages are taken to be as long as the limits allow.
    pub message_bytes: Option<u64>,
    pub arrays: Arrays,
}

/// A point, and its expected answers for a stripe.
pub(crate) struct Candidate {
    pub(crate) point: Point,
    /// In `PARTS_OF_A_PACKET`.
    pub(crate) answers: u64,
}

impl Search {
    /// The same search, for the messages of `class`.
    pub(crate) fn for_class(&self, class: ClassSize) -> Result<Self, PlanError> {
        let site = self.site.with_messages(class.messages)?;
        Ok(Self { site, message_bytes: Some(class.message_bytes), ..self.clone() })
    }

    /// The codes of its scheme.
    pub(crate) fn codes(&self) -> &'static [Code] {
        self.scheme.under(self.site.trust).codes()
    }

    fn main_code(&self) -> Code {
        self.scheme.under(self.site.trust).main_code()
    }

    /// Every point that can run and that beats caching nothing, by rising memory and load.
    pub(crate) fn candidates(&self) -> Result<Vec<Candidate>, PlanError> {
        let mut candidates: Vec<Candidate> =
            self.points()?.into_iter().map(Candidate::new).collect();
        let uncached = Candidate::new(self.uncached()?);
        let packets = |one: &Candidate| u64::from(one.point.layout.packets());
        candidates.retain(|one| one.answers * packets(&uncached) < uncached.answers * packets(one));
        candidates.extend([uncached, Candidate::new(Point::cached(self.site))]);
        candidates.sort_by(Candidate::by_memory_and_load);
        candidates
            .dedup_by(|b, a| a.point.code == b.point.code && a.coordinates() == b.coordinates());
        Ok(candidates)
    }

    /// A point with no cache. Nothing could check or replace a database's part of a plain broadcast, so a
    /// site with spare databases never sends one.
    fn uncached(&self) -> Result<Point, PlanError> {
        if let Ok(broadcast) = Point::broadcast(self.site) {
            return Ok(broadcast);
        }
        let array = Array::plain(1, 0).expect("it is the smallest array");
        let code = self.main_code();
        self.attempt(code, array.clone()).map_err(|_| self.cannot_run(code, &array))
    }

    /// Whether `point` may run on a segment of `length` bytes.
    pub(crate) fn allows(&self, point: &Point, length: u64) -> bool {
        match self.arrays {
            Arrays::FirstRelease => first_release::runs(point, Some(length)),
            _ => suits(point, length).is_ok(),
        }
    }

    fn attempt(&self, code: Code, array: Array) -> Result<Point, String> {
        let point = Point::new(self.site, code, array).map_err(|error| error.to_string())?;
        if let Some(bytes) = self.message_bytes {
            suits(&point, bytes).map_err(|error| error.to_string())?;
        }
        if code.combines_answers() && point.group_answers > point.answer_limit() {
            return Err("a database's answer would be larger than its library".to_owned());
        }
        if self.arrays == Arrays::FirstRelease && !first_release::runs(&point, self.message_bytes) {
            return Err("the first release of mupir cannot run it".to_owned());
        }
        Ok(point)
    }

    /// Every point of the scheme's own codes that can run.
    pub(crate) fn points(&self) -> Result<Vec<Point>, PlanError> {
        if self.site.databases < 2 && !self.scheme.is_sealed() {
            return Err(PlanError::TooFewDatabases(self.site.databases));
        }
        let Trust { collude, spare } = self.site.trust;
        if !self.main_code().can_meet(self.site.trust) {
            return Err(PlanError::TooWeak { scheme: self.scheme, collude, spare });
        }
        let arrays = self.arrays();
        let mut points = Vec::new();
        for &code in self.codes() {
            let arrays = match code.rules().own_array() {
                Some(own) => &[own],
                None => &arrays[..],
            };
            let before = points.len();
            points.extend(arrays.iter().filter_map(|array| self.attempt(code, array.clone()).ok()));
            if points.len() == before && self.scheme.under(self.site.trust) != Scheme::Best {
                return Err(self.cannot_run(code, &arrays[0]));
            }
        }
        Ok(points)
    }

    /// `smallest` is the first array that was tried.
    fn cannot_run(&self, code: Code, smallest: &Array) -> PlanError {
        let reason = self.attempt(code, smallest.clone()).err().unwrap_or_default();
        let compact_runs = self.site.databases > 1
            && self.attempt(Scheme::Compact.main_code(), smallest.clone()).is_ok();
        let instead = if compact_runs { Scheme::Compact } else { Scheme::Broadcast };
        PlanError::CannotRun { scheme: self.scheme.under(self.site.trust), reason, instead }
    }

    fn arrays(&self) -> Vec<Array> {
        if let Arrays::Given(array) = &self.arrays {
            return vec![array.clone()];
        }
        let users = self.site.users;
        let mut arrays: Vec<Array> = (1..=users).flat_map(|points| subsets(points, 1)).collect();
        if self.arrays == Arrays::FirstRelease {
            return arrays;
        }
        let most_members = MEMBERS_FOR_A_USER * users;
        let is_useful = |array: &Array| array.members() <= most_members;
        // Members of two points or more, but not all or all but one, number at least this many.
        let fewest_members = |points: u32| points * (points - 1) / 2;
        for points in (4..).take_while(|&points| fewest_members(points) <= most_members) {
            let sizes = 2..=points - 2;
            arrays.extend(sizes.flat_map(|size| subsets(points, size)).filter(is_useful));
        }
        for axes in 2..u32::BITS {
            let grid = |values: u32| Array::new(Family::Grid(Grid { values, axes })).ok();
            arrays.extend((2..).map_while(grid).take_while(is_useful));
        }
        arrays
    }
}

impl Candidate {
    fn new(point: Point) -> Self {
        Self { answers: (expected_answers(&point) * PARTS_OF_A_PACKET as f64) as u64, point }
    }

    /// (M / K, R) as `[x, y, w]`, which stands for (x / w, y / w), with y scaled as `answers` is.
    pub(crate) fn coordinates(&self) -> [i128; 3] {
        let layout = &self.point.layout;
        let below = self.point.packets_per_cached();
        let answers = self.answers * u64::from(below / layout.packets());
        [layout.cached_packets().into(), answers.into(), below.into()]
    }

    fn by_memory_and_load(&self, other: &Self) -> Ordering {
        let [ax, ay, aw] = self.coordinates();
        let [bx, by, bw] = other.coordinates();
        (ax * bw, ay * bw, aw, self.tie_break()).cmp(&(bx * aw, by * aw, bw, other.tie_break()))
    }

    /// Of equal points, the paper's array with the fewest groups comes first.
    fn tie_break(&self) -> impl Ord + use<> {
        let array = self.point.layout.array();
        (self.point.code, !array.is_plain(), Reverse(array.members()))
    }
}

/// The arrays on `points` with members of `member_points`, for every t within the limits.
fn subsets(points: u32, member_points: u32) -> Vec<Array> {
    let array = |block_points: u32| {
        Array::new(Family::Subsets(Subsets { points, block_points, member_points })).ok()
    };
    // With nothing cached, larger members gain nothing.
    let sizes = u32::from(member_points > 1)..points - member_points + 1;
    // Arrays grow towards the middle t, so each end is walked until one is too large.
    let mut arrays: Vec<Array> = sizes.clone().map_while(array).collect();
    arrays.extend((sizes.start + arrays.len() as u32..sizes.end).rev().map_while(array));
    arrays
}
