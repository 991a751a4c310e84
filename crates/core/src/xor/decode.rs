//! A user's side: from answer packets and its cache to the wanted message.

use std::fmt;
use std::sync::Arc;

use crate::plan::parts::Part;
use crate::query::layout::Subsets;
use crate::query::request::QueryError;
use crate::query::segment::Stripe;
use crate::xor::kernel;

/// How one user decodes one segment, the same for every subset and stripe. It shows the demands of
/// the user's group, so its `Debug` shows nothing.
#[derive(Clone)]
pub struct Recipe {
    /// For each slot of a block that the user lacks. The terms are in its cache.
    pub slots: Vec<Sum>,
    /// For the extras. The terms are in the blocks that it holds by then.
    pub extras: Option<Sum>,
}

/// Answer rows, and the terms to cancel from their sum.
#[derive(Clone, Default)]
pub struct Sum {
    /// The rows to add.
    pub rows: Vec<RowRun>,
    /// Equally many (message, slot) terms for each member of the group. Slot 0 is no term.
    pub terms: Vec<(u32, u32)>,
}

/// Consecutive rows of one database.
#[derive(Clone, Copy)]
pub struct RowRun {
    /// The database, from 0.
    pub database: u32,
    /// The first row.
    pub first: u32,
    /// How many rows.
    pub count: u32,
}

/// A packet that decoding reads.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// (database, packet of its answer to the user's group).
    Answer(usize, usize),
    /// (message, packet of a stripe), from the cache.
    Cached(usize, usize),
    /// A packet of the wanted stripe that is already decoded.
    Decoded(usize),
}

/// A recipe, ready to run.
pub struct Decoder {
    part: Part,
    member: u32,
    wanted: usize,
    recipe: Recipe,
    rows: Vec<usize>,
    subsets: Arc<Subsets>,
    cached_blocks: Vec<u32>,
    /// Where each cached packet of a stripe lies among the cached ones.
    places: Vec<u32>,
}

impl Decoder {
    /// A decoder for each (user, wanted message, recipe). Recipes may come from the network, so
    /// every index in them is checked here.
    pub fn new(
        part: Part,
        users: impl IntoIterator<Item = (u32, u32, Recipe)>,
    ) -> Result<Vec<Self>, QueryError> {
        let layout = part.point.layout;
        let (rows, subsets) = (part.point.row_counts(), Arc::new(Subsets::new(layout)));
        let build = |(user, wanted, recipe): (u32, u32, Recipe)| {
            if !recipe.fits(part, &rows) {
                return Err(QueryError::Malformed("the recipe does not fit the plan"));
            }
            let member = user % layout.group();
            let cached_blocks = layout.cached_blocks(member);
            let mut places = vec![0; layout.block_packets() as usize];
            let packets = |block: &u32| block * layout.slots()..(block + 1) * layout.slots();
            for (packet, place) in cached_blocks.iter().flat_map(packets).zip(0..) {
                places[packet as usize] = place;
            }
            let (wanted, rows, subsets) = (wanted as usize, rows.clone(), subsets.clone());
            Ok(Self { part, member, wanted, recipe, rows, subsets, cached_blocks, places })
        };
        users.into_iter().map(build).collect()
    }

    /// Visits each packet of the wanted stripe with the packets that add up to it.
    pub fn steps(&self, mut visit: impl FnMut(usize, &[Source])) {
        let layout = self.part.point.layout;
        let slots = layout.slots() as usize;
        for &block in &self.cached_blocks {
            for packet in block as usize * slots..(block as usize + 1) * slots {
                visit(packet, &[Source::Cached(self.wanted, packet)]);
            }
        }
        let mut sources = Vec::new();
        for (index, subset) in self.subsets.iter().enumerate() {
            let Some(&(_, block)) = subset.iter().find(|pair| pair.0 == self.member) else {
                continue;
            };
            for (slot, sum) in self.recipe.slots.iter().enumerate() {
                let others = subset.iter().filter(|pair| pair.0 != self.member);
                self.gather(sum, index, others, Source::Cached, &mut sources);
                visit(block as usize * slots + slot, &sources);
            }
        }
        if let Some(sum) = &self.recipe.extras {
            for (index, subset) in self.subsets.iter().enumerate() {
                let decoded = |_, packet| Source::Decoded(packet);
                self.gather(sum, index, subset.iter(), decoded, &mut sources);
                visit(layout.block_packets() as usize + index, &sources);
            }
        }
    }

    /// Decodes one stripe into `output`, from each database's answer to the user's group and from
    /// the segment's bytes in the cache. It reads only the cached packets that [`Self::steps`] lists.
    pub fn decode(&self, stripe: Stripe, answers: &[&[u8]], cache: &[u8], output: &mut Vec<u8>) {
        let (segment, size) = (self.part.segment, stripe.packet_bytes);
        let layout = segment.layout();
        let per_message = segment.cached_bytes() as usize;
        let per_stripe = layout.cached_packets() as usize * segment.packet_bytes() as usize;
        let start = stripe.index as usize * per_stripe;
        output.resize(layout.packets() as usize * size, 0);
        self.steps(|packet, sources| {
            let (decoded, rest) = output.split_at_mut(packet * size);
            let bytes = |source: &Source| match *source {
                Source::Answer(database, packet) => &answers[database][packet * size..],
                Source::Cached(message, packet) => {
                    &cache[message * per_message + start + self.places[packet] as usize * size..]
                }
                Source::Decoded(packet) => &decoded[packet * size..],
            };
            kernel::sum(&mut rest[..size], sources.iter().map(bytes));
        });
        output.truncate(stripe.length);
    }

    fn gather<'a>(
        &self,
        sum: &Sum,
        subset: usize,
        members: impl Iterator<Item = &'a (u32, u32)>,
        source: impl Fn(usize, usize) -> Source,
        sources: &mut Vec<Source>,
    ) {
        let layout = self.part.point.layout;
        sources.clear();
        for run in &sum.rows {
            let database = run.database as usize;
            let first = subset * self.rows[database] + run.first as usize;
            sources
                .extend((first..first + run.count as usize).map(|i| Source::Answer(database, i)));
        }
        let each = sum.terms.len() / layout.group() as usize;
        for &(member, block) in members {
            for &(message, slot) in &sum.terms[member as usize * each..][..each] {
                if slot != 0 {
                    let packet = block * layout.slots() + slot - 1;
                    sources.push(source(message as usize, packet as usize));
                }
            }
        }
    }
}

impl Recipe {
    fn fits(&self, part: Part, rows: &[usize]) -> bool {
        let (site, layout) = (part.point.site, part.point.layout);
        let run_fits = |run: &RowRun| {
            let end = run.first as usize + run.count as usize;
            rows.get(run.database as usize).is_some_and(|&rows| end <= rows)
        };
        let term_fits =
            |&(message, slot): &(u32, u32)| message < site.messages && slot <= layout.slots();
        let sum_fits = |sum: &Sum| {
            sum.rows.len() <= 2 && sum.rows.iter().all(run_fits) && sum.terms.iter().all(term_fits)
        };
        self.slots.len() == layout.slots() as usize
            && self.extras.is_some() == layout.extras()
            && self.slots.iter().chain(&self.extras).all(sum_fits)
    }
}

impl fmt::Debug for Recipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recipe").finish_non_exhaustive()
    }
}
