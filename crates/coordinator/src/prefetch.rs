//! Sending one user its packets: from the site's copy if that can have them, or else from a database.

use std::sync::Arc;

use mupir_rounds::Session;
use mupir_wire::internal::{Link, ListedLibrary, Need, Prefetch, Sender, blocking, refusal};
use mupir_wire::pb;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tonic::Status;

use crate::copy::Messages;
use crate::state::State;
use crate::status::{relayed, status};
use crate::updates;

/// Each user who is sent packets from the copy has a thread for as long as it reads.
static CUTTING: Semaphore = Semaphore::const_new(64);

/// Sends what `request` asks of `library`, which `session` holds.
pub(crate) async fn send(
    state: Arc<State>,
    session: Session,
    library: ListedLibrary,
    request: pb::PrefetchRequest,
    to: Sender<pb::Chunk>,
) -> Result<(), Status> {
    let Some((prefetch, messages)) =
        to.with_heartbeats(from_copy(&state, &library, &request)).await?
    else {
        let session = to.with_heartbeats(state.apart_from_rounds(session, library.id)).await?;
        return relay(&state, session, request, &to).await;
    };
    let permit = to.with_heartbeats(async { Ok(CUTTING.acquire().await) }).await?;
    let runtime = Handle::current();
    blocking(move || {
        let _permit = permit;
        let send = |data: Vec<u8>| runtime.block_on(to.send(pb::Chunk { data: data.into() }));
        prefetch.run(|message| messages.get(&message).map(|bytes| &bytes[..]), send)
    })
    .await
}

async fn from_copy(
    state: &Arc<State>,
    library: &ListedLibrary,
    request: &pb::PrefetchRequest,
) -> Result<Option<(Prefetch, Messages)>, Status> {
    let Some(&size) = library.classes.get(request.class as usize) else {
        return Err(Status::invalid_argument("the library has no such size class"));
    };
    let unchecked = request.clone();
    let prefetch = blocking(move || Prefetch::new(unchecked, size)).await.map_err(refusal)?;
    let messages = updates::messages(state, library, request.class, &prefetch.messages).await?;
    Ok(messages.map(|messages| (prefetch, messages)))
}

/// The packets and their hash come from different databases.
async fn relay(
    state: &State,
    session: Session,
    request: pb::PrefetchRequest,
    to: &Sender<pb::Chunk>,
) -> Result<(), Status> {
    let choice = request.member.wrapping_add(request.failed_tries);
    if request.hash_only {
        let mut trust = state.settings.search.site.trust();
        trust.collude = trust.collude.max(request.vouchers.saturating_sub(1));
        let hash = |link: Link| {
            let request = request.clone();
            async move { link.hash(request).await }
        };
        let vouched = async { session.vouched_hash(choice, trust, hash).await.map_err(status) };
        return to.send_all(to.with_heartbeats(vouched).await?.into()).await;
    }
    let link = session.sender(choice);
    if !request.messages.is_empty() {
        link.require(Need::UPDATES).map_err(relayed)?;
    }
    let mut chunks =
        to.with_heartbeats(async { link.prefetch(request).await.map_err(relayed) }).await?;
    while let Some(data) = chunks.next().await.map_err(relayed)? {
        to.send(pb::Chunk { data }).await?;
    }
    Ok(())
}
