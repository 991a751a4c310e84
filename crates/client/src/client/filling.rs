//! A client's cache: filling it, following the library, and doing without one.

use std::path::Path;

use mupir_core::{LibraryId, Manifest, Queries};
use mupir_wire::internal::{Server, blocking, lock};

use crate::cache::file::Cache;
use crate::cache::header::Header;
use crate::client::handle::Client;
use crate::client::route::{Offer, Route};
use crate::error::Error;
use crate::fill::start::{Start, check_pin};
use crate::options::Settings;

/// A download goes on through this many updates.
const REPLACED_LIBRARIES: usize = 256;

/// The manifest that was fetched last.
type Fetched = Option<(LibraryId, Manifest)>;

impl Client {
    /// The cache that it looks names up in. A direct client that was given none makes that of a lone user
    /// who caches nothing, which needs no file.
    ///
    /// # Errors
    ///
    /// It fails if the manifest cannot be fetched, or if a coordinator's user has no cache.
    pub async fn cache(&self) -> Result<Cache, Error> {
        if let Some(cache) = self.own_cache() {
            return Ok(cache);
        }
        let mut fetched = self.inner.manifest.lock().await;
        match self.own_cache() {
            Some(cache) => Ok(cache),
            None => Ok(self.adopt(
                self.empty_cache(&self.inner.route.offer(None, None, false).await?, &mut fetched)
                    .await?,
            )),
        }
    }

    /// The table of contents: that of its cache, or else that of the newest library that all databases
    /// hold. It is fetched whole, so no server learns what is looked up.
    ///
    /// # Errors
    ///
    /// It fails if the manifest cannot be fetched.
    pub async fn manifest(&self) -> Result<Manifest, Error> {
        match self.own_cache() {
            Some(cache) => Ok(cache.manifest),
            None => self.newest_manifest().await,
        }
    }

    /// Fills the cache of `user`, from 1, at `path`, and uses it from then on. It goes on with a fill that
    /// was cut short, and keeps what it can of a cache that is there.
    ///
    /// A direct client needs the site's `settings`. A coordinator has its own, and takes `None`.
    ///
    /// # Errors
    ///
    /// It fails if the settings allow no plan, if the file cannot be written, if two databases disagree,
    /// or if the cache that is there would go back to an older library or lose its pin or its seal.
    pub async fn fill(
        &self,
        path: impl AsRef<Path>,
        user: u32,
        settings: Option<&Settings>,
    ) -> Result<Cache, Error> {
        let path = path.as_ref();
        let mut fetched = self.inner.manifest.lock().await;
        let old = Cache::open(path).ok().filter(|_| !self.inner.options.overwrite);
        let settings = settings.map(|settings| self.raised(settings.clone()));
        self.inner.route.allow_spare(settings.as_ref().map_or(0, |settings| settings.spare));
        let offer = self.inner.route.offer(old.as_ref(), user.checked_sub(1), true).await?;
        let header = offer.header(settings.as_ref(), user).await?;
        let cache = self.write_cache(&offer, header, old, path, &mut fetched).await?;
        self.inner.verifier.damage().forget();
        Ok(self.adopt(cache))
    }

    /// Moves its own cache to the newest library that all databases hold, and says whether that was
    /// another. Only the messages that differ are fetched. It first takes up a cache that another program has
    /// put in the place of its own, and it mends any damage that the client has found.
    ///
    /// Call it on a timer, or before every retrieval. A refresh that follows a missing name shows the
    /// databases that a new file is wanted.
    ///
    /// # Errors
    ///
    /// It fails as [`Self::refreshed`] does.
    pub async fn refresh(&self) -> Result<bool, Error> {
        let old = self.cache().await?;
        let new = self.update(&self.take_up_file(old.clone()).await?, false, true).await?;
        Ok(new.header != old.header)
    }

    /// Makes the next round on demand first ask the databases what they hold, as every round but the first
    /// after a refresh does anyway. It then fails as stale, with no query sent, if they have dropped the library.
    #[doc(hidden)]
    pub fn expire_descriptions(&self) {
        if let Route::Direct(direct) = &self.inner.route {
            direct.host.connections.expire();
        }
    }

    /// [`Self::refresh`] for any `caches`, each of which it gives back as it is if nothing has changed.
    /// Databases are asked once what they hold, so they cannot count the caches that are current.
    ///
    /// # Errors
    ///
    /// It fails as [`Self::fill`] does. A cache never moves to a library that any database lists as older.
    pub async fn refreshed(&self, caches: &[Cache]) -> Result<Vec<Cache>, Error> {
        let mut refreshed = Vec::new();
        for cache in caches {
            refreshed.push(self.update(cache, false, refreshed.is_empty()).await?);
        }
        Ok(refreshed)
    }

    /// As [`Self::refreshed`] for one `cache`, but it also reads the whole cache, mends any damage, and makes the tickets
    /// that a sealed one lacks.
    ///
    /// # Errors
    ///
    /// It fails as [`Self::refreshed`] does.
    pub async fn repair(&self, cache: &Cache) -> Result<Cache, Error> {
        self.update(cache, true, true).await
    }

    pub(crate) async fn newest_manifest(&self) -> Result<Manifest, Error> {
        let mut fetched = self.inner.manifest.lock().await;
        manifest_of(&self.inner.route.offer(None, None, false).await?, &mut fetched).await
    }

    /// The cache of a lone user with M = 0, for the newest library.
    pub(crate) async fn newest_empty_cache(&self) -> Result<Cache, Error> {
        let mut fetched = self.inner.manifest.lock().await;
        self.empty_cache(&self.inner.route.offer(None, None, false).await?, &mut fetched).await
    }

