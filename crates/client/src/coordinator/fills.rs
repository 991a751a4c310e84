//! Shared fills: users who prefetch within one window share one pass over the library, on the
//! databases' link and on the site's. Rounds go on meanwhile.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use mupir_core::internal::{Bitmap, ClassId};
use mupir_wire::broadcast::Broadcaster;
use mupir_wire::pb;
use tokio::sync::mpsc;
use tonic::Status;

use crate::coordinator::audience::{self, Listener};
use crate::coordinator::lobby::{Guest, Lobby};
use crate::coordinator::site::{Site, held, status};
use crate::databases::library::Library;
use crate::databases::link::Link;
use crate::error::Error;

/// A site may wait long for its rounds to fill, but a lone prefetch should not seem to hang.
const LONGEST_WINDOW: Duration = Duration::from_secs(30);

pub(super) struct Fills {
    pub(super) site: Arc<Site>,
    /// A user whose pass would not pay gets `None`, and fetches its own packets.
    pub(super) lobby: Lobby<pb::Needs, Option<Admission>>,
}

/// A user's place in a pass.
pub(super) struct Admission {
    /// The messages that are sent.
    pub(super) sent: pb::Needs,
    pub(super) listener: Listener,
}

type Filler = Guest<pb::Needs, Option<Admission>>;

impl Fills {
    pub(super) async fn run(self: Arc<Self>) {
        let Some(broadcaster) = &self.site.settings.broadcaster else { return };
        loop {
            // One pass is of one library. Users of another wait for the next.
            let mut library: Option<Bytes> = None;
            let is_alike = |needs: &pb::Needs| {
                *library.get_or_insert(needs.library_id.clone()) == needs.library_id
            };
            let guests =
                self.lobby.next(self.site.settings.window.min(LONGEST_WINDOW), is_alike).await;
            let mut admissions = self.share(broadcaster, &guests).await.unwrap_or_else(|status| {
                tracing::warn!(reason = status.message(), "a fill is not shared");
                Vec::new()
            });
            guests.into_iter().for_each(|guest| guest.reply(Ok(admissions.pop())));
        }
    }

    /// Starts a pass for `guests`, if that pays.
    async fn share(
        &self,
        broadcaster: &Broadcaster,
        guests: &[Filler],
    ) -> Result<Vec<Admission>, Status> {
        let session =
            self.site.connect(self.site.settings.options.timeout).await.map_err(status)?;
        let library_id = guests[0].wish.library_id.clone();
        let library = held(&session, &library_id)?.clone();
        let link = session.links[0].clone();
        let needed = union(guests, &library, link.revision > 0)?;
        let classes = library.classes.iter().zip(&needed);
        let length = classes.map(|(class, needed)| class.message_bytes * needed.count()).sum();
        let unicast_bytes =
            guests.iter().map(|guest| guest.wish.unicast_bytes).fold(0, u64::saturating_add);
        if !audience::pays(length, unicast_bytes) {
            return Ok(Vec::new());
        }

        let messages = needed.iter().map(|needed| needed.bytes().clone()).collect();
        let sent = pb::Needs { library_id, messages, ..Default::default() };
        let (sender, mut receiver) = mpsc::channel(1);
        let site = self.site.clone();
        tokio::spawn(async move {
            if let Err(error) = read_messages(&link, &library, &needed, sender).await {
                tracing::warn!(%error, "a shared fill lost its database");
            }
            site.metrics.fill_bytes.inc_by(link.server.traffic().payload_bytes);
        });
        let source = stream::poll_fn(move |context| receiver.poll_recv(context));
        let listeners = audience::start(broadcaster, length, guests.len(), source);
        Ok(listeners
            .into_iter()
            .map(|listener| Admission { sent: sent.clone(), listener })
            .collect())
    }
}

/// For each class, the messages that any guest needs. Without `can_select`, that is all of them.
fn union(guests: &[Filler], library: &Library, can_select: bool) -> Result<Vec<Bitmap>, Status> {
    let of_class = |(index, messages): (usize, u32)| {
        let read =
            |guest: &Filler| Bitmap::from_bytes(guest.wish.messages.get(index)?.clone(), messages);
        let needs: Vec<Bitmap> = guests.iter().map(read).collect::<Option<_>>()?;
        Some(Bitmap::new(messages, |message| {
            !can_select || needs.iter().any(|one| one.has(message))
        }))
    };
    let classes = library.classes.iter().map(|class| class.messages).enumerate();
    let union: Option<Vec<Bitmap>> = classes.map(of_class).collect();
    union.ok_or_else(|| Status::invalid_argument("a user's needs do not fit the library"))
}

async fn read_messages(
    link: &Link,
    library: &Library,
    needed: &[Bitmap],
    to: mpsc::Sender<Bytes>,
) -> Result<(), Error> {
    for (index, (size, needed)) in (0..).zip(library.classes.iter().zip(needed)) {
        let class = ClassId { library: library.id, index };
        let mut chunks = link.whole_messages(class, size.message_bytes, needed).await?;
        while let Some(data) = chunks.next().await? {
            link.server.count_payload(&data);
            if to.send(data).await.is_err() {
                return Ok(());
            }
        }
    }
    Ok(())
}
