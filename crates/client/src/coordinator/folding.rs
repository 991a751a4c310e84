//! Folding answers into shares on disk. Each stripe is read once, however many requests it serves.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use mupir_core::Plan;
use mupir_core::internal::{Booking, Keep, Part, Recipe, Segment, Stripe, cut};

/// What one request lacks of one segment, and where in a file that goes.
pub(super) struct Share {
    /// From the request's plan.
    pub(super) segment: Segment,
    pub(super) form: Form,
    pub(super) user: u32,
    pub(super) booking: Booking,
    /// Folding needs only its rows.
    pub(super) recipe: Recipe,
    /// Where its next bytes go.
    pub(super) end: u64,
}

/// What a share holds.
#[derive(Clone, Copy)]
pub(super) struct Form {
    /// One packet of every message, in place of those that the user lacks.
    pub(super) has_all: bool,
    /// For each stripe.
    packets: u32,
    pub(super) bytes: u64,
}

/// Adds a stripe of `batch` to each of its `shares` in `file`, which starts as zeros. It blocks.
pub(super) fn fold(
    shares: &mut [Share],
    batch: usize,
    stripe: Stripe,
    answers: &[Bytes],
    file: &File,
) -> io::Result<()> {
    let answers: Vec<&[u8]> = answers.iter().map(Bytes::as_ref).collect();
    let (mut folded, mut lacking) = (Vec::new(), Vec::new());
    for share in shares.iter_mut().filter(|share| share.booking.batch == batch) {
        folded.clear();
        match share.form.has_all {
            true => answers.iter().for_each(|answer| folded.extend(*answer)),
            false => share.booking.seat.fold(&share.recipe, stripe, &answers, &mut folded),
        }
        if share.booking.whole {
            let member = share.segment.layout().member(share.user);
            lacking.clear();
            cut(&share.segment, member, Keep::Lacking, stripe.offset, &folded, &mut lacking);
            std::mem::swap(&mut folded, &mut lacking);
        }
        file.write_all_at(&folded, share.end)?;
        share.end += folded.len() as u64;
    }
    Ok(())
}

impl Form {
    pub(super) fn new(plan: &Plan, part: &Part) -> Self {
        let (has_all, segment) = (plan.relays_all(part), part.segment());
        let packets =
            if has_all { plan.site().messages() } else { segment.layout().lacking_packets() };
        Self { has_all, packets, bytes: u64::from(packets) * segment.packet_total() }
    }

    /// Where `stripe` lies in the share.
    pub(super) fn place(self, stripe: Stripe) -> (u64, usize) {
        (
            stripe.packet_offset * u64::from(self.packets),
            self.packets as usize * stripe.packet_bytes,
        )
    }
}
