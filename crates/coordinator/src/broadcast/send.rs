//! The coordinator's side of one broadcast, whatever it carries.
//!
//! Every listener holds the key, and so could forge datagrams. So each ends by naming the hash of
//! what it heard, and one that heard anything else is served by unicast.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use mupir_wire::broadcast::{Broadcaster, ListenerPath, Outcome, Subscription};
use mupir_wire::internal::Sender;
use mupir_wire::pb::{self, round_event::Event, user_event};
use tokio::sync::mpsc;
use tonic::{Status, Streaming};

/// One user's place in a broadcast that has started.
pub(crate) struct Recipient {
    subscription: Subscription,
    /// Of all that is sent, once the last of it is on its way.
    hash: Arc<OnceLock<blake3::Hash>>,
}

/// Starts to send the `length` bytes of `source` to the users on `paths`. If it cannot, it gives none.
pub(crate) fn start(
    broadcaster: &Broadcaster,
    length: u64,
    paths: &[ListenerPath],
    source: impl Stream<Item = Bytes> + Send + 'static,
) -> Vec<Recipient> {
    let (transfer, subscriptions) = match broadcaster.transfer(length, paths) {
        Ok(started) => started,
        Err(error) => {
            tracing::warn!(%error, "cannot broadcast");
            return Vec::new();
        }
    };
    let hash: Arc<OnceLock<blake3::Hash>> = Arc::default();
    let listeners = paths.len();
    let sent_hash = hash.clone();
    let mut hasher = Box::new(blake3::Hasher::new());
    let source = source.inspect(move |bytes| {
        if hasher.update(bytes).count() == length {
            sent_hash.get_or_init(|| hasher.finalize());
        }
    });
    tokio::spawn(async move {
        match transfer.run(source).await {
            Ok(sent) => tracing::info!(
                listeners,
                sent.datagrams,
                sent.repairs,
                sent.fallbacks,
                "broadcast done"
            ),
            Err(error) => tracing::warn!(%error, "a broadcast stopped"),
        }
    });
    subscriptions
        .into_iter()
        .map(|subscription| Recipient { subscription, hash: hash.clone() })
        .collect()
}

impl Recipient {
    /// Sees the user through the broadcast, and says whether it heard exactly what was sent.
    pub(crate) async fn attend(
        self,
        from: &mut Streaming<pb::UserEvent>,
        to: &Sender<pb::RoundEvent>,
    ) -> Result<bool, Status> {
        to.send(Event::Offer(self.subscription.offer()).into()).await?;
        let (reports, mut feedback) = mpsc::channel(1);
        let feedback = stream::poll_fn(move |context| feedback.poll_recv(context));
        let serving = async {
            let outcome = self
                .subscription
                .serve(feedback, |notice| to.send(Event::Notice(notice).into()))
                .await;
            if let Outcome::FellBack { reason, .. } = outcome {
                tracing::info!(%reason, "a listener falls back to unicast");
            }
            Ok(())
        };
        let both = async { tokio::try_join!(serving, until_heard(from, reports)) };
        let ((), heard) = to.with_heartbeats(both).await?;

        let is_right = self.hash.get().is_some_and(|hash| *hash == heard[..]);
        to.send(Event::Verdict(is_right).into()).await?;
        Ok(is_right)
    }
}

/// Passes a user's reports on, until it says what it has heard.
async fn until_heard(
    from: &mut Streaming<pb::UserEvent>,
    reports: mpsc::Sender<pb::Feedback>,
) -> Result<Bytes, Status> {
    loop {
        match from.message().await?.and_then(|event| event.event) {
            // Once the subscription has its outcome, no one reads them.
            Some(user_event::Event::Feedback(feedback)) => drop(reports.send(feedback).await),
            Some(user_event::Event::Heard(hash)) => return Ok(hash),
            _ => {
                return Err(Status::invalid_argument(
                    "a listener must report, and say what it heard",
                ));
            }
        }
    }
}
