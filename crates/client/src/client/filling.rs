//! A client's cache: filling it, following the library, and doing without one.

use std::path::Path;

use mupir_core::internal::Holding;
use mupir_core::{LibraryId, Manifest, Queries};
use mupir_wire::internal::{Server, blocking, lock};

use crate::cache::file::Cache;
use crate::cache::header::Header;
use crate::client::handle::Client;
use crate::client::route::{Offer, Route};
use crate::error::{Error, ErrorKind, RequestError};
use crate::fill::amending::Amending;
use crate::fill::start::{Start, check_pin};
use crate::options::{Options, Settings};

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
    /// It fails if the manifest cannot be fetched, or if a coordinator's user has no cache and its site has them.
    pub async fn cache(&self) -> Result<Cache, Error> {
        if let Some(cache) = self.own_cache() {
            return Ok(cache);
        }
        let mut fetched = self.inner.manifest.lock().await;
        match self.own_cache() {
            Some(cache) => Ok(cache),
            None => Ok(self.adopt(self.first_empty_cache(&mut fetched).await?)),
        }
    }

    /// The table of contents: that of its cache, or else that of the newest library that all databases
    /// hold. It is fetched whole, so no server learns what is looked up. The cache of an indexed library may hold
    /// only its root and its directory.
    ///
    /// # Errors
    ///
    /// It fails if the manifest cannot be fetched, or is an index of over 64 MiB.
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
        let vouched = self.vouch(&offer, Some(path)).await?;
        let header = offer.header(settings.as_ref(), user).await?;
        let holding = self.holding(&offer, &header, None);
        let mut start = Start::new(header, old, path, &self.inner.options).await?;
        start.drop_damaged().await;
        let cache = self.write_cache(&offer, start, holding, &mut fetched).await?;
        vouched.remember().await;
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
        let offer = self.inner.route.offer(None, None, false).await?;
        let vouched = self.vouch(&offer, self.stores_cache()).await?;
        let manifest = self.in_memory(&offer, Holding::Index, &mut fetched).await?;
        vouched.remember().await;
        Ok(manifest)
    }

    /// The cache of a lone user with M = 0, for the newest library.
    pub(crate) async fn newest_empty_cache(&self) -> Result<Cache, Error> {
        self.first_empty_cache(&mut *self.inner.manifest.lock().await).await
    }

    async fn first_empty_cache(&self, fetched: &mut Fetched) -> Result<Cache, Error> {
        let offer = self.inner.route.offer(None, None, false).await?;
        let vouched = self.vouch(&offer, self.stores_cache()).await?;
        let cache = self.empty_cache(&offer, true, fetched).await?;
        vouched.remember().await;
        Ok(cache)
    }

    /// Its own cache, if that has taken the place of `cache`.
    pub(crate) fn successor(&self, cache: &Cache) -> Option<Cache> {
        let own = self
            .own_cache()
            .filter(|own| self.is_same_cache(own, cache) && own.header != cache.header)?;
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
        let is_damaged =
            move || !unverified.manifest.root().is_indexed() && unverified.verify().is_err();
        if !offer.has_update()
            || self.inner.verifier.damage().check(old).is_err()
            || blocking(is_damaged).await
        {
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
        let vouched = self.vouch(offer, self.place_of(old)).await?;
        let damage = self.inner.verifier.damage();
        let _under_way = (!offer.matches(old)).then(|| self.inner.updates.begin());
        let repairs = repairs || damage.check(old).is_err();
        let new = if offer.matches(old) && !(repairs && old.has_file()) {
            old.clone()
        } else if old.has_file() && Some(&*old.path) != self.stores_cache() {
            let header = offer.carry(old).await?;
            let holding = self.holding(offer, &header, Some(old));
            let mut start =
                Start::new(header, Some(old.clone()), &old.path, &self.inner.options).await?;
            if repairs || !old.manifest.root().is_indexed() {
                start.drop_damaged().await;
            }
            self.write_cache(offer, start, holding, fetched).await?
        } else {
            self.empty_cache(offer, repairs, fetched).await?
        };
        vouched.remember().await;
        let is_own =
            self.own_cache().is_some_and(|own| own.path == old.path && own.header == old.header);
        if is_own && repairs {
            damage.forget();
        }
        Ok(if is_own { self.adopt(new) } else { new })
    }

    /// Makes the cache of `start`, with the pages for `holding`.
    async fn write_cache(
        &self,
        offer: &Offer<'_>,
        mut start: Start,
        holding: Holding,
        fetched: &mut Fetched,
    ) -> Result<Cache, Error> {
        if let Some(cache) = start.finished(holding) {
            return Ok(cache);
        }
        let written = async {
            let root = match start.known_manifest() {
                Some(manifest) => manifest,
                None => manifest_of(offer, fetched).await?,
            };
            let old = start.old.as_ref().map(|old| old.manifest.clone());
            let mut manifest =
                self.hold(offer, root.clone(), holding, old.as_ref(), Some(&start.path)).await?;
            if let Some(cache) = self.amend(offer, &start, &manifest).await? {
                return Ok(cache);
            }
            if start.drop_damaged().await {
                manifest = self.hold(offer, root, holding, None, Some(&start.path)).await?;
            }
            let sender = offer.sender(start.header.user);
            offer.fetch(&start.fill(sender, manifest).await?, &self.inner.options).await
        };
        let cache = written.await;
        // These bytes are no part of the next round's report.
        self.inner.route.traffic(Server::new_traffic);
        cache
    }

    /// The cache with M = 0 for `offer`. A client with a store keeps it there, and `verifies` what it finds.
    async fn empty_cache(
        &self,
        offer: &Offer<'_>,
        verifies: bool,
        fetched: &mut Fetched,
    ) -> Result<Cache, Error> {
        let options = &self.inner.options;
        let header = self.empty_header(offer).await?;
        check_pin(header.library, None, options)?;
        let holding = self.holding(offer, &header, None);
        if let Some(path) = self.stores_cache() {
            // It is nobody's choice, so nothing of it may stand in the way of these settings.
            let old = Cache::open(path)
                .ok()
                .filter(|old| !old.is_pinned() && old.header.plans.trust() == header.plans.trust());
            let mut start = Start::new(
                header.clone(),
                old,
                path,
                &Options { overwrite: true, ..options.clone() },
            )
            .await?;
            if verifies {
                start.drop_damaged().await;
            }
            match self.write_cache(offer, start, holding, fetched).await {
                Err(error) if error.kind() == ErrorKind::Output => {
                    tracing::warn!(?path, ?error, "the store cannot keep the library's pages");
                }
                written => return written,
            }
        }
        let manifest = self.in_memory(offer, holding, fetched).await?;
        if !header.fits(&manifest) {
            return Err(offer
                .sender(0)
                .broke("a manifest that does not fit its description")
                .into());
        }
        Ok(Cache::empty(header, manifest))
    }

    /// Takes `manifest` into the old cache of `start` as an amendment, if it can.
    async fn amend(
        &self,
        offer: &Offer<'_>,
        start: &Start,
        manifest: &Manifest,
    ) -> Result<Option<Cache>, Error> {
        let Some(old) = start.old.clone().filter(|_| start.header.fits(manifest)) else {
            return Ok(None);
        };
        let (header, new) = (start.header.clone(), manifest.clone());
        let Some(amending) = blocking(move || Amending::new(&old, &header, &new)).await else {
            return Ok(None);
        };
        let messages = self.openly(offer, manifest, amending.needs(), None).await?;
        blocking(move || amending.write(messages)).await
    }

    /// The manifest of `offer`, with the pages for `holding` in memory. Those of the last one are not fetched again.
    async fn in_memory(
        &self,
        offer: &Offer<'_>,
        holding: Holding,
        fetched: &mut Fetched,
    ) -> Result<Manifest, Error> {
        let manifest = manifest_of(offer, &mut fetched.clone()).await?;
        let last = fetched.as_ref().map(|(_, last)| last);
        let manifest = self.hold(offer, manifest, holding, last, None).await?;
        Ok(fetched.insert((offer.library(), manifest)).1.clone())
    }

    /// That of a lone user, or of this user of a site whose caches are empty.
    async fn empty_header(&self, offer: &Offer<'_>) -> Result<Header, Error> {
        let options = &self.inner.options;
        if let Route::Remote(_) = self.inner.route {
            let header = offer.header(None, options.user).await?;
            if header.packet_bytes() > 0 || header.is_sealed() {
                return Err(RequestError::Unsupported(
                    "a coordinator's user needs a cache of that site's own settings",
                )
                .into());
            }
            return Ok(header);
        }
        let mut settings = self.raised(Settings::new(1, Default::default()));
        if self.has_own_clock() || options.for_steady || options.queries == Some(Queries::Keys) {
            settings = settings.for_steady_rounds();
        }
        offer.header(Some(&settings), 1).await
    }

    /// The pages that a cache with `header` holds. One that is `updated` gains no index that it did without.
    fn holding(&self, offer: &Offer<'_>, header: &Header, updated: Option<&Cache>) -> Holding {
        let is_for_steady = self.has_own_clock()
            || offer.is_steady_site()
            || self.inner.options.for_steady
            || updated.is_some_and(|old| old.manifest.holding() < Holding::Index);
        if is_for_steady && !header.is_sealed() {
            Holding::for_steady_rounds(header.packet_bytes())
        } else {
            Holding::Index
        }
    }

    fn has_own_clock(&self) -> bool {
        matches!(&self.inner.route, Route::Direct(direct) if direct.pacing.clock().is_some())
    }

    /// Where its store keeps the cache with M = 0.
    pub(crate) fn stores_cache(&self) -> Option<&Path> {
        Some(&self.inner.at_hand.store.as_ref()?.cache)
    }

    /// Whether both are versions of one cache. That with M = 0 may move between the store and the memory.
    fn is_same_cache(&self, one: &Cache, other: &Cache) -> bool {
        let is_empty =
            |cache: &Cache| !cache.has_file() || Some(&*cache.path) == self.stores_cache();
        one.path == other.path || (is_empty(one) && is_empty(other))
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
