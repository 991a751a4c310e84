//! Filling the site's copy: on a clock of its own under steady rounds, and else for the first user who asks.

use std::sync::Arc;
use std::time::Duration;

use mupir_core::internal::{Bitmap, Holding};
use mupir_core::{LibraryId, Manifest};
use mupir_rounds::{Misfit, failing_over};
use mupir_wire::internal::{Attempt, Link, ListedLibrary, Need, blocking, finished};
use tokio::time::sleep;
use tonic::{Code, Status};

use crate::copy::{CopyError, Messages};
use crate::following::{Copied, Planned};
use crate::state::State;
use crate::status::status;

/// How long a copy that failed waits for its next try.
const PAUSE: Duration = Duration::from_secs(1);
/// An update that fails its check may have been large, and is not fetched again for this long.
const PAUSE_AFTER_FAILED_CHECK: Duration = Duration::from_secs(60);

/// The last library that was copied.
struct Base {
    planned: Planned,
    manifest: Manifest,
}

/// Copies each library that steady rounds want, for ever. Nothing that a user does starts or hurries it.
pub(crate) async fn copy_ahead(state: Arc<State>) {
    let mut wanted = state.following.wanted.subscribe();
    let mut base: Option<Base> = None;
    loop {
        let next = wanted.borrow_and_update().clone();
        let copying = async {
            if let Some(next) = next {
                base = Some(copy_until_done(&state, next, base.as_ref()).await);
            }
            std::future::pending::<()>().await;
        };
        tokio::select! {
            biased;
            _ = wanted.changed() => {}
            () = copying => {}
        }
    }
}

/// The manifest of `library`, for a user.
pub(crate) async fn manifest(state: &Arc<State>, library: LibraryId) -> Result<Manifest, Status> {
    if state.settings.pacing.clock().is_some() {
        // The user will ask for messages next, which must be here by then.
        let is_coming = state.following.wanted_library() == Some(library);
        if is_coming || state.copy.manifest(library).is_none() {
            state.following.until_copied().await?;
        }
        return state.copy.manifest(library).ok_or_else(|| status(Misfit::Stale));
    }
    if let Some(manifest) = state.copy.manifest(library) {
        return Ok(manifest);
    }
    fetch_manifest(state, library, Holding::Directory).await
}

async fn fetch_manifest(
    state: &Arc<State>,
    library: LibraryId,
    holding: Holding,
) -> Result<Manifest, Status> {
    let state = state.clone();
    for_all_users(async move {
        let copy = &state.copy;
        from_any(&state, |link| async move { copy.fetch_manifest(&link, library, holding).await })
            .await
    })
    .await
}

/// The `wanted` messages of a `class` of `library`, for a user, or `None` if they are not for the copy to
/// hold.
pub(crate) async fn messages(
    state: &Arc<State>,
    library: &ListedLibrary,
    class: u32,
    wanted: &Bitmap,
) -> Result<Option<Messages>, Status> {
    let size = library.classes[class as usize];
    let count = wanted.count();
    // A first fill needs every message, and only a share of each.
    let is_for_copy =
        count < u64::from(size.messages) && state.copy.has_room(count * size.message_bytes);
    if !is_for_copy && state.copy.manifest(library.id).is_none() {
        return Ok(None);
    }
    let mut manifest = manifest(state, library.id).await?;
    if manifest.root().sizes() != library.classes {
        return Err(misdescribed());
    }
    let copied = state.copy.messages(&manifest, class, wanted);
    if copied.is_some() || !is_for_copy {
        return Ok(copied);
    }
    if wanted.iter().any(|message| manifest.hashes().of(class, message).is_none()) {
        manifest = fetch_manifest(state, library.id, Holding::Hashes).await?;
    }
    let (state, wanted) = (state.clone(), wanted.clone());
    for_all_users(async move {
        let (copy, manifest, wanted) = (&state.copy, &manifest, &wanted);
        let fetch = |link: Link| async move {
            link.require(Need::UPDATES)?;
            copy.fetch_messages(&link, manifest, class, wanted).await
        };
        from_any(&state, fetch).await?;
        Ok(copy.messages(manifest, class, wanted))
    })
    .await
}

