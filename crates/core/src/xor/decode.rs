//! A user's side: from answer packets and its cache to the wanted message.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;

use crate::array::table::Cell;
use crate::query::bitmap::Bitmap;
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
    /// Under `sealed`, the messages that each member selects.
    selected: Vec<Bitmap>,
    messages: usize,
    /// The ticket's packets, laid out as a share is. Without a ticket there are none.
    key: Bytes,
}

/// What a user caches of one segment.
#[derive(Clone, Default)]
pub struct CachedPackets {
    /// Those of each message, end to end.
    pub base: Bytes,
    /// Those of the messages that have changed or come since, by their numbers.
    pub changed: Arc<HashMap<u32, Bytes>>,
}

impl CachedPackets {
    /// The bytes from the first of `message`, if each message has so many.
    #[inline]
    pub fn of_message(&self, message: usize, each: usize) -> &[u8] {
        match self.changed.get(&(message as u32)) {
            Some(bytes) => bytes,
            None => &self.base[message * each..],
        }
    }
}

impl From<Vec<u8>> for CachedPackets {
    fn from(base: Vec<u8>) -> Self {
        Self { base: base.into(), changed: Arc::default() }
    }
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
    /// The same, for a segment that is sent whole by a coordinator that does not know the demand:
    /// one packet of every message.
    Messages,
}

/// A packet that decoding reads.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum Addend {
    /// A packet of a database's answer for the stripe.
    Answer { database: usize, packet: usize },
    /// A packet of a message's stripe, from the cache.
    Cached { message: usize, packet: usize },
    /// A packet of the wanted stripe that is already decoded.
    Decoded { packet: usize },
    /// A packet of the ticket's stripe.
    Key { packet: usize },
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
            Feed::Messages => (0, true),
        };
        let term_fits = |term: &Term| term.message < messages && term.slot <= layout.slots();
        let read = |bytes: &Bytes| Bitmap::from_bytes(bytes.clone(), messages);
        let selected: Vec<Bitmap> = recipe.selectors.iter().map_while(read).collect();
        let selectors_fit = recipe.selectors.is_empty()
            || (layout.slots() == 1
                && !layout.extras()
                && selected.len() == layout.array().members() as usize);
        let fits = rows_fit
            && selectors_fit
            && recipe.slots.len() == layout.slot_equations()
            && recipe.extras.is_some() == layout.extras()
            && recipe.equations().all(|equation| equation.terms.iter().all(term_fits));
        if !fits {
            return Err(QueryError::Malformed("the recipe does not fit the plan"));
        }
        Ok(Self {
            segment,
            member,
            wanted: wanted as usize,
            recipe,
            feed,
            selected,
            messages: messages as usize,
            key: Bytes::new(),
        })
    }

    /// Also takes off a ticket's `key` for this segment.
    pub fn with_key(self, key: Bytes) -> Self {
        Self { key, ..self }
    }

    /// The segment that it decodes.
    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    /// Visits each packet of the wanted stripe with the packets that add up to it.
    pub fn steps(&self, mut visit: impl FnMut(usize, &[Addend])) {
        let layout = self.segment.layout();
        let slots = layout.slots() as usize;
        if !layout.is_coded() {
            for block in layout.array().table().cached_blocks(self.member) {
                for packet in block as usize * slots..(block as usize + 1) * slots {
                    visit(packet, &[Addend::Cached { message: self.wanted, packet }]);
                }
            }
        }
        let mut addends = Vec::new();
        for (index, lack) in self.recipe.lacks(layout, self.member).enumerate() {
            addends.clear();
            match &self.feed {
                Feed::Share { .. } => addends.push(Addend::Answer { database: 0, packet: index }),
                Feed::Messages => addends.push(Addend::Answer { database: 0, packet: self.wanted }),
                Feed::Answers(seat) => addends.extend(
                    seat.packets(lack.sum, lack.equation)
                        .map(|(database, packet)| Addend::Answer { database, packet }),
                ),
            }
            self.terms(&lack, &mut addends);
            if !self.key.is_empty() {
                addends.push(Addend::Key { packet: index });
            }
            visit(lack.packet, &addends);
        }
    }

    /// Decodes one stripe into `output`, from what its feed brings for that stripe and from the
    /// segment's bytes in the cache. It reads only the cached packets that [`Self::steps`] lists.
    pub fn decode(
        &self,
        stripe: Stripe,
        answers: &[&[u8]],
        cache: &CachedPackets,
        output: &mut Vec<u8>,
    ) {
        let layout = self.segment.layout();
        let size = stripe.packet_bytes;
        // A coded cache has one set of packets for all messages.
        let per_message = if layout.is_coded() { 0 } else { self.segment.cached_bytes() as usize };
        let key_start = stripe.packet_offset as usize * layout.lacking_packets() as usize;
        let stripe_start = stripe.packet_offset as usize * layout.cached_packets() as usize;
        output.resize(layout.packets() as usize * size, 0);
        self.steps(|target, addends| {
            let (decoded, rest) = output.split_at_mut(target * size);
            let bytes = |addend: &Addend| match *addend {
                Addend::Answer { database, packet } => tail(answers[database], packet * size),
                Addend::Cached { message, packet } => &cache.of_message(message, per_message)
                    [stripe_start + self.place(packet) * size..],
                Addend::Decoded { packet } => &decoded[packet * size..],
                Addend::Key { packet } => &self.key[key_start + packet * size..],
            };
            kernel::sum(&mut rest[..size], addends.iter().map(bytes));
        });
        output.truncate(stripe.length);
    }

    /// Lists what is left to cancel. Beside a block, that is the other members' terms, which are
    /// cached. Beside an extra, it is every member's, which are in the wanted message.
    fn terms(&self, lack: &Lack<'_>, addends: &mut Vec<Addend>) {
        let layout = self.segment.layout();
        let is_extra = lack.packet >= layout.block_packets() as usize;
        let each = lack.equation.terms.len() / layout.array().members() as usize;
        for pair in layout.array().table().pairs(lack.sum) {
            if let Some(selected) = self.selected.get(pair.member as usize)
                && pair.member != self.member
            {
                self.list_selected(selected, pair.block as usize, addends);
            }
            let terms = &lack.equation.terms[pair.member as usize * each..][..each];
            for term in terms.iter().filter(|term| term.slot != 0) {
                let packet = (pair.block * layout.slots() + term.slot - 1) as usize;
                if is_extra {
                    addends.push(Addend::Decoded { packet });
                } else if pair.member != self.member {
                    addends.push(Addend::Cached { message: term.message as usize, packet });
                }
            }
        }
    }

    /// Lists the cached `packet` of each message that is `selected`.
    fn list_selected(&self, selected: &Bitmap, packet: usize, addends: &mut Vec<Addend>) {
        for (byte, &bits) in selected.bytes().iter().enumerate() {
            let mut bits = bits;
            while bits != 0 {
                let message = 8 * byte + bits.trailing_zeros() as usize;
                if message < self.messages {
                    addends.push(Addend::Cached { message, packet });
                }
                bits &= bits - 1;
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
