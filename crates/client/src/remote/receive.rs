//! A user's side of one broadcast, whatever it carries.

use std::time::Instant;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use mupir_wire::broadcast::{Fallback, listen};
use mupir_wire::pb::{self, round_event::Event, user_event};
use tokio::sync::mpsc;

use crate::error::Error;
use crate::options::Options;
use crate::remote::events::Events;
use crate::report::Reception;

/// Blocks that may wait for the thread that takes them.
const QUEUED_BLOCKS: usize = 4;

/// Listens to the broadcast that is offered next, and hands its bytes to `take` on another thread.
///
/// It gives `state` back only if the coordinator confirms every byte. Otherwise it warns once, and
/// the caller must get them by unicast. The pace of `take` shows in the reports, so it must not
/// depend on a demand.
pub(super) async fn receive<S: Send + 'static>(
    events: &mut Events,
    options: &Options,
    mut state: S,
    take: fn(&mut S, Bytes) -> Result<(), Error>,
) -> Result<(Option<S>, Reception), Error> {
    let Event::Offer(offer) = events.next().await? else {
        return Err(events.link.broke("no offer of its broadcast").into());
    };
    let (sink, mut blocks) = mpsc::channel::<Bytes>(QUEUED_BLOCKS);
    let progress = options.progress.clone();
    let length = offer.length;
    let taker = tokio::task::spawn_blocking(move || {
        let mut hasher = blake3::Hasher::new();
        while let Some(block) = blocks.blocking_recv() {
            progress(hasher.update(&block).count(), length);
            take(&mut state, block)?;
        }
        Ok::<_, Error>((state, hasher.finalize()))
    });

    let started = Instant::now();
    let heard = attend(events, offer, sink).await?;
    let taken = taker.await.expect("taking bytes does not panic");
    let elapsed = started.elapsed();
    let hash = taken.as_ref().ok().filter(|_| heard.fallback.is_none());
    let hash = hash.map_or_else(Bytes::new, |(_, hash)| hash.as_bytes().to_vec().into());
    events.send(user_event::Event::Heard(hash)).await;
    let is_confirmed = verdict(events).await?;

    if !is_confirmed {
        let reason = match (&taken, heard.fallback) {
            (Err(error), _) => error.to_string(),
            (_, Some(fallback)) => fallback.to_string(),
            _ => "what arrived is not what was sent; another user may be forging datagrams"
                .to_owned(),
        };
        tracing::warn!(
            "using unicast, since the broadcast failed: {reason}. Turning broadcasts off skips it"
        );
    }
    let counts = heard.counts;
    let reception = Reception {
        datagrams: counts.datagrams,
        repairs: counts.repairs,
        dropped: counts.dropped,
        bytes: counts.bytes,
        fell_back: !is_confirmed,
        elapsed,
    };
    Ok((taken.ok().filter(|_| is_confirmed).map(|(state, _)| state), reception))
}

/// Runs the listener, with the call as its control channel.
async fn attend(
    events: &mut Events,
    offer: pb::Offer,
    sink: mpsc::Sender<Bytes>,
) -> Result<mupir_wire::broadcast::Heard, Error> {
    let local = events.link.connection.local;
    let uplink = events.uplink();
    let (feedback, mut reports) = mpsc::channel(1);
    let reporting = async {
        while let Some(report) = reports.recv().await {
            let event = Some(user_event::Event::Feedback(report));
            // A call that has ended shows at its other end.
            let _ = uplink.send(pb::UserEvent { event }).await;
        }
    };
    let mut failure = None;
    let notice = async {
        match events.next().await {
            Ok(Event::Notice(notice)) => return notice,
            Ok(_) => failure = Some(events.link.broke("data during its broadcast").into()),
            Err(error) => failure = Some(error),
        }
        pb::Notice::from(&Fallback::Stopped)
    };
    let notices = stream::once(notice).chain(stream::pending());
    let (heard, ()) = tokio::join!(listen(offer, local, notices, feedback, sink), reporting);
    failure.map_or(Ok(heard), Err)
}

async fn verdict(events: &mut Events) -> Result<bool, Error> {
    let mut event = events.next().await?;
    // A notice can cross the user's last report.
    if let Event::Notice(_) = event {
        event = events.next().await?;
    }
    match event {
        Event::Verdict(is_right) => Ok(is_right),
        _ => Err(events.link.broke("no verdict on its broadcast").into()),
    }
}
