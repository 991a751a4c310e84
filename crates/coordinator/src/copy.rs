//! The site's copy of what has changed in the library, so that an update crosses the database links once.
//!
//! All of it has been checked against a library's id, so it does not matter which database sent it.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Mutex};

use blake3::Hash;
use bytes::Bytes;
use mupir_core::internal::{Bitmap, Holding, Page};
use mupir_core::{LibraryId, Manifest};
use mupir_wire::internal::{Link, LinkCause, LinkError, ServerFailure, blocking, lock};
use tonic::Status;

use crate::spool::{Spool, Spools};
use crate::status::relayed;

/// The library in use, the one before it, and the one that is coming.
const MANIFESTS: usize = 3;
/// A cache that has missed more updates than this needs messages that are no longer here.
const BATCHES: usize = 64;
/// The copy leaves the rest of the spool to the rounds.
const SPOOL_DIVISOR: u64 = 2;

/// The bytes of some messages of one class, by their numbers.
pub(crate) type Messages = HashMap<u32, Bytes>;

/// The last manifests, and the last messages that caches needed.
pub(crate) struct SiteCopy {
    spools: Arc<Spools>,
    /// The most bytes of messages.
    room: u64,
    /// Both have the latest last.
    manifests: Mutex<VecDeque<Manifest>>,
    batches: Mutex<VecDeque<Batch>>,
    /// Whoever fetches holds this, so that nothing is fetched twice.
    pub(crate) fetching: tokio::sync::Mutex<()>,
}

