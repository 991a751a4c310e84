//! Adding up the answer rows that a request needs. This takes no cache, so a coordinator can do it.
//!
//! The result is the request's *share*: for each stripe, one packet for each that the user lacks.

use std::ops::Range;
use std::sync::Arc;

use crate::array::table::Cell;
use crate::query::segment::{Segment, Stripe};
use crate::query::shape::Shape;
use crate::xor::kernel::{self, tail};
use crate::xor::recipe::{Equation, Recipe};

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
        let layout = self.shapes[0].segment().layout();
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
        let rows_fit = |equation: &Equation| {
            equation.rows.iter().all(|run| {
                let shape = self.shapes.get(run.database as usize);
                shape.is_some_and(|shape| run.rows().end as u64 <= shape.sum_packets())
            })
        };
        recipe.equations().all(|equation| equation.rows.len() <= 2 && rows_fit(equation))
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
    let is_cached = |packet: u32| {
        packet < layout.block_packets()
            && matches!(
                layout.array().table().cell(member, packet / layout.slots()),
                Cell::Cached(_)
            )
    };
    let is_kept = |packet: u32| match keep {
        Keep::Cached => is_cached(packet),
        Keep::Lacking => layout.is_coded() || !is_cached(packet),
    };
    while !bytes.is_empty() {
        let stripe = segment.stripe_at(offset);
        let size = stripe.packet_bytes;
        let within = (offset - stripe.offset) as usize;
        let (piece, rest) = bytes.split_at(bytes.len().min(size - within % size));
        if is_kept((within / size) as u32) {
            kept.extend(piece);
        }
        (offset, bytes) = (offset + piece.len() as u64, rest);
    }
}
