//! Shared fills: users who prefetch within one window share one pass over the library, on the
//! databases' link and on the site's. Rounds go on meanwhile.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use mupir_core::internal::{Bitmap, ClassId};
use mupir_rounds::{Queue, Queued, failing_over, held};
use mupir_wire::broadcast::pays;
use mupir_wire::broadcast::{Broadcaster, ListenerPath};
use mupir_wire::internal::{Attempt, Link, ListedLibrary, Need, ServerFailure};
use mupir_wire::pb;
use tokio::sync::{mpsc, oneshot};
use tonic::Status;

use crate::broadcast::send::{self, Recipient};
use crate::state::State;
use crate::status::status;

/// A site may wait long for its rounds to fill, but a lone prefetch should not seem to hang.
const LONGEST_WINDOW: Duration = Duration::from_secs(30);

pub(crate) struct Fills {
    pub(crate) state: Arc<State>,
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
        let session =
            self.state.connect(self.state.settings.dialer.timeout()).await.map_err(status)?;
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
        let state = self.state.clone();
        tokio::spawn(async move {
            let passed = AtomicU64::new(0);
            let read = |attempt: Attempt| {
                let link = Link { attempt, ..session.sender(attempt.failed_tries).clone() };
                read_messages(link, &library, &needed, &passed, &sender)
            };
            if let Err(error) = failing_over(session.spare(), |_| true, read).await {
                tracing::warn!(%error, "a shared fill lost its database");
            }
            state
                .metrics
                .fill_bytes
                .inc_by(session.new_traffic().iter().map(|traffic| traffic.payload).sum());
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

/// Goes on from the bytes that have been `passed` on.
async fn read_messages(
    link: Link,
    library: &ListedLibrary,
    needed: &[Bitmap],
    passed: &AtomicU64,
    to: &mpsc::Sender<Bytes>,
) -> Result<(), ServerFailure> {
    let mut end = 0;
    for (index, (size, needed)) in (0..).zip(library.classes.iter().zip(needed)) {
        let class = ClassId { library: library.id, index };
        let skip = passed.load(Relaxed).saturating_sub(end);
        end += size.message_bytes * needed.count();
        if passed.load(Relaxed) >= end {
            continue;
        }
        let mut chunks = link.whole_messages(class, size.message_bytes, needed, skip).await?;
        while let Some(data) = chunks.payload().await? {
            passed.fetch_add(data.len() as u64, Relaxed);
            if to.send(data).await.is_err() {
                return Ok(());
            }
        }
    }
    Ok(())
}
