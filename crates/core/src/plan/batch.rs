//! Requests on one segment that are answered together, by one query to each database.

use std::ops::Range;
use std::sync::Arc;

use crate::code::coding::Code;
use crate::fraction::{Fraction, ratio};
use crate::library::id::ClassId;
use crate::limits;
use crate::plan::first_release;
use crate::plan::part::Part;
use crate::plan::point::Point;
use crate::query::error::QueryError;
use crate::query::roster::Roster;
use crate::query::rows::Rows;
use crate::query::segment::Segment;
use crate::query::shape::Shape;
use crate::xor::fold::Seat;

/// The public side of some groups' queries. It holds no demand.
#[derive(Clone)]
pub struct Batch {
    class: ClassId,
    pub(crate) part: Part,
    /// For each database.
    pub(crate) shapes: Arc<[Shape]>,
}

impl Batch {
    /// The queries of `part` for `roster`.
    pub fn new(class: ClassId, part: &Part, roster: Roster) -> Result<Self, QueryError> {
        let (coding, segment) = (part.point.coding(), part.segment.tight());
        // A user takes the extras of every sum from the rows that name one message. The first
        // release answers every sum of the other rows too, so a roster that it knows does the same.
        let shape = |database: u32| {
            let rows = coding.rows(database);
            let is_wanted = matches!(rows, Rows::Apart(_)) || first_release::counts(&roster);
            Shape::new(
                segment.clone(),
                roster.clone(),
                rows,
                segment.layout().extras() && is_wanted,
            )
        };
        let shapes: Result<Arc<[Shape]>, QueryError> = (0..coding.databases).map(shape).collect();
        Ok(Self { class, part: part.clone(), shapes: shapes? })
    }

    /// The bytes of `part` from all K messages, in place of its code.
    pub fn whole(class: ClassId, part: &Part) -> Result<Self, QueryError> {
        let broadcast = Point::plain(part.point.site, Code::Broadcast);
        let part = Part::sized(broadcast, part.segment.offset(), part.segment.length());
        Self::new(class, &part, Roster::new(vec![1]))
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

    /// Whether every equation adds two databases' whole answers. Each answer's difference from the
    /// first database's then decodes as well, and the first need not be passed on.
    pub fn decodes_from_differences(&self) -> bool {
        self.code() == Code::Compact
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

/// Cuts the groups of `roster` into runs that each fit one query.
pub(crate) fn runs_of_groups(part: &Part, roster: &Roster) -> Vec<Range<u32>> {
    let (coding, layout) = (part.point.coding(), &part.point.layout);
    let packet_bytes = u64::from(part.segment.tight().packet_bytes());
    let most_packets = limits::ANSWER_PACKETS.min(limits::STRIPE_BYTES / packet_bytes);
    let most_sums = most_packets / coding.total_rows(layout).max(1);
    let by_selectors = coding.selector_limit() * 8 / coding.selector_bits(layout).max(1);
    let most_requests = by_selectors.min(limits::USERS);

    let mut runs: Vec<Range<u32>> = Vec::new();
    let (mut requests, mut sums) = (0, 0);
    for (index, group) in (0..).zip(roster.groups(layout.array(), layout.extras())) {
        let (more_requests, more_sums) = (group.members().len() as u64, group.sums().len() as u64);
        (requests, sums) = (requests + more_requests, sums + more_sums);
        match runs.last_mut() {
            Some(run) if requests <= most_requests && sums <= most_sums => run.end += 1,
            _ => {
                runs.push(index..index + 1);
                (requests, sums) = (more_requests, more_sums);
            }
        }
    }
    runs
}
