//! Looking for damage to a client's cache on a timer, and for changes to its file.
//!
//! A look that followed a failed check would be a burst of work for some demands only, and a repair that
//! followed it would be fetched openly.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use mupir_rounds::Background;
use mupir_wire::internal::{blocking, lock};
use tokio::time::sleep;

use crate::cache::file::{Cache, Stamp};
use crate::error::{CacheError, Error};

/// A cache is read at this mean rate, and no more often than this.
const BYTES_PER_SECOND: u64 = 1 << 20;
const SHORTEST_PERIOD: Duration = Duration::from_secs(10);

/// Verifies a client's cache again and again, until it is dropped.
pub(crate) struct Verifier {
    damage: Damage,
    _task: Background,
}

/// The file that the last look found damaged, and how. Clones are the same.
#[derive(Clone, Default)]
pub(crate) struct Damage(Arc<Mutex<Option<(Stamp, &'static str)>>>);

impl Verifier {
    pub(crate) fn start(cache: Arc<Mutex<Option<Cache>>>) -> Self {
        let damage = Damage::default();
        Self { _task: Background::here(run(cache, damage.clone())), damage }
    }

    pub(crate) fn damage(&self) -> Damage {
        self.damage.clone()
    }
}

impl Damage {
    /// Fails if `cache` is known to be damaged. It reads nothing.
    pub(crate) fn check(&self, cache: &Cache) -> Result<(), Error> {
        match lock(&self.0).zip(cache.stamp) {
            Some(((damaged, how), stamp)) if damaged.is_same_file(stamp) => {
                Err(cache.fault(CacheError::Damaged(how)))
            }
            _ => Ok(()),
        }
    }

    /// The cache that another program has left in place of `own`, if it has a sound header and manifest. It
    /// also notes if the file of `own` has been cut short. It blocks.
    pub(crate) fn look_at_file(&self, own: &Cache) -> Option<Cache> {
        let (opened, now) = (own.stamp?, Stamp::at(&own.path)?);
        if now == opened {
            return None;
        }
        let found = Cache::open(&own.path).ok().filter(|new| new.manifest.id() == new.library());
        if found.is_none() && now.is_cut_from(opened) {
            self.note(own, "it is cut short");
        }
        found
    }

    fn note(&self, cache: &Cache, how: &'static str) {
        if self.check(cache).is_ok() {
            tracing::warn!(cache = ?cache.path, how, "the cache is damaged, and the next refresh mends it");
        }
        *lock(&self.0) = cache.stamp.map(|stamp| (stamp, how));
    }

    /// The cache has been mended or replaced.
    pub(crate) fn forget(&self) {
        *lock(&self.0) = None;
    }
}

async fn run(cache: Arc<Mutex<Option<Cache>>>, damage: Damage) {
    loop {
        let bytes = lock(&cache).as_ref().map_or(0, Cache::file_bytes);
        sleep(SHORTEST_PERIOD.max(Duration::from_secs(bytes / BYTES_PER_SECOND))).await;
        let Some(cache) = lock(&cache).clone().filter(Cache::has_file) else { continue };
        let damage = damage.clone();
        blocking(move || {
            if let Err(Error::Cache(_, CacheError::Damaged(how))) = cache.verify() {
                damage.note(&cache, how);
            }
        })
        .await;
    }
}
