//! Folding a user's own shares out of a round's broadcast, as it arrives.
//!
//! This is the coordinator's folding, done at the other end. It reads no cache, so its pace shows no
//! demand.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use mupir_core::internal::{Batch, Booking, ClassId, Part, Roster, Stripe};
use mupir_core::limits;
use mupir_wire::pb;

use crate::coordinator::airing::aired_packets;
use crate::coordinator::folding::{self, Form, Share};
use crate::databases::link::Pieces;

/// The shares that a broadcast brings one user.
#[derive(Default)]
pub(super) struct Tuning {
    /// By where they start in the broadcast, which also serves as their number.
    batches: BTreeMap<u64, Batch>,
    shares: Vec<Share>,
    /// Of all shares.
    bytes: u64,
}

/// A tuning at work.
pub(super) struct Tuner {
    /// The stripes still to come, each with the start of its batch.
    stripes: VecDeque<(u64, Stripe)>,
    tuning: Tuning,
    pieces: Pieces,
    /// How far the broadcast has been taken or passed over.
    position: u64,
    file: Arc<File>,
}

impl Tuning {
    /// Adds the share of `user` in `part`, and says where in the file it will start. It gives `None`
    /// if `recipe`, which comes from the network, does not fit.
    pub(super) fn add(
        &mut self,
        part: &Part,
        form: Form,
        user: u32,
        recipe: &pb::Recipe,
    ) -> Option<u64> {
        let (place, whole) = (recipe.place.as_ref()?, recipe.whole);
        if let Entry::Vacant(entry) = self.batches.entry(place.start) {
            let batch = match whole {
                true => Batch::whole(ClassId::NONE, part),
                false => Batch::new(ClassId::NONE, part, Roster::new(place.requests.clone())),
            };
            let fits = |batch: &Batch| {
                batch.answer_packets() * u64::from(batch.segment().packet_bytes())
                    <= limits::STRIPE_BYTES
            };
            entry.insert(batch.ok().filter(fits)?);
        }
        let (batch, segment) = (&self.batches[&place.start], part.segment().clone());
        let same_bytes = (batch.segment().offset(), batch.segment().length())
            == (segment.offset(), segment.length());
        let recipe = mupir_core::internal::Recipe::from(recipe.clone()).without_terms();
        let seat = batch.seat(user, place.group).filter(|seat| same_bytes && seat.fits(&recipe))?;

        let (booking, start) = (Booking { batch: place.start as usize, seat, whole }, self.bytes);
        self.bytes += form.bytes;
        self.shares.push(Share { segment, form, user, booking, recipe, end: start });
        Some(start)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.shares.is_empty()
    }

    /// Starts to fold into `file`, which is empty.
    pub(super) fn start(self, file: File) -> io::Result<Tuner> {
        file.set_len(self.bytes)?;
        let of_batch = |(&start, batch): (&u64, &Batch)| {
            batch.segment().stripes().map(move |stripe| (start, stripe))
        };
        let stripes = self.batches.iter().flat_map(of_batch).collect();
        Ok(Tuner {
            stripes,
            tuning: self,
            pieces: Pieces::default(),
            position: 0,
            file: file.into(),
        })
    }
}

impl Tuner {
    /// Takes the next bytes of the broadcast. It blocks.
    pub(super) fn take(&mut self, bytes: Bytes) -> io::Result<()> {
        self.pieces.pending = bytes;
        while let Some(&(start, stripe)) = self.stripes.front() {
            // Other users' batches may come first.
            let others = start.saturating_sub(self.position).min(self.pieces.pending.len() as u64);
            self.position += self.pieces.pending.split_to(others as usize).len() as u64;

            let packets: Vec<u64> = aired_packets(&self.tuning.batches[&start]).collect();
            let length = |packets: u64| packets as usize * stripe.packet_bytes;
            let Some(mut all) = self.pieces.take(length(packets.iter().sum())) else { break };
            self.position += all.len() as u64;
            let answers: Vec<Bytes> =
                packets.into_iter().map(|packets| all.split_to(length(packets))).collect();
            folding::fold(&mut self.tuning.shares, start as usize, stripe, &answers, &self.file)?;
            self.stripes.pop_front();
        }
        Ok(())
    }

    /// Reads some of the folded shares.
    pub(super) async fn read(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        let (file, mut bytes) = (self.file.clone(), vec![0; length]);
        mupir_wire::internal::blocking(move || {
            file.read_exact_at(&mut bytes, offset).map(|()| bytes.into())
        })
        .await
    }
}
