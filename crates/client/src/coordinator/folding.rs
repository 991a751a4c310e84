//! Folding answers into shares on disk. Each stripe is read once, however many requests it serves.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use mupir_core::internal::{Booking, Keep, Recipe, Segment, Stripe, cut};

/// What one request lacks of one segment, and where in a file that goes.
pub(super) struct Share {
    /// From the request's plan.
    pub(super) segment: Segment,
    pub(super) user: u32,
    pub(super) booking: Booking,
    /// Folding needs only its rows.
    pub(super) recipe: Recipe,
    /// Where its next bytes go.
    pub(super) end: u64,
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
        share.booking.seat.fold(&share.recipe, stripe, &answers, &mut folded);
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

/// Where `stripe` lies in a share of `segment`, and its length there.
pub(super) fn place(segment: &Segment, stripe: Stripe) -> (u64, usize) {
    let packets = segment.layout().lacking_packets();
    (stripe.packet_offset * u64::from(packets), packets as usize * stripe.packet_bytes)
}
