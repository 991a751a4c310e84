//! Folding a user's own shares out of a round's broadcast, as it arrives.
//!
//! This is the coordinator's folding, done at the other end. It reads no cache, so its pace shows no
//! demand.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use mupir_core::internal::{Batch, Booking, ClassId, Folding, Part, Recipe, Roster, Share, Stripe};
use mupir_core::limits;
use mupir_wire::internal::{ChunkBuffer, blocking};
use mupir_wire::pb;

use crate::error::Error;
use crate::retrieve::decode::Packets;
use crate::retrieve::staging::Staging;

/// The shares that a broadcast will bring one user.
#[derive(Default)]
pub(super) struct Expected {
    /// By where they start in the broadcast.
    batches: BTreeMap<u64, (Batch, Vec<Target>)>,
    /// The size of all shares.
    bytes: u64,
}

/// One share, and where in the staging its next bytes go.
type Target = (Folding, u64);

/// The shares, as they are folded.
pub(super) struct Received {
    expected: Expected,
    /// The stripes still to come, each with the start of its batch.
    stripes: VecDeque<(u64, Stripe)>,
    buffer: ChunkBuffer,
    /// How far the broadcast has been taken or passed over.
    position: u64,
    staging: Arc<Staging>,
    /// How much of the staging has been read.
    read: u64,
}

impl Expected {
    /// Adds the `share` of `user` in `part`. It gives `None` if `recipe`, which comes from the network,
    /// does not fit.
    pub(super) fn add(
        &mut self,
        part: &Part,
        share: &Share,
        user: u32,
        recipe: &pb::Recipe,
    ) -> Option<()> {
        let place = recipe.place.as_ref()?;
        let (batch, targets) = match self.batches.entry(place.start) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                entry.insert((batch_at(place, part, recipe.whole)?, Vec::new()))
            }
        };
        let [sent, expected] =
            [batch.segment(), share.segment()].map(|segment| (segment.offset(), segment.length()));
        let rows = Recipe::from(recipe.clone());
        let seat =
            batch.seat(user, place.group).filter(|seat| sent == expected && seat.fits(&rows))?;
        let booking = Booking {
            piece: 0,
            part: 0,
            share: share.clone(),
            batch: 0,
            seat,
            whole: recipe.whole,
        };
        targets.push((Folding::new(booking, rows), self.bytes));
        self.bytes += share.bytes();
        Some(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    /// Starts to fold into a staging on the disk of `near`.
    pub(super) fn start(self, near: Option<&Path>) -> Result<Received, Error> {
        let of_batch = |(&start, (batch, _)): (&u64, &(Batch, Vec<Target>))| {
            batch.segment().stripes().map(move |stripe| (start, stripe))
        };
        Ok(Received {
            stripes: self.batches.iter().flat_map(of_batch).collect(),
            staging: Staging::temporary(self.bytes, near)?.into(),
            expected: self,
            buffer: ChunkBuffer::default(),
            position: 0,
            read: 0,
        })
    }
}

fn batch_at(place: &pb::Place, part: &Part, is_whole: bool) -> Option<Batch> {
    let lanes = pb::Lanes::read(place.lanes)
        .ok()
        .filter(|lanes| lanes.width() <= part.point().site().messages())?;
    let batch = match is_whole {
        true => Batch::whole(ClassId::NONE, part, lanes),
        false => Batch::new(ClassId::NONE, part, lanes, Roster::new(place.requests.clone())),
    };
    batch.ok().filter(|batch| {
        batch.answer_packets() * u64::from(batch.segment().packet_bytes()) <= limits::STRIPE_BYTES
    })
}

impl Received {
    /// Takes the next bytes of the broadcast. It blocks.
    pub(super) fn take(&mut self, bytes: Bytes) -> Result<(), Error> {
        self.buffer.pending = bytes;
        while let Some(&(start, stripe)) = self.stripes.front() {
            // Other users' batches may come first.
            let others = start.saturating_sub(self.position).min(self.buffer.pending.len() as u64);
            self.position += self.buffer.pending.split_to(others as usize).len() as u64;

            let (batch, targets) =
                self.expected.batches.get_mut(&start).expect("each stripe is of a batch");
            let lengths: Vec<usize> = batch
                .broadcast_packets()
                .map(|packets| packets as usize * stripe.packet_bytes)
                .collect();
            let Some(all) = self.buffer.take(lengths.iter().sum()) else { break };
            self.position += all.len() as u64;
            let mut rest = &all[..];
            let answers: Vec<&[u8]> =
                lengths.into_iter().filter_map(|length| rest.split_off(..length)).collect();
            for (folding, end) in targets {
                loop {
                    let folded = folding.next(stripe, &answers);
                    self.staging.write(*end, &folded)?;
                    *end += folded.len() as u64;
                    if !folding.is_within_stripe() {
                        break;
                    }
                }
            }
            self.stripes.pop_front();
        }
        Ok(())
    }
}

/// The shares, in the order in which they were added.
impl Packets for Received {
    type Error = Error;

    async fn read(&mut self, _: usize, length: usize) -> Result<Bytes, Error> {
        let region = self.staging.region(self.read..self.read + length as u64);
        self.read += length as u64;
        blocking(move || region.read()).await
    }
}
