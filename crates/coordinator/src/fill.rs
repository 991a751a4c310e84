//! Shared fills: users who prefetch within one window share one pass over the library, on the
//! databases' link and on the site's. Rounds go on meanwhile.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use mupir_core::internal::{Bitmap, ClassId};
use mupir_rounds::{Queue, Queued, Runner, Session, failing_over, held};
use mupir_wire::broadcast::pays;
use mupir_wire::broadcast::{Broadcaster, ListenerPath};
use mupir_wire::internal::{Attempt, CHUNK_BYTES, Link, ListedLibrary, Need, ServerFailure};
use mupir_wire::pb;
use tokio::sync::{mpsc, oneshot};
use tonic::Status;

use crate::broadcast::send::{self, Recipient};
use crate::state::State;
use crate::status::{relayed, status};
use crate::updates;

/// A site may wait long for its rounds to fill, but a lone prefetch should not seem to hang.
const LONGEST_WINDOW: Duration = Duration::from_secs(30);

pub(crate) struct Fills {
    pub(crate) state: Arc<State>,
    pub(crate) rounds: Arc<Runner<State>>,
    pub(crate) queue: Queue<Filler>,
}

/// A user who waits to share a fill.
pub(crate) struct Filler {
    pub(crate) needs: pb::Needs,
    pub(crate) path: ListenerPath,
    /// It is dropped unused if sharing would not pay, and the user then fetches its own packets.
    pub(crate) reply: oneshot::Sender<SharedFill>,
}

/// A user's part in a shared fill.
pub(crate) struct SharedFill {
    /// The messages that are sent.
    pub(crate) sent: pb::Needs,
    pub(crate) recipient: Recipient,
}

impl Queued for Filler {
    fn user(&self) -> u32 {
        self.needs.user
    }

    fn has_left(&self) -> bool {
        self.reply.is_closed()
    }
}

impl Fills {
    pub(crate) async fn run(self: Arc<Self>) {
        let Some(broadcaster) = &self.state.settings.broadcaster else { return };
        loop {
            // One pass is of one library. Users of another wait for the next.
            let mut library: Option<Bytes> = None;
            let is_alike = |Filler { needs, .. }: &Filler| {
                *library.get_or_insert(needs.library_id.clone()) == needs.library_id
            };
            let fillers = self
                .queue
                .next(self.state.settings.fill_window.min(LONGEST_WINDOW), is_alike)
                .await;
            match self.share(broadcaster, &fillers).await {
                Ok(shared) => fillers
                    .into_iter()
                    .zip(shared)
                    .for_each(|(filler, shared)| drop(filler.reply.send(shared))),
                Err(status) => tracing::warn!(reason = status.message(), "a fill is not shared"),
            }
        }
    }

    /// Starts a pass for `fillers`, if that pays.
    async fn share(
        &self,
        broadcaster: &Broadcaster,
        fillers: &[Filler],
    ) -> Result<Vec<SharedFill>, Status> {
        let state = self.state.clone();
        let session = match self.rounds.described().await {
            Some(described) => described,
            None => state.connect(state.settings.dialer.timeout()).await,
        };
        let session = session.map_err(status)?;
        let library_id = fillers[0].needs.library_id.clone();
        let library = held(&session.holdings, &library_id).map_err(status)?.clone();
        let can_select = session.sender(0).capabilities.meets(Need::UPDATES);
        let needed = union(fillers, &library, can_select)?;
        let classes = library.classes.iter().zip(&needed);
        let length = classes.map(|(class, needed)| class.message_bytes * needed.count()).sum();
        let unicast_bytes =
            fillers.iter().map(|filler| filler.needs.unicast_bytes).fold(0, u64::saturating_add);
        if !pays(length, unicast_bytes) {
            return Ok(Vec::new());
        }

        let messages = needed.iter().map(|needed| needed.bytes().clone()).collect();
        let sent = pb::Needs { library_id, messages, ..Default::default() };
        let (sender, mut receiver) = mpsc::channel(1);
        tokio::spawn(async move {
            if let Err(status) = read_messages(&state, session, &library, &needed, sender).await {
                tracing::warn!(reason = status.message(), "a shared fill lost its database");
            }
        });
        let source = stream::poll_fn(move |context| receiver.poll_recv(context));
        let paths: Vec<ListenerPath> = fillers.iter().map(|filler| filler.path).collect();
        let recipients = send::start(broadcaster, length, &paths, source);
        Ok(recipients
            .into_iter()
            .map(|recipient| SharedFill { sent: sent.clone(), recipient })
            .collect())
    }
}

/// For each class, the messages that any filler needs. Without `can_select`, that is all of them.
fn union(
    fillers: &[Filler],
    library: &ListedLibrary,
    can_select: bool,
) -> Result<Vec<Bitmap>, Status> {
    let of_class = |(index, messages): (usize, u32)| {
        let read = |filler: &Filler| {
            Bitmap::from_bytes(filler.needs.messages.get(index)?.clone(), messages)
        };
        let needs: Vec<Bitmap> = fillers.iter().map(read).collect::<Option<_>>()?;
        Some(Bitmap::new(messages, |message| {
            !can_select || needs.iter().any(|one| one.has(message))
        }))
    };
    let classes = library.classes.iter().map(|class| class.messages).enumerate();
    let union: Option<Vec<Bitmap>> = classes.map(of_class).collect();
    union.ok_or_else(|| Status::invalid_argument("a user's needs do not fit the library"))
}

/// Reads the `needed` messages from the site's copy, and from a database those that it cannot have.
async fn read_messages(
    state: &Arc<State>,
    described: Session,
    library: &ListedLibrary,
    needed: &[Bitmap],
    to: mpsc::Sender<Bytes>,
) -> Result<(), Status> {
    for (index, (size, needed)) in (0..).zip(library.classes.iter().zip(needed)) {
        if let Some(mut messages) = updates::messages(state, library, index, needed).await? {
            for message in needed.iter().filter_map(|message| messages.remove(&message)) {
                for start in (0..message.len()).step_by(CHUNK_BYTES) {
                    let chunk = message.slice(start..message.len().min(start + CHUNK_BYTES));
                    if to.send(chunk).await.is_err() {
                        return Ok(());
                    }
                }
            }
            continue;
        }
        let session = state.apart_from_rounds(described.clone(), library.id).await?;
        let class = ClassId { library: library.id, index };
        let passed = AtomicU64::new(0);
        let read = |attempt: Attempt| {
            let link = Link { attempt, ..session.sender(attempt.failed_tries).clone() };
            pass_on(link, class, size.message_bytes, needed, &passed, &to)
        };
        let result = failing_over(session.spare(), |_| true, read).await;
        state.metrics.fill_bytes.inc_by(passed.into_inner());
        result.map_err(relayed)?;
    }
    Ok(())
}

/// Reads the `needed` messages from `link`, past the bytes that have been `passed` on.
async fn pass_on(
    link: Link,
    class: ClassId,
    message_bytes: u64,
    needed: &Bitmap,
    passed: &AtomicU64,
    to: &mpsc::Sender<Bytes>,
) -> Result<(), ServerFailure> {
    let mut chunks =
        link.whole_messages(class, message_bytes, needed, passed.load(Relaxed)).await?;
    while let Some(data) = chunks.payload().await? {
        passed.fetch_add(data.len() as u64, Relaxed);
        if to.send(data).await.is_err() {
            break;
        }
    }
    Ok(())
}