    /// Its own cache, if that has taken the place of `cache`.
    pub(crate) fn successor(&self, cache: &Cache) -> Option<Cache> {
        let own =
            self.own_cache().filter(|own| own.path == cache.path && own.header != cache.header)?;
        lock(&self.inner.replaced).contains(&cache.library()).then_some(own)
    }

    /// Moves `old` to the newest library, if a coordinator has all that this needs in its copy.
    pub(crate) async fn refresh_unseen(&self, old: &Cache) -> Result<Option<Cache>, Error> {
        let mut fetched = self.inner.manifest.lock().await;
        if let Some(cache) = self.successor(old) {
            return Ok(Some(cache));
        }
        let offer = self.inner.route.offer(Some(old), Some(old.header.user), false).await?;
        // A damaged cache is filled anew, which the copy cannot serve.
        let unverified = old.clone();
        if !offer.has_update() || blocking(move || unverified.verify()).await.is_err() {
            return Ok(None);
        }
        self.take_offer(&offer, old, false, &mut fetched).await.map(Some)
    }

    /// Without `is_renewed`, what the databases last said will do.
    async fn update(&self, old: &Cache, repairs: bool, is_renewed: bool) -> Result<Cache, Error> {
        self.check_scheme(old)?;
        let mut fetched = self.inner.manifest.lock().await;
        // Another call may have moved the cache while this one waited.
        let old = &self.successor(old).unwrap_or_else(|| old.clone());
        let offer = self.inner.route.offer(Some(old), Some(old.header.user), is_renewed).await?;
        self.take_offer(&offer, old, repairs, &mut fetched).await
    }

    async fn take_offer(
        &self,
        offer: &Offer<'_>,
        old: &Cache,
        repairs: bool,
        fetched: &mut Fetched,
    ) -> Result<Cache, Error> {
        let damage = self.inner.verifier.damage();
        let repairs = repairs || damage.check(old).is_err();
        let new = if offer.matches(old) && !(repairs && old.has_file()) {
            old.clone()
        } else if old.has_file() {
            self.write_cache(offer, offer.carry(old).await?, Some(old.clone()), &old.path, fetched)
                .await?
        } else {
            self.empty_cache(offer, fetched).await?
        };
        let is_own =
            self.own_cache().is_some_and(|own| own.path == old.path && own.header == old.header);
        if is_own && repairs {
            damage.forget();
        }
        Ok(if is_own { self.adopt(new) } else { new })
    }

    /// Makes the cache at `path`, which is now `old`, have `header`.
    async fn write_cache(
        &self,
        offer: &Offer<'_>,
        header: Header,
        old: Option<Cache>,
        path: &Path,
        fetched: &mut Fetched,
    ) -> Result<Cache, Error> {
        let start = Start::new(header, old, path, &self.inner.options).await?;
        if let Some(cache) = start.finished() {
            return Ok(cache);
        }
        let manifest = match start.known_manifest() {
            Some(manifest) => manifest,
            None => manifest_of(offer, fetched).await?,
        };
        let sender = offer.sender(start.header.user);
        let fill = start.fill(sender, manifest).await?;
        let cache = offer.fetch(&fill, &self.inner.options).await;
        // These bytes are no part of the next round's report.
        self.inner.route.traffic(Server::new_traffic);
        cache
    }

    async fn empty_cache(&self, offer: &Offer<'_>, fetched: &mut Fetched) -> Result<Cache, Error> {
        let mut settings = self.raised(Settings::new(1, Default::default()));
        let is_steady =
            matches!(&self.inner.route, Route::Direct(direct) if direct.pacing.clock().is_some());
        if is_steady || self.inner.options.queries == Some(Queries::Keys) {
            settings = settings.for_steady_rounds();
        }
        let header = offer.header(Some(&settings), 1).await?;
        check_pin(header.library, None, &self.inner.options)?;
        let manifest = manifest_of(offer, fetched).await?;
        if !header.fits(&manifest) {
            return Err(offer
                .sender(0)
                .broke("a manifest that does not fit its description")
                .into());
        }
        Ok(Cache::empty(header, manifest))
    }

    /// `settings`, against at least as many bad databases as the client's own name.
    fn raised(&self, mut settings: Settings) -> Settings {
        settings.collude = settings.collude.max(self.inner.options.collude);
        settings.spare = settings.spare.max(self.inner.options.spare);
        settings
    }

    /// Its `own` cache, or the one that has taken its place on disk, which it uses from then on.
    async fn take_up_file(&self, own: Cache) -> Result<Cache, Error> {
        let _changing = self.inner.manifest.lock().await;
        let damage = self.inner.verifier.damage();
        let (found, own) = blocking(move || (damage.look_at_file(&own), own)).await;
        let Some(new) = found else { return Ok(own) };
        self.check_cache(&new)?;
        Ok(self.adopt(new))
    }

    fn own_cache(&self) -> Option<Cache> {
        lock(&self.inner.cache).clone()
    }

    fn adopt(&self, cache: Cache) -> Cache {
        let mut own = lock(&self.inner.cache);
        if let Some(old) = own.as_ref().filter(|old| old.header != cache.header) {
            let mut replaced = lock(&self.inner.replaced);
            if replaced.len() == REPLACED_LIBRARIES {
                replaced.pop_front();
            }
            replaced.push_back(old.library());
        }
        own.insert(cache).clone()
    }
}

async fn manifest_of(offer: &Offer<'_>, fetched: &mut Fetched) -> Result<Manifest, Error> {
    let manifest = match fetched.take() {
        Some((library, manifest)) if library == offer.library() => manifest,
        _ => offer.manifest().await?,
    };
    Ok(fetched.insert((offer.library(), manifest)).1.clone())
}
