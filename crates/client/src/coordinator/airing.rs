//! Which of a round's batches are broadcast, and the bytes that go out for them.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use mupir_core::internal::{Batch, Booking, Schedule, Stripe, add};
use mupir_wire::internal::blocking;
use mupir_wire::pb;

use crate::coordinator::audience;
use crate::coordinator::call::Call;
use crate::coordinator::download::Download;
use crate::coordinator::folding::Form;

/// The contents of a round's broadcast. They follow from who asks, and from no demand.
#[derive(Default)]
pub(super) struct Airing {
    /// For each batch, where it starts, if it is broadcast.
    starts: Vec<Option<u64>>,
    pub(super) length: u64,
}

impl Airing {
    /// A batch is broadcast if that costs less than its listeners' shares would by unicast. `calls`
    /// made the requests of `schedule`, in order.
    pub(super) fn new(schedule: &Schedule, calls: &[Arc<Call>]) -> Self {
        let mut unicast_bytes = vec![0; schedule.batches().len()];
        let mut bookings = schedule.bookings().iter();
        for call in calls {
            for (request, bookings) in call.requests().into_iter().zip(&mut bookings) {
                for (part, booking) in request.plan.parts().iter().zip(bookings) {
                    unicast_bytes[booking.batch] +=
                        u64::from(call.listens) * Form::new(request.plan, part).bytes;
                }
            }
        }
        let mut airing = Self::default();
        for (batch, unicast_bytes) in schedule.batches().iter().zip(unicast_bytes) {
            let bytes = aired_packets(batch).sum::<u64>() * batch.segment().packet_total();
            let pays = audience::pays(bytes, unicast_bytes);
            airing.starts.push(pays.then_some(airing.length));
            airing.length += if pays { bytes } else { 0 };
        }
        airing
    }

    /// Whether the answers for `booking` are broadcast.
    pub(super) fn has(&self, booking: &Booking) -> bool {
        self.starts.get(booking.batch).is_some_and(Option::is_some)
    }

    /// What a listener needs to find them, if they are.
    pub(super) fn place(&self, schedule: &Schedule, booking: &Booking) -> Option<pb::Place> {
        let start = (*self.starts.get(booking.batch)?)?;
        let requests = schedule.batches()[booking.batch].roster().counts().to_vec();
        Some(pb::Place { start, requests, group: booking.seat.group() })
    }

    /// The bytes, as the databases send what they are made of. They end early if the round fails.
    pub(super) fn bytes(
        &self,
        download: Arc<Download>,
    ) -> impl Stream<Item = Bytes> + Send + use<> {
        let batches = download.round.schedule().batches().iter().zip(&self.starts).enumerate();
        let aired = batches.filter(|(_, (_, start))| start.is_some());
        let stripes: Vec<(usize, Stripe)> = aired
            .flat_map(|(index, (batch, _))| {
                batch.segment().stripes().map(move |stripe| (index, stripe))
            })
            .collect();
        let next = move |(download, mut stripes): (
            Arc<Download>,
            std::vec::IntoIter<(usize, Stripe)>,
        )| async {
            let (index, stripe) = stripes.next()?;
            let mut answers = download.answers(index, stripe).await.ok()?;
            if download.round.schedule().batches()[index].decodes_from_differences() {
                answers = blocking(move || differences(&answers)).await;
            }
            Some((stream::iter(answers), (download, stripes)))
        };
        stream::unfold((download, stripes.into_iter()), next).flatten()
    }
}

/// For each database, the packets that stand for it in each stripe of a broadcast of `batch`.
pub(super) fn aired_packets(batch: &Batch) -> impl Iterator<Item = u64> {
    let left_out = usize::from(batch.decodes_from_differences());
    let shapes = batch.shapes().iter().enumerate();
    shapes
        .map(move |(database, shape)| if database < left_out { 0 } else { shape.answer_packets() })
}

/// Each later answer's difference from the first.
fn differences(answers: &[Bytes]) -> Vec<Bytes> {
    let difference = |answer: &Bytes| {
        let mut bytes = answer.to_vec();
        add(&mut bytes, [&answers[0][..]].into_iter());
        bytes.into()
    };
    answers[1..].iter().map(difference).collect()
}
