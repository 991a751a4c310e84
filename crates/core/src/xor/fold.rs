//! Adding up the answer rows that a request needs. This takes no cache, so a coordinator can do it.
//!
//! The result is the request's *share*: for each stripe, one packet for each that the user lacks.

use std::ops::Range;
use std::sync::Arc;

use crate::array::table::Cell;
use crate::query::layout::Layout;
use crate::query::segment::{Segment, Stripe};
use crate::query::shape::Shape;
use crate::xor::kernel::{self, tail};
use crate::xor::recipe::{Equation, Recipe, RowRun};

/// Where a request's packets lie in the answers to a batch.
#[derive(Clone)]
pub struct Seat {
    /// What each database is asked.
    pub(crate) shapes: Arc<[Shape]>,
    pub(crate) group: usize,
    pub(crate) member: u32,
}

impl Seat {
    /// Its group in the batch.
    pub fn group(&self) -> u32 {
        self.group as u32
    }

    /// The number of its request in the batch's roster.
    pub(crate) fn request(&self) -> usize {
        self.shapes[0].groups()[self.group].request(self.member).expect("a seat's member asks")
    }

    /// For each member of the array, the number of its request in the same group, if it asks there.
    pub(crate) fn group_requests(&self) -> impl Iterator<Item = Option<usize>> {
        let group = &self.shapes[0].groups()[self.group];
        (0..self.layout().array().members()).map(|member| group.request(member))
    }

    /// The layout of its batch.
    pub(crate) fn layout(&self) -> &Layout {
        self.shapes[0].segment().layout()
    }

    /// Appends some `packets` of the share of one stripe to `share`, from each database's answer for that
    /// stripe.
    pub(crate) fn fold(
        &self,
        recipe: &Recipe,
        stripe: Stripe,
        answers: &[&[u8]],
        packets: Range<usize>,
        share: &mut Vec<u8>,
    ) {
        let layout = self.layout();
        let size = stripe.packet_bytes;
        let start = share.len();
        share.resize(start + packets.len() * size, 0);
        let targets = share[start..].chunks_exact_mut(size);
        for (lack, target) in recipe.lacks(layout, self.member).skip(packets.start).zip(targets) {
            let packets = self.packets(lack.sum, lack.equation);
            kernel::sum(target, packets.map(|(database, at)| tail(answers[database], at * size)));
        }
    }

    /// The answer packets that `equation` names at `sum`, each as its database and its index there.
    pub(crate) fn packets(
        &self,
        sum: u32,
        equation: &Equation,
    ) -> impl Iterator<Item = (usize, usize)> {
        equation.rows.iter().flat_map(move |run| {
            let shape = &self.shapes[run.database as usize];
            let first = shape.groups()[self.group].position(sum) * shape.sum_packets() as usize;
            run.rows().map(move |row| (run.database as usize, first + row))
        })
    }

    /// Whether every row that `recipe` names is one that is answered.
    pub fn fits(&self, recipe: &Recipe) -> bool {
        recipe.equations().all(|equation| {
            equation.rows.len() <= 2 && equation.rows.iter().all(|&run| self.answers(run))
        })
    }

    fn answers(&self, run: RowRun) -> bool {
        let shape = self.shapes.get(run.database as usize);
        shape.is_some_and(|shape| run.rows().end as u64 <= shape.sum_packets())
    }
}

/// Which packets of a message to keep.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Keep {
    /// Those that a member caches.
    Cached,
    /// Those that it lacks, which are its share.
    Lacking,
}

impl Keep {
    /// Whether `packet` of a stripe is one of those, for `member`.
    fn has(self, layout: &Layout, member: u32, packet: u32) -> bool {
        let is_cached = packet < layout.block_packets()
            && matches!(
                layout.array().table().cell(member, packet / layout.slots()),
                Cell::Cached(_)
            );
        match self {
            Self::Cached => is_cached,
            Self::Lacking => layout.is_coded() || !is_cached,
        }
    }
}

/// Appends to `kept` the packets of `member` in some plain bytes of a message, which start at
/// `offset` and lie in `segment`. Padding, which would come last, is left out.
pub fn cut(
    segment: &Segment,
    member: u32,
    keep: Keep,
    mut offset: u64,
    mut bytes: &[u8],
    kept: &mut Vec<u8>,
) {
    let layout = segment.layout();
    while !bytes.is_empty() {
        let stripe = segment.stripe_at(offset);
        let size = stripe.packet_bytes;
        let within = (offset - stripe.offset) as usize;
        let (front, rest) = bytes.split_at(bytes.len().min(size - within % size));
        if keep.has(layout, member, (within / size) as u32) {
            kept.extend(front);
        }
        offset += front.len() as u64;
        bytes = rest;
    }
}
