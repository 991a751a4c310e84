//! What one user lacks of one segment of a piece, and where in a round's answers that lies.

use crate::plan::class_plan::Plan;
use crate::plan::part::Part;
use crate::query::segment::{Segment, Stripe};
use crate::xor::decode::Feed;
use crate::xor::fold::{Keep, Seat, cut};
use crate::xor::recipe::Recipe;

/// A share is folded in parts of about this size, since hundreds of users may each hold a few at once.
const FOLDED_BYTES: usize = 128 << 10;

/// What one user is sent of one segment of a piece: for each stripe, the packets that it lacks.
#[derive(Clone)]
pub struct Share {
    segment: Segment,
    member: u32,
    /// Under a sealed plan no one else knows the demand. So the share of a segment that is sent whole
    /// has one packet of each of this many messages.
    of_messages: Option<u32>,
}

/// Where one segment of one piece is answered.
#[derive(Clone)]
pub struct Booking {
    /// The number of the piece in its round.
    pub piece: usize,
    /// The segment's place in the piece's plan.
    pub part: usize,
    /// What the piece's user lacks of the segment.
    pub share: Share,
    /// The index of the batch that answers it.
    pub batch: usize,
    /// Its place there.
    pub seat: Seat,
    /// Whether the batch brings plain messages in place of the plan's code.
    pub whole: bool,
}

/// Turns the answers of a batch into one share, stripe by stripe. This takes no cache and shows no
/// demand, so a coordinator can do it.
pub struct Folding {
    booking: Booking,
    recipe: Recipe,
    /// Bytes of the share that are still to come.
    missing: u64,
    /// How many packets of the current stripe have been folded.
    folded: usize,
}

impl Share {
    /// The share of `user` in `part` of `plan`.
    pub fn new(plan: &Plan, part: &Part, user: u32) -> Self {
        Self {
            segment: part.segment.clone(),
            member: part.segment.layout().member(user),
            of_messages: plan.relays_all(part).then_some(plan.site().messages()),
        }
    }

    /// The segment, as the user's plan cuts it.
    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    /// Its size.
    pub fn bytes(&self) -> u64 {
        u64::from(self.packets()) * self.segment.packet_total()
    }

    /// How a decoder reads it.
    pub fn feed(&self) -> Feed {
        if self.of_messages.is_some() {
            Feed::Messages
        } else {
            Feed::Share { member: self.member }
        }
    }

    /// How many packets it has for each stripe.
    pub fn packets(&self) -> u32 {
        self.of_messages.unwrap_or(self.segment.layout().lacking_packets())
    }
}

impl Folding {
    /// `recipe` must fit the booking's seat. Only its rows are kept.
    pub fn new(booking: Booking, recipe: Recipe) -> Self {
        Self { missing: booking.share.bytes(), booking, recipe: recipe.without_terms(), folded: 0 }
    }

    /// Whether [`Self::next`] must be called again for the same stripe.
    pub fn is_within_stripe(&self) -> bool {
        self.folded > 0
    }

    /// The next few packets of the share, from each database's answer for the batch's current `stripe`.
    pub fn next(&mut self, stripe: Stripe, answers: &[&[u8]]) -> Vec<u8> {
        let Booking { share, seat, whole, .. } = &self.booking;
        let all = if *whole { 1 } else { share.packets() as usize };
        let packets =
            self.folded..all.min(self.folded + (FOLDED_BYTES / stripe.packet_bytes).max(1));
        self.folded = if packets.end == all { 0 } else { packets.end };

        let mut bytes = Vec::new();
        if share.of_messages.is_some() {
            let plain = answers.iter().flat_map(|answer| answer.chunks(stripe.packet_bytes));
            for packet in plain.take(packets.end).skip(packets.start) {
                bytes.extend(packet);
            }
        } else {
            seat.fold(&self.recipe, stripe, answers, packets, &mut bytes);
        }
        if *whole {
            let plain = std::mem::take(&mut bytes);
            cut(&share.segment, share.member, Keep::Lacking, stripe.offset, &plain, &mut bytes);
        }
        // Plain messages lack the padding that ends a share.
        let is_last =
            stripe.offset + stripe.length as u64 == share.segment.offset() + share.segment.length();
        if (is_last && self.folded == 0) || bytes.len() as u64 > self.missing {
            bytes.resize(self.missing as usize, 0);
        }
        self.missing -= bytes.len() as u64;
        bytes
    }
}
