//! Turning the answers of the threshold code into those that users decode, and doing without the
//! databases that are silent or wrong.
//!
//! All of it follows from the databases' own faults, and nothing from a demand. Every answer is read at its
//! own pace and to its end, whatever the checks find, unless it is too slow.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use mupir_core::internal::{Batch, Combined, Round, Stripe, Threshold};
use mupir_wire::internal::{LinkCause, LinkError, Server, blocking, lock};
use tokio::sync::watch;

use crate::databases::backlog::{Answer, Backlog, End};
use crate::databases::quorum::gather;
use crate::databases::servers::Servers;
use crate::databases::standing::Fault;
use crate::error::Error;

/// The databases that a round did without. It is complete once the answers have ended.
#[derive(Clone, Default)]
pub struct Faults(Arc<Mutex<Vec<Fault>>>);

/// Combines the answers of one round.
pub(super) struct Combiner {
    pub(super) round: Arc<Round>,
    /// For each database.
    pub(super) inputs: Vec<Input>,
    pub(super) outputs: Vec<Backlog>,
    pub(super) faults: Faults,
    pub(super) servers: Servers,
    pub(super) timeout: Duration,
}

/// One database's own answer.
pub(super) struct Input {
    /// The database, or the standby that has taken over from it.
    pub(super) server: Arc<Server>,
    /// It goes once it has failed.
    pub(super) answer: Option<Answer>,
    /// The first thing that was wrong with it. Nothing that it sends after that is used.
    pub(super) fault: Option<Error>,
}

/// It turns true when the time for the slowest databases is up.
type IsLate = watch::Receiver<bool>;

impl Faults {
    /// Them all, in the order of the databases.
    pub fn list(&self) -> Vec<Fault> {
        lock(&self.0).clone()
    }
}

impl Combiner {
    pub(super) async fn run(mut self) -> Result<(), Error> {
        let ends: Vec<End> = self
            .inputs
            .iter()
            .filter_map(|input| Some(input.answer.as_ref()?.end.clone()))
            .collect();
        let spare =
            self.round.schedule().spare().saturating_sub((self.inputs.len() - ends.len()) as u32);
        // Liars can be quick, so they alone must not start the clock on those who would expose them. But as
        // many as can be corrected may never end.
        let fewest_ended = (spare as usize + 1).min(ends.len().saturating_sub(spare as usize / 2));
        let timeout = self.timeout;
        let (late, mut is_late) = watch::channel(false);
        let timing = async {
            gather(ends.into_iter().map(End::wait), spare, fewest_ended, timeout, |_| true).await;
            late.send_replace(true);
        };
        let ((), result) = tokio::join!(timing, self.combine_all(&mut is_late));
        for input in &mut self.inputs {
            // What has not ended by now is too slow, and what sends more than was asked has lied.
            while result.is_ok() && input.answer.is_some() {
                input.next(&mut is_late).await;
            }
            let fault = input
                .fault
                .as_ref()
                .filter(|error| !is_local(error))
                .map(|error| fault(&input.server, error));
            self.servers.standing(&input.server).note(fault.as_ref());
            lock(&self.faults.0).extend(fault);
        }
        result
    }

    async fn combine_all(&mut self, is_late: &mut IsLate) -> Result<(), Error> {
        let round = self.round.clone();
        for batch in round.schedule().batches().iter().filter(|batch| batch.answer_bytes() > 0) {
            let code = batch.threshold();
            for stripe in batch.segment().stripes() {
                let mut answers = self.read(batch, is_late).await?;
                if let Some(code) = &code {
                    answers = self.combine(code.clone(), answers, stripe).await?;
                }
                for ((output, answer), input) in
                    self.outputs.iter_mut().zip(answers).zip(&self.inputs)
                {
                    if let Some(answer) = answer {
                        output.push(answer, &input.server).await?;
                    }
                }
            }
        }
        Ok(())
    }

    /// The next stripe from each database that sends any of `batch`, and has not been at fault.
    async fn read(
        &mut self,
        batch: &Batch,
        is_late: &mut IsLate,
    ) -> Result<Vec<Option<Bytes>>, Error> {
        let mut answers: Vec<Option<Bytes>> = Vec::new();
        let mut missing = 0;
        for (input, shape) in self.inputs.iter_mut().zip(batch.shapes()) {
            let sends = shape.answer_packets() > 0;
            answers.push(if sends { input.next(is_late).await } else { None });
            if let Some(error) = input.fault.as_ref().filter(|_| sends) {
                missing += 1;
                if missing > batch.spare() || is_local(error) {
                    return Err(error.clone());
                }
            }
        }
        Ok(answers)
    }

    /// The symbols of one stripe.
    async fn combine(
        &mut self,
        code: Threshold,
        answers: Vec<Option<Bytes>>,
        stripe: Stripe,
    ) -> Result<Vec<Option<Bytes>>, Error> {
        let combine = move || {
            code.combine(&Vec::from_iter(answers.iter().map(Option::as_deref)), stripe.packet_bytes)
        };
        let Combined { symbols, liars } = blocking(combine).await.ok_or(Error::Disagreement)?;
        for liar in liars {
            let Input { server, fault, .. } = &mut self.inputs[liar];
            *fault = Some(server.failure(LinkError::Contradicted).into());
        }
        Ok(symbols.into_iter().map(|symbol| Some(symbol.into())).collect())
    }
}

impl Input {
    /// Its next stripe, if that comes in time and can be used.
    async fn next(&mut self, is_late: &mut IsLate) -> Option<Bytes> {
        let answer = self.answer.as_mut()?;
        let held = tokio::select! {
            biased;
            held = answer.stripes.recv() => Some(held),
            _ = is_late.wait_for(|&is_late| is_late) => None,
        };
        if let (Some(Some((_, from))), None) = (&held, &self.fault) {
            self.server = from.clone();
        }
        let read = match held {
            Some(held) => answer.open(held).await,
            None => Err(self.server.failure(LinkError::Slow).into()),
        };
        match read {
            Ok(Some(stripe)) => return Some(stripe).filter(|_| self.fault.is_none()),
            Ok(None) => {}
            Err(error) => _ = self.fault.get_or_insert(error),
        }
        self.answer = None;
        None
    }
}

/// Whether it is this host's own, as a full disk is.
fn is_local(error: &Error) -> bool {
    matches!(error, Error::Scratch(..))
}

fn fault(server: &Server, error: &Error) -> Fault {
    Fault {
        address: server.address.to_string(),
        lied: error.is_failed_check(),
        reason: error.link().map_or_else(|| error.to_string(), LinkError::to_string),
    }
}
