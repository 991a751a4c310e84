//! A user's side: from answer packets and its cache to the wanted message.

use crate::array::table::Cell;
use crate::query::error::QueryError;
use crate::query::segment::{Segment, Stripe};
use crate::xor::fold::Seat;
use crate::xor::kernel::{self, tail};
use crate::xor::recipe::{Lack, Recipe, Term};

/// A recipe, ready to run.
pub struct Decoder {
    segment: Segment,
    member: u32,
    wanted: usize,
    recipe: Recipe,
    feed: Feed,
}

/// The form in which a user gets what it lacks.
#[derive(Clone)]
pub enum Feed {
    /// Each database's whole answer. One that is left empty counts as zeros.
    Answers(Seat),
    /// Its own share, which a coordinator has folded. That stands in for the first database.
    Share {
        /// The user's place in the array.
        member: u32,
    },
}

/// A packet that decoding reads.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum Source {
    /// A packet of a database's answer for the stripe.
    Answer { database: usize, packet: usize },
    /// A packet of a message's stripe, from the cache.
    Cached { message: usize, packet: usize },
    /// A packet of the wanted stripe that is already decoded.
    Decoded { packet: usize },
}

impl Decoder {
    /// Decodes message `wanted` of `messages`. The recipe may come from the network, so every index
    /// in it is checked here.
    pub fn new(
        segment: Segment,
        messages: u32,
        wanted: u32,
        recipe: Recipe,
        feed: Feed,
    ) -> Result<Self, QueryError> {
        let layout = segment.layout();
        let (member, rows_fit) = match &feed {
            Feed::Answers(seat) => (seat.member, seat.fits(&recipe)),
            Feed::Share { member } => (*member, true),
        };
        let term_fits = |term: &Term| term.message < messages && term.slot <= layout.slots();
        let fits = rows_fit
            && recipe.slots.len() == layout.slots() as usize
            && recipe.extras.is_some() == layout.extras()
            && recipe.equations().all(|equation| equation.terms.iter().all(term_fits));
        if !fits {
            return Err(QueryError::Malformed("the recipe does not fit the plan"));
        }
        Ok(Self { segment, member, wanted: wanted as usize, recipe, feed })
    }

    /// The segment that it decodes.
    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    /// Visits each packet of the wanted stripe with the packets that add up to it.
    pub fn steps(&self, mut visit: impl FnMut(usize, &[Source])) {
        let layout = self.segment.layout();
        let slots = layout.slots() as usize;
        for block in layout.array().table().cached_blocks(self.member) {
            for packet in block as usize * slots..(block as usize + 1) * slots {
                visit(packet, &[Source::Cached { message: self.wanted, packet }]);
            }
        }
        let mut sources = Vec::new();
        for (index, lack) in self.recipe.lacks(layout, self.member).enumerate() {
            sources.clear();
            match &self.feed {
                Feed::Share { .. } => sources.push(Source::Answer { database: 0, packet: index }),
                Feed::Answers(seat) => sources.extend(
                    seat.packets(lack.sum, lack.equation)
                        .map(|(database, packet)| Source::Answer { database, packet }),
                ),
            }
            self.terms(&lack, &mut sources);
            visit(lack.packet, &sources);
        }
    }

    /// Decodes one stripe into `output`, from what its feed brings for that stripe and from the
    /// segment's bytes in the cache. It reads only the cached packets that [`Self::steps`] lists.
    pub fn decode(&self, stripe: Stripe, answers: &[&[u8]], cache: &[u8], output: &mut Vec<u8>) {
        let (layout, size) = (self.segment.layout(), stripe.packet_bytes);
        let per_message = self.segment.cached_bytes() as usize;
        let stripe_start = stripe.packet_offset as usize * layout.cached_packets() as usize;
        output.resize(layout.packets() as usize * size, 0);
        self.steps(|target, sources| {
            let (decoded, rest) = output.split_at_mut(target * size);
            let bytes = |source: &Source| match *source {
                Source::Answer { database, packet } => tail(answers[database], packet * size),
                Source::Cached { message, packet } => {
                    &cache[message * per_message + stripe_start + self.place(packet) * size..]
                }
                Source::Decoded { packet } => &decoded[packet * size..],
            };
            kernel::sum(&mut rest[..size], sources.iter().map(bytes));
        });
        output.truncate(stripe.length);
    }

    /// Lists what is left to cancel. Beside a block, that is the other members' terms, which are
    /// cached. Beside an extra, it is every member's, which are in the wanted message.
    fn terms(&self, lack: &Lack<'_>, sources: &mut Vec<Source>) {
        let layout = self.segment.layout();
        let is_extra = lack.packet >= layout.block_packets() as usize;
        let each = lack.equation.terms.len() / layout.array().members() as usize;
        for pair in layout.array().table().pairs(lack.sum) {
            let terms = &lack.equation.terms[pair.member as usize * each..][..each];
            for term in terms.iter().filter(|term| term.slot != 0) {
                let packet = (pair.block * layout.slots() + term.slot - 1) as usize;
                if is_extra {
                    sources.push(Source::Decoded { packet });
                } else if pair.member != self.member {
                    sources.push(Source::Cached { message: term.message as usize, packet });
                }
            }
        }
    }

    /// Where a cached packet of a stripe lies among the cached ones.
    fn place(&self, packet: usize) -> usize {
        let layout = self.segment.layout();
        let slots = layout.slots() as usize;
        match layout.array().table().cell(self.member, (packet / slots) as u32) {
            Cell::Cached(place) => place as usize * slots + packet % slots,
            Cell::Sum(_) => unreachable!("each member of a sum caches the sum's other blocks"),
        }
    }
}
