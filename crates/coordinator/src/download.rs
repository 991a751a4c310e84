//! A round at a coordinator: its answers go to the spool, and each user's shares are folded from there.
//!
//! Each database is drained at its own pace, whatever the others and the users do. So no database can
//! time another, or a user's decoding, through the pace of its own stream.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{Stream, stream};
use mupir_core::internal::{Booking, Folding, Round, Schedule, Stripe};
use mupir_rounds::{Answer, Failure};
use mupir_wire::internal::blocking;
use mupir_wire::pb;
use tokio::sync::watch;
use tonic::Status;

use crate::spool::{Spool, Spools};
use crate::status::own;

/// A round in progress, as its users' streams see it.
pub(crate) struct Download {
    pub(crate) round: Arc<Round>,
    /// Each database's answers in turn.
    spool: Arc<Spool>,
    /// For each batch and database, where its answer starts.
    starts: Vec<Vec<u64>>,
    /// For each database, where the bytes received so far end.
    received: Vec<watch::Sender<u64>>,
    /// Once the round has ended, the bytes on each database's link, and the faults.
    end: watch::Sender<Option<Result<pb::Summary, Status>>>,
}

impl Download {
    /// It blocks.
    pub(crate) fn new(round: Arc<Round>, spools: &Spools) -> Result<Self, Status> {
        let starts = lay_out_answers(round.schedule());
        Ok(Self {
            spool: spools.create(round.schedule().spool_bytes())?,
            received: starts[0].iter().copied().map(watch::Sender::new).collect(),
            end: watch::Sender::default(),
            round,
            starts,
        })
    }

    /// Spools all of `answers`.
    pub(crate) async fn run(&self, answers: Vec<Answer>) -> Result<(), Failure> {
        let drains =
            answers.into_iter().zip(&self.received).map(|(answer, end)| self.drain(answer, end));
        try_join_all(drains).await.map(drop)
    }

    /// Tells the users' streams how the round ended.
    pub(crate) fn end(&self, end: Result<pb::Summary, Status>) {
        self.end.send_replace(Some(end));
    }

    /// Waits for the end, and gives what the summaries of all its users have in common.
    pub(crate) async fn ended(&self) -> Result<pb::Summary, Status> {
        let mut end = self.end.subscribe();
        let end = end.wait_for(Option::is_some).await.ok().and_then(|end| end.clone());
        end.expect("the sender is `self`, so the channel cannot close")
    }

    /// The share for `booking`, a few packets at a time, as the databases send what it is made of.
    pub(crate) fn share<'a>(
        &'a self,
        booking: &'a Booking,
    ) -> impl Stream<Item = Result<Bytes, Status>> + 'a {
        let stripes = self.round.schedule().batches()[booking.batch].segment().stripes().peekable();
        let folding = Folding::new(booking.clone(), self.round.recipe(booking));
        stream::try_unfold((folding, stripes), move |(mut folding, mut stripes)| async move {
            let Some(&stripe) = stripes.peek() else { return Ok(None) };
            let answers = self.answers(booking.batch, stripe).await?;
            let fold = move || {
                (folding.next(stripe, &Vec::from_iter(answers.iter().map(Bytes::as_ref))), folding)
            };
            let (bytes, folding) = blocking(fold).await;
            stripes.next_if(|_| !folding.is_within_stripe());
            Ok(Some((bytes.into(), (folding, stripes))))
        })
    }

    /// Waits for each database's answer for one stripe of `batch`.
    pub(crate) async fn answers(&self, batch: usize, stripe: Stripe) -> Result<Vec<Bytes>, Status> {
        let mut answers = Vec::new();
        for (database, packets) in
            self.round.schedule().batches()[batch].decoded_packets().enumerate()
        {
            let start = self.starts[batch][database] + stripe.packet_offset * packets;
            let end = start + packets * stripe.packet_bytes as u64;
            let mut received = self.received[database].subscribe();
            tokio::select! {
                biased;
                () = async { drop(received.wait_for(|&received| received >= end).await) } => {}
                ended = self.ended() => drop(ended?),
            }
            answers.push(self.spool.read(start..end)?);
        }
        Ok(answers)
    }

    async fn drain(&self, mut answer: Answer, end: &watch::Sender<u64>) -> Result<(), Failure> {
        while let Some(stripe) = answer.next().await? {
            let start = *end.borrow();
            let length = stripe.len() as u64;
            self.spool.write(start, stripe).await.map_err(own)?;
            end.send_replace(start + length);
        }
        Ok(())
    }
}

/// Where each batch's answer from each database starts, if each database's follow one another.
fn lay_out_answers(schedule: &Schedule) -> Vec<Vec<u64>> {
    let batches = schedule.batches();
    let mut starts = vec![Vec::new(); batches.len()];
    let mut end = 0;
    for database in 0..batches[0].shapes().len() {
        for (batch, starts) in batches.iter().zip(&mut starts) {
            starts.push(end);
            end +=
                batch.decoded_packets().nth(database).unwrap_or(0) * batch.segment().packet_total();
        }
    }
    starts
}
