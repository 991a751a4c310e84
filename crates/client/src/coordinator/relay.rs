//! Sending one user its share of a round, from the spool, at the user's own pace.

use std::pin::pin;
use std::sync::Arc;

use mupir_core::Plan;
use mupir_core::internal::Round;
use mupir_wire::internal::{CHUNK_BYTES, HEARTBEAT, Sender, blocking};
use mupir_wire::pb::{self, round_event::Event};
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;
use tonic::Status;

use super::spool::Spool;
use crate::databases::answers;

/// What a waiting user is handed when its round starts.
#[derive(Clone)]
pub(super) struct Start {
    pub(super) plan: Plan,
    pub(super) round: Arc<Round>,
    pub(super) spool: Spool,
    pub(super) download: watch::Receiver<Download>,
}

/// How far a round's download is.
#[derive(Default)]
pub(super) struct Download {
    pub(super) spooled: u64,
    pub(super) end: Option<Result<pb::Summary, Status>>,
}

pub(super) async fn relay(
    user: u32,
    start: oneshot::Receiver<Result<Start, Status>>,
    to: Sender<pb::RoundEvent>,
) -> Result<(), Status> {
    let send = |event: Event| to.send(pb::RoundEvent { event: Some(event) });
    let Start { plan, round, spool, mut download } =
        alive(&to, start).await?.map_err(stopped)??;
    let recipes = blocking(move || round.recipes(user).into_iter().map(Into::into).collect());
    send(Event::Recipes(pb::Recipes { segments: alive(&to, recipes).await? })).await?;

    let packets: Vec<_> = plan.parts().iter().map(|part| part.group_packets(user)).collect();
    let mut answer_start: u64 = 0;
    for (segment, stripe) in answers::stripes(plan.parts()) {
        for (range, all) in &packets[segment] {
            let at = |packet: usize| answer_start + (packet * stripe.packet_bytes) as u64;
            let end = at(range.end);
            alive(&to, reached(&mut download, end)).await??;
            for offset in (at(range.start)..end).step_by(CHUNK_BYTES) {
                let length = CHUNK_BYTES.min((end - offset) as usize);
                send(Event::Data(spool.read(offset, length).await?)).await?;
            }
            answer_start = at(*all);
        }
    }
    let summary = alive(&to, reached(&mut download, u64::MAX)).await??;
    send(Event::Summary(summary.unwrap_or_default())).await
}

/// Waits until `bytes` are spooled or the download has ended, and gives the summary if it has.
async fn reached(
    download: &mut watch::Receiver<Download>,
    bytes: u64,
) -> Result<Option<pb::Summary>, Status> {
    let state = download.wait_for(|state| state.spooled >= bytes || state.end.is_some()).await;
    let state = state.map_err(stopped)?;
    if state.spooled >= bytes { Ok(None) } else { state.end.clone().transpose() }
}

/// Waits for `work`, and meanwhile tells the user that the coordinator is alive.
async fn alive<T>(to: &Sender<pb::RoundEvent>, work: impl Future<Output = T>) -> Result<T, Status> {
    let mut work = pin!(work);
    loop {
        match timeout(HEARTBEAT, &mut work).await {
            Ok(result) => return Ok(result),
            Err(_) => to.send(pb::RoundEvent::default()).await?,
        }
    }
}

fn stopped<E>(_: E) -> Status {
    Status::unavailable("the coordinator is stopping; ask again")
}
