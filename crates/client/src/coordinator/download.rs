//! A round at a coordinator: its answers go to the spool, and are folded into shares there.
//!
//! Each database is drained at its own pace, whatever the others and the users do. So no database
//! can time another, or a user's decoding, through the pace of its own stream.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{Stream, StreamExt, stream};
use mupir_core::internal::{Request, Round, Schedule, Stripe};
use mupir_wire::internal::blocking;
use mupir_wire::pb;
use tokio::sync::watch;
use tonic::Status;

use crate::coordinator::call::Call;
use crate::coordinator::folding::{self, Form, Share};
use crate::coordinator::lobby::stopped;
use crate::coordinator::site::status;
use crate::coordinator::spool::{Spool, Spools};
use crate::databases::answers::{Answer, Answers};

/// A share is read in pieces of this size, since hundreds of users may each hold a few at once.
const PIECE_BYTES: usize = 64 << 10;

/// A round in progress, as its users' streams see it.
pub(super) struct Download {
    pub(super) round: Arc<Round>,
    /// Each database's answers, and then each share.
    spool: Spool,
    /// For each batch and database, where its answer starts.
    answer_starts: Vec<Vec<u64>>,
    /// For each request and part, where its share starts.
    share_starts: Vec<Vec<u64>>,
    /// For each database, where the bytes received so far end.
    received: Vec<watch::Sender<u64>>,
    progress: watch::Sender<Progress>,
}

#[derive(Default)]
struct Progress {
    /// A batch, and the offset in a message up to which it is folded. All before it are done.
    folded: (usize, u64),
    end: Option<Result<Vec<pb::Traffic>, Status>>,
}

impl Download {
    /// `calls` made the round's requests, in order. It also gives the shares to fold.
    pub(super) fn new(
        round: Arc<Round>,
        calls: &[Arc<Call>],
        spools: &Spools,
    ) -> Result<(Self, Vec<Share>), Status> {
        let (answer_starts, mut end) = lay_out_answers(round.schedule());
        let answer_bytes = end;
        let (mut shares, mut share_starts) = (Vec::new(), Vec::new());
        let requests = calls.iter().flat_map(|call| call.requests());
        for (request, Request { user, plan, .. }) in requests.enumerate() {
            let bookings = round.schedule().bookings()[request].iter().cloned();
            let mut starts = Vec::new();
            for ((part, booking), recipe) in
                plan.parts().iter().zip(bookings).zip(round.recipes(request))
            {
                let (segment, recipe) = (part.segment().clone(), recipe.without_terms());
                starts.push(end);
                shares.push(Share {
                    segment,
                    form: Form::new(plan, part),
                    user,
                    booking,
                    recipe,
                    end,
                });
                end += Form::new(plan, part).bytes;
            }
            share_starts.push(starts);
        }
        let download = Self {
            spool: spools.create(answer_bytes, end)?,
            received: answer_starts[0].iter().copied().map(watch::Sender::new).collect(),
            progress: watch::Sender::default(),
            round,
            answer_starts,
            share_starts,
        };
        Ok((download, shares))
    }

    pub(super) async fn run(&self, answers: Answers, shares: Vec<Share>) -> Result<(), Status> {
        let drains = answers.apart().zip(&self.received).map(|(one, end)| self.drain(one, end));
        tokio::try_join!(try_join_all(drains), self.fold(shares)).map(drop)
    }

    /// Tells the users' streams how the round ended.
    pub(super) fn end(&self, end: Result<Vec<pb::Traffic>, Status>) {
        self.progress.send_modify(|progress| progress.end = Some(end));
    }

    /// Waits for one stripe of the share that `request` has of its plan's `part`.
    pub(super) async fn share(
        &self,
        request: usize,
        part: usize,
        form: Form,
        stripe: Stripe,
    ) -> Result<impl Stream<Item = Result<Bytes, Status>>, Status> {
        let batch = self.round.schedule().bookings()[request][part].batch;
        let needed = (batch, stripe.offset + stripe.length as u64);
        self.wait(|progress| (progress.folded >= needed).then_some(())).await?;
        let (offset, length) = form.place(stripe);
        let start = self.share_starts[request][part] + offset;
        let read =
            move |done: usize| self.spool.read(start + done as u64, PIECE_BYTES.min(length - done));
        Ok(stream::iter((0..length).step_by(PIECE_BYTES)).then(read))
    }

    /// Waits for the end, and gives the bytes on each database's link.
    pub(super) async fn traffic(&self) -> Result<Vec<pb::Traffic>, Status> {
        self.wait(|progress| progress.end.clone()?.ok()).await
    }

    /// Waits for each database's answer for one stripe of `batch`.
    pub(super) async fn answers(&self, batch: usize, stripe: Stripe) -> Result<Vec<Bytes>, Status> {
        let mut answers = Vec::new();
        for (database, shape) in self.round.schedule().batches()[batch].shapes().iter().enumerate()
        {
            let packets = shape.answer_packets();
            let start = self.answer_starts[batch][database] + stripe.packet_offset * packets;
            let length = packets as usize * stripe.packet_bytes;
            let mut received = self.received[database].subscribe();
            let arrival =
                async { received.wait_for(|&end| end >= start + length as u64).await.map(drop) };
            tokio::select! {
                biased;
                arrival = arrival => arrival.map_err(stopped)?,
                end = self.traffic() => drop(end?),
            }
            answers.push(self.spool.read(start, length).await?);
        }
        Ok(answers)
    }

    async fn drain(&self, mut answer: Answer, end: &watch::Sender<u64>) -> Result<(), Status> {
        while let Some(stripe) = answer.next().await.map_err(status)? {
            let (start, length) = (*end.borrow(), stripe.len() as u64);
            self.spool.write(start, stripe).await?;
            end.send_replace(start + length);
        }
        Ok(())
    }

    async fn fold(&self, mut shares: Vec<Share>) -> Result<(), Status> {
        for (index, batch) in self.round.schedule().batches().iter().enumerate() {
            for stripe in batch.segment().stripes() {
                let (answers, spool) = (self.answers(index, stripe).await?, self.spool.clone());
                shares = blocking(move || {
                    spool.with(|file| folding::fold(&mut shares, index, stripe, &answers, file))?;
                    Ok::<_, Status>(shares)
                })
                .await?;
                let folded = (index, stripe.offset + stripe.length as u64);
                self.progress.send_modify(|progress| progress.folded = folded);
            }
        }
        Ok(())
    }

    /// Waits until `ready` gives something, or the round fails.
    async fn wait<T>(&self, ready: impl Fn(&Progress) -> Option<T>) -> Result<T, Status> {
        let mut progress = self.progress.subscribe();
        let has_news = |progress: &Progress| ready(progress).is_some() || progress.end.is_some();
        let progress = progress.wait_for(has_news).await.map_err(stopped)?;
        let failure = || progress.end.clone().and_then(Result::err).unwrap_or_else(|| stopped(()));
        ready(&progress).ok_or_else(failure)
    }
}

/// Where each batch's answer from each database starts, if each database's follow one another, and
/// where the last ends.
fn lay_out_answers(schedule: &Schedule) -> (Vec<Vec<u64>>, u64) {
    let batches = schedule.batches();
    let (mut starts, mut end) = (vec![Vec::new(); batches.len()], 0);
    for database in 0..batches[0].shapes().len() {
        for (batch, starts) in batches.iter().zip(&mut starts) {
            starts.push(end);
            end += batch.shapes()[database].answer_bytes();
        }
    }
    (starts, end)
}