/// Other users may wait for `work`, so it goes on if its own leaves.
async fn for_all_users<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    finished(tokio::spawn(work).await).await
}

/// Gives `fetch` to one database after another. It uses connections of its own, so that no round waits
/// behind it.
async fn from_any<T, F>(state: &State, fetch: impl Fn(Link) -> F) -> Result<T, Status>
where
    F: Future<Output = Result<T, CopyError>>,
{
    let _alone = state.copy.fetching.lock().await;
    let session = state.connect(Duration::ZERO).await.map_err(status)?;
    let work =
        |attempt: Attempt| fetch(Link { attempt, ..session.sender(attempt.failed_tries).clone() });
    let is_theirs = |error: &CopyError| matches!(error, CopyError::Database(_));
    let result = failing_over(session.databases() - 1, is_theirs, work).await;
    state.metrics.count_fill(&session);
    Ok(result?)
}

async fn copy_until_done(state: &State, planned: Planned, base: Option<&Base>) -> Base {
    let library = planned.library.id;
    let copied = &state.following.copied;
    let mut has_failed = false;
    loop {
        copied.send_replace(None);
        let failure = match from_any(state, |link| copy_from(state, link, &planned, base)).await {
            Ok((manifest, since)) => {
                tracing::info!(%library, "copied for the site");
                copied.send_replace(Some(Copied { library, result: Ok(since) }));
                return Base { planned, manifest };
            }
            Err(failure) => failure,
        };
        if !has_failed {
            tracing::warn!(%library, reason = failure.message(), "cannot copy the library yet");
        }
        has_failed = true;
        let pause = if failure.code() == Code::DataLoss { PAUSE_AFTER_FAILED_CHECK } else { PAUSE };
        copied.send_replace(Some(Copied { library, result: Err(failure) }));
        sleep(pause).await;
    }
}

/// It gives the manifest, and the library of `base` if the copy now has all that its caches need.
async fn copy_from(
    state: &State,
    link: Link,
    planned: &Planned,
    base: Option<&Base>,
) -> Result<(Manifest, Option<LibraryId>), CopyError> {
    let holding = Holding::for_steady_rounds(planned.plans.cache_bytes());
    let manifest = state.copy.fetch_manifest(&link, planned.library.id, holding).await?;
    if manifest.root().sizes() != planned.library.classes {
        return Err(misdescribed().into());
    }
    let keeps_packets = |base: &&Base| base.planned.plans.keeps_segments(&planned.library.classes);
    let Some(base) = base.filter(keeps_packets) else { return Ok((manifest, None)) };

    let (new, old) = (manifest.clone(), base.manifest.clone());
    let mut needed: Vec<(u32, Bitmap)> = Vec::new();
    let mut bytes: u64 = 0;
    let changed = blocking(move || new.changed_since(&old)).await;
    for (class, (plan, changed)) in (0..).zip(planned.plans.iter().zip(changed)) {
        if plan.cache_bytes() > 0 {
            bytes += changed.len() as u64 * plan.message_bytes();
            needed.extend(
                Bitmap::of_list(&changed, plan.site().messages()).map(|some| (class, some)),
            );
        }
    }
    if !state.copy.has_room(bytes) {
        tracing::warn!(
            bytes,
            "the update is too large for the site's copy, so each user fetches its share from the \
             databases, who see that; raise --spool-limit to twice its size"
        );
        return Ok((manifest, None));
    }
    for (class, changed) in needed {
        state.copy.fetch_messages(&link, &manifest, class, &changed).await?;
    }
    Ok((manifest, Some(base.manifest.id())))
}

fn misdescribed() -> Status {
    Status::data_loss("the databases describe their library wrongly; tell the operators")
}