/// Why something could not be copied.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CopyError {
    /// Another database might do better.
    #[error(transparent)]
    Database(#[from] ServerFailure),
    #[error("{}", .0.message())]
    Own(#[from] Status),
}

/// Messages that were fetched together.
struct Batch {
    spool: Arc<Spool>,
    bytes: u64,
    /// By their hashes, so they outlast further updates.
    places: HashMap<Hash, Range<u64>>,
}

impl SiteCopy {
    pub(crate) fn new(spools: Arc<Spools>, spool_limit: u64) -> Self {
        Self {
            spools,
            room: spool_limit / SPOOL_DIVISOR,
            manifests: Mutex::default(),
            batches: Mutex::default(),
            fetching: tokio::sync::Mutex::default(),
        }
    }

    pub(crate) fn manifest(&self, library: LibraryId) -> Option<Manifest> {
        lock(&self.manifests).iter().find(|manifest| manifest.id() == library).cloned()
    }

    /// The `wanted` messages of a `class` of `manifest`, if all are here.
    pub(crate) fn messages(
        &self,
        manifest: &Manifest,
        class: u32,
        wanted: &Bitmap,
    ) -> Option<Messages> {
        let mut messages = Messages::new();
        for message in wanted.iter() {
            messages.insert(message, self.message(manifest, class, message)?);
        }
        Some(messages)
    }

    /// Whether so many bytes of messages can be here at once.
    pub(crate) fn has_room(&self, bytes: u64) -> bool {
        bytes <= self.room
    }

    /// Fetches what is not here of the manifest of `library` and of the pages for `holding`, from `link`.
    pub(crate) async fn fetch_manifest(
        &self,
        link: &Link,
        library: LibraryId,
        holding: Holding,
    ) -> Result<Manifest, CopyError> {
        let mut manifest = match self.manifest(library) {
            Some(manifest) => manifest,
            None => link.manifest(library).await?,
        };
        let others: Vec<Manifest> = lock(&self.manifests).iter().cloned().collect();
        let mut fetched: Messages = Messages::new();
        loop {
            let find = |page: Page| {
                fetched
                    .remove(&page.message)
                    .or_else(|| others.iter().find_map(|other| other.held(page)))
            };
            let held = manifest.hold(holding, find);
            manifest = held.map_err(|error| link.server.failure(LinkError::Manifest(error)))?;
            let mut missing = manifest.lacks(holding);
            if missing.is_empty() {
                break;
            }
            missing.sort_by_key(|page| page.message);
            let put = |page: Page, bytes| {
                fetched.insert(page.message, bytes);
                Ok::<(), CopyError>(())
            };
            link.pages(manifest.root(), &missing, put).await?;
        }
        let mut manifests = lock(&self.manifests);
        manifests.retain(|other| other.id() != library);
        if manifests.len() == MANIFESTS {
            manifests.pop_front();
        }
        manifests.push_back(manifest.clone());
        Ok(manifest)
    }

    /// Fetches those of the `wanted` messages that are not here from `link`. If that fails, the ones that
    /// came are kept.
    pub(crate) async fn fetch_messages(
        &self,
        link: &Link,
        manifest: &Manifest,
        class: u32,
        wanted: &Bitmap,
    ) -> Result<(), CopyError> {
        let size = manifest.root().size(class);
        let is_missing = |&message: &u32| self.message(manifest, class, message).is_none();
        let missing: Vec<u32> = wanted.iter().filter(is_missing).collect();
        let bytes = missing.len() as u64 * size.message_bytes;
        if bytes == 0 {
            return Ok(());
        }
        let spool = self.start_batch(bytes).await?;

        let mut chunks = link.listed_messages(manifest.root(), class, &missing).await?;
        let mut coming = missing.into_iter();
        let mut written: u64 = 0;
        let mut checked: u64 = 0;
        while let Some(data) = chunks.payload().await? {
            let length = data.len() as u64;
            if written + length > bytes {
                return Err(link.broke("too many packets").into());
            }
            spool.write(written, data).await?;
            written += length;
            while checked + size.message_bytes <= written
                && let Some(message) = coming.next()
            {
                let place = checked..checked + size.message_bytes;
                let stored = spool.read(place.clone())?;
                let hash = blocking(move || blake3::hash(&stored)).await;
                if !manifest.hashes().matches(class, message, hash) {
                    return Err(link.broke("a message that does not match the manifest").into());
                }
                checked = place.end;
                if let Some(batch) = lock(&self.batches).back_mut() {
                    batch.places.insert(hash, place);
                }
            }
        }
        if checked < bytes {
            return Err(link.broke("too few packets").into());
        }
        Ok(())
    }

    /// That `message` of `manifest` if it is here, unless a round has needed its room.
    fn message(&self, manifest: &Manifest, class: u32, message: u32) -> Option<Bytes> {
        if let Some(page) = manifest.index().and_then(|index| index.held(message)) {
            return Some(page.clone());
        }
        let hash = &manifest.hashes().of(class, message)?;
        let batches = lock(&self.batches);
        let read = |batch: &Batch| batch.spool.read(batch.places.get(hash)?.clone()).ok();
        batches.iter().rev().find_map(read)
    }

    /// Adds a last batch with room for `bytes`. The oldest ones give way.
    async fn start_batch(&self, bytes: u64) -> Result<Arc<Spool>, Status> {
        {
            let mut batches = lock(&self.batches);
            batches.retain(|batch| !batch.places.is_empty());
            let mut total: u64 = bytes + batches.iter().map(|batch| batch.bytes).sum::<u64>();
            while (total > self.room || batches.len() >= BATCHES)
                && let Some(oldest) = batches.pop_front()
            {
                total -= oldest.bytes;
            }
        }
        let spools = self.spools.clone();
        let spool = blocking(move || spools.create(bytes)).await?;
        lock(&self.batches).push_back(Batch {
            spool: spool.clone(),
            bytes,
            places: HashMap::new(),
        });
        Ok(spool)
    }
}

impl LinkCause for CopyError {
    fn link(&self) -> Option<&LinkError> {
        match self {
            Self::Database(failure) => failure.link(),
            Self::Own(_) => None,
        }
    }
}

impl From<CopyError> for Status {
    fn from(error: CopyError) -> Self {
        match error {
            CopyError::Database(failure) => relayed(failure),
            CopyError::Own(status) => status,
        }
    }
}
