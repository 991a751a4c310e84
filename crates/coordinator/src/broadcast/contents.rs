//! Which of a round's batches are broadcast, and the bytes that go out for them.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use mupir_core::internal::{Booking, Schedule, Stripe, add};
use mupir_wire::broadcast::pays;
use mupir_wire::internal::blocking;
use mupir_wire::pb;

use crate::download::Download;

/// The contents of a round's broadcast. They follow from who asks, and from no demand.
pub(crate) struct Contents {
    /// For each batch, where it starts, if it is broadcast.
    starts: Vec<Option<u64>>,
    pub(crate) length: u64,
}

impl Contents {
    /// A batch is broadcast if that costs less than the shares of its `listeners` would by unicast.
    pub(crate) fn new<'a>(
        schedule: &Schedule,
        listeners: impl Iterator<Item = &'a Booking>,
    ) -> Self {
        let mut unicast_bytes = vec![0; schedule.batches().len()];
        listeners.for_each(|booking| unicast_bytes[booking.batch] += booking.share.bytes());
        let mut contents = Self { starts: Vec::new(), length: 0 };
        for (batch, unicast_bytes) in schedule.batches().iter().zip(unicast_bytes) {
            let bytes = batch.broadcast_packets().sum::<u64>() * batch.segment().packet_total();
            let is_sent = pays(bytes, unicast_bytes);
            contents.starts.push(is_sent.then_some(contents.length));
            contents.length += if is_sent { bytes } else { 0 };
        }
        contents
    }

    /// Whether the answers for `booking` are broadcast.
    pub(crate) fn has(&self, booking: &Booking) -> bool {
        self.starts[booking.batch].is_some()
    }

    /// What a listener needs to find them, if they are.
    pub(crate) fn place(&self, schedule: &Schedule, booking: &Booking) -> Option<pb::Place> {
        let batch = &schedule.batches()[booking.batch];
        Some(pb::Place {
            start: self.starts[booking.batch]?,
            requests: batch.roster().counts().to_vec(),
            group: booking.seat.group(),
            lanes: pb::Lanes::new(batch.lanes()),
        })
    }

    /// The bytes, as the databases send what they are made of. They end early if the round fails.
    pub(crate) fn bytes(
        &self,
        download: Arc<Download>,
    ) -> impl Stream<Item = Bytes> + Send + use<> {
        let batches = download.round.schedule().batches().iter().enumerate();
        let sent = batches.filter(|(index, _)| self.starts[*index].is_some());
        let stripes: Vec<(usize, Stripe)> = sent
            .flat_map(|(index, batch)| batch.segment().stripes().map(move |stripe| (index, stripe)))
            .collect();
        let next =
            |(download, mut stripes): (Arc<Download>, std::vec::IntoIter<(usize, Stripe)>)| async {
                let (index, stripe) = stripes.next()?;
                let answers = download.answers(index, stripe).await.ok()?;
                let are_differences =
                    download.round.schedule().batches()[index].decodes_from_differences();
                Some((
                    stream::iter(blocking(move || to_send(&answers, are_differences)).await),
                    (download, stripes),
                ))
            };
        stream::unfold((download, stripes.into_iter()), next).flatten()
    }
}

/// Each answer, or each later answer's difference from the first. They are copied out of the spool here,
/// where a wait for the disk holds nothing else up.
fn to_send(answers: &[Bytes], are_differences: bool) -> Vec<Bytes> {
    let (left_out, sent) = answers.split_at(are_differences.into());
    let difference = |answer: &Bytes| {
        let mut bytes = answer.to_vec();
        add(&mut bytes, left_out.iter().map(Bytes::as_ref));
        bytes.into()
    };
    sent.iter().map(difference).collect()
}
