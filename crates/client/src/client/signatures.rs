//! What a client asks of its publisher's signature: when it takes a library, and before each read.
//!
//! Both come before any name is looked up, so no refusal depends on a demand.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use mupir_core::LibraryId;
use mupir_wire::Signature;
use mupir_wire::internal::{Publishers, Vouching, blocking, lock};

use crate::cache::file::Cache;
use crate::cache::output::beside;
use crate::client::handle::Client;
use crate::client::route::Offer;
use crate::error::{Error, RequestError};
use crate::options::Options;

/// The file with this after a cache's name remembers its publisher.
const SUFFIX: &str = ".publisher";

/// The trust in the library of each cache that a client has used.
pub(crate) struct Signatures {
    given: Publishers,
    /// By the cache's path, if it has one.
    caches: Mutex<HashMap<Option<PathBuf>, Arc<CacheTrust>>>,
}

struct CacheTrust {
    vouching: Vouching,
    /// Whether the servers' signatures have been seen. After that, only a refresh asks for them.
    has_looked: AtomicBool,
}

/// A library that may be taken.
#[must_use]
pub(crate) struct Vouched {
    trust: Arc<CacheTrust>,
    signature: Option<Signature>,
}

impl Signatures {
    /// Reads the keys that `options` names. It blocks.
    pub(crate) fn new(options: &Options) -> Result<Self, Error> {
        let given = Publishers {
            keys: Publishers::read_keys(&options.publishers)?,
            name: options.expect_name.clone(),
            allows_expired: options.allow_expired,
        };
        Ok(Self { given, caches: Mutex::default() })
    }

    async fn of(&self, cache: Option<&Path>) -> Result<Arc<CacheTrust>, Error> {
        let cache = cache.map(Path::to_owned);
        if let Some(known) = lock(&self.caches).get(&cache) {
            return Ok(known.clone());
        }
        let (given, path) = (self.given.clone(), cache.clone());
        let open = move || Vouching::open(given, path.map(|path| beside(&path, SUFFIX)));
        let vouching = blocking(open).await?;
        if self.given.name.is_some() && !vouching.has_keys() {
            let text =
                "only a signature has a library's name, so expecting one needs a publisher's key";
            return Err(RequestError::Unsupported(text).into());
        }
        let trust = CacheTrust { vouching, has_looked: false.into() };
        Ok(lock(&self.caches).entry(cache).or_insert(trust.into()).clone())
    }
}

impl Client {
    /// The signature by which it trusts its library. It has none unless it was given a
    /// [publisher's key](crate::Builder::publisher) or its cache remembers one, and none before its first
    /// refresh or read.
    pub fn signature(&self) -> Option<Signature> {
        let cache = lock(&self.inner.cache).clone()?;
        let path = self.place_of(&cache).map(Path::to_owned);
        lock(&self.inner.signatures.caches).get(&path)?.vouching.latest()
    }

    /// Fails if its publisher's signature does not let it read its library now. It asks for no file.
    #[doc(hidden)]
    pub async fn check_publisher(&self) -> Result<(), Error> {
        self.check_signature(&self.cache().await?).await
    }

    /// Fails unless the cache at `path`, or else in memory, may take the library of `offer`.
    pub(crate) async fn vouch(
        &self,
        offer: &Offer<'_>,
        path: Option<&Path>,
    ) -> Result<Vouched, Error> {
        self.inner.signatures.of(path).await?.judge(offer.library(), offer.signatures()).await
    }

    /// Fails unless the library of `cache` may be read now. A signature that is missing or near its end is first
    /// looked for at the servers, but only once.
    pub(crate) async fn check_signature(&self, cache: &Cache) -> Result<(), Error> {
        let trust = self.inner.signatures.of(self.place_of(cache)).await?;
        if !trust.vouching.has_keys() {
            return Ok(());
        }
        let has_looked = trust.has_looked.load(Relaxed);
        let offered = match trust.vouching.taken(cache.library()) {
            Some(taken) if has_looked || !taken.needs_renewal() => {
                if trust.vouching.has_new_keys() {
                    Vouched { trust, signature: Some(taken) }.remember().await;
                }
                return Ok(());
            }
            _ if has_looked => Vec::new(),
            _ => self.inner.route.signatures(cache).await?,
        };
        trust.judge(cache.library(), offered).await?.remember().await;
        Ok(())
    }

    /// The path beside which the publisher of `cache` is remembered.
    pub(crate) fn place_of<'a>(&'a self, cache: &'a Cache) -> Option<&'a Path> {
        if cache.has_file() { Some(&cache.path) } else { self.stores_cache() }
    }
}

impl CacheTrust {
    async fn judge(
        self: Arc<Self>,
        library: LibraryId,
        offered: Vec<Bytes>,
    ) -> Result<Vouched, Error> {
        self.has_looked.store(true, Relaxed);
        let trust = self.clone();
        let signature = blocking(move || trust.vouching.judge(library, &offered)).await?;
        Ok(Vouched { trust: self, signature })
    }
}

impl Vouched {
    /// Call it once the library is in use. Until then, reads go on by the signature of the one before.
    pub(crate) async fn remember(self) {
        let Self { trust, signature: Some(signature) } = self else { return };
        blocking(move || trust.vouching.remember(signature)).await;
    }
}
