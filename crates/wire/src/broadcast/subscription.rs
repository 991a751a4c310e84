//! The sender's end of one listener's control channel.

use std::pin::pin;

use futures_util::{Stream, StreamExt};
use tokio::sync::{mpsc, oneshot};

use super::protocol::{Fallback, Outcome};
use crate::pb;

/// One listener's place in a transfer. Dropping it counts as leaving.
pub struct Subscription {
    pub(super) listener: usize,
    pub(super) offer: pb::Offer,
    pub(super) reports: mpsc::Sender<Report>,
    pub(super) outcome: oneshot::Receiver<Outcome>,
}

/// Feedback on its way from a subscription to the transfer.
pub(super) struct Report {
    pub(super) listener: usize,
    pub(super) feedback: pb::Feedback,
}

impl Subscription {
    /// What to send the listener first. It holds the key, so its channel must be encrypted.
    pub fn offer(&self) -> pb::Offer {
        self.offer.clone()
    }

    /// Passes the listener's feedback to the transfer until the listener is done or dropped. If it
    /// is dropped, `notify` is called once, and must send it the notice. The end of `feedback`
    /// counts as leaving.
    pub async fn serve<F: Future>(
        mut self,
        feedback: impl Stream<Item = pb::Feedback>,
        notify: impl FnOnce(pb::Notice) -> F,
    ) -> Outcome {
        let outcome = tokio::select! {
            outcome = &mut self.outcome => outcome,
            () = forward(self.listener, feedback, &self.reports) => self.outcome.await,
        };
        let abandoned = Outcome::FellBack { reason: Fallback::Stopped, confirmed: 0 };
        let outcome = outcome.unwrap_or(abandoned);
        if let Outcome::FellBack { reason, .. } = &outcome {
            notify(reason.into()).await;
        }
        outcome
    }
}

async fn forward(
    listener: usize,
    feedback: impl Stream<Item = pb::Feedback>,
    reports: &mpsc::Sender<Report>,
) {
    let mut feedback = pin!(feedback);
    while let Some(feedback) = feedback.next().await {
        if reports.send(Report { listener, feedback }).await.is_err() {
            return;
        }
    }
    let feedback = pb::Feedback { leaving: true, ..Default::default() };
    let _ = reports.send(Report { listener, feedback }).await;
}
