//! Filling a client's store. What it fetches follows from the library and the store's size alone.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use mupir_core::internal::Page;
use mupir_wire::internal::{blocking, lock};
use tokio::time::sleep;

use crate::cache::file::Cache;
use crate::client::fetch::{Needs, Purpose};
use crate::client::handle::Client;
use crate::client::route::Offer;
use crate::error::{Error, ErrorKind, OutputError, RequestError, ServerError};
use crate::options::{Pace, Steady};
use crate::retrieve::order::Span;
use crate::retrieve::policy::Policy;
use crate::store::order::{order_pages, start_of_order};
use crate::store::{Store, StoreStatus};

/// How often a store looks for an update, for damage, or for its turn to write.
const LOOK_PERIOD: Duration = Duration::from_secs(1);
/// How long it waits after it could not write.
const DISK_PAUSE: Duration = Duration::from_secs(60);
/// The order is gone through so many messages at a time, which bounds the hash pages in memory.
const MESSAGES_AT_ONCE: usize = 1024;
/// So many calls are on their way, so that every round finds one.
const CALLS_AHEAD: usize = 4;
/// A call that a lingering clock's stop cuts short stores nothing. So its calls are this many times smaller, and all
/// that are on their way fit about one round.
const LINGERING_DIVISOR: u64 = 8;

/// How the messages of a store come.
enum Supply<'a> {
    /// In the lanes of steady rounds that would carry dummies.
    Lanes(Steady),
    /// Whole, from a server that sees which.
    Open(&'a Offer<'a>),
}

/// The filling of a store for one library.
struct Keeping<'a> {
    client: &'a Client,
    store: &'a Arc<Store>,
    cache: Cache,
    supply: Supply<'a>,
}

impl Client {
    /// How its store is doing, if it has one.
    pub fn store_status(&self) -> Option<StoreStatus> {
        Some(self.inner.at_hand.store.as_ref()?.status())
    }

    /// Fills its store, and keeps that up to date for as long as the future is polled. It takes only lanes of steady
    /// rounds that would carry dummies, and never keeps a lingering clock running, so no database sees any of it.
    ///
    /// It ends at once without a store, or if rounds leave on demand.
    pub async fn keep_filling(&self) {
        let Some(store) = &self.inner.at_hand.store else { return };
        let Ok(Pace::Steady(steady)) = self.pace().await else { return };
        let mut filled = None;
        loop {
            let opened = store.clone();
            if let Ok(cache) = self.cache().await
                && blocking(move || opened.slots.become_writer()).await
                && (store.slots.take_has_lost() || filled != Some(cache.library()))
            {
                let keeping = Keeping { client: self, store, cache, supply: Supply::Lanes(steady) };
                let result = keeping.fill().await;
                filled = result.is_ok().then(|| keeping.cache.library());
                if let Some(error) = result.err().filter(|error| error.kind() == ErrorKind::Output)
                {
                    tracing::warn!(folder = ?store.slots.folder(), ?error, "the store stays as it is for now");
                    sleep(DISK_PAUSE).await;
                }
            }
            sleep(LOOK_PERIOD).await;
        }
    }

    /// Fills its store for the library of `cache` at once and openly, for a link that is cheap now. The
    /// server sees what the store lacks. If steady rounds have filled a part of it, that shows about how many lanes reads
    /// have taken.
    ///
    /// # Errors
    ///
    /// It fails if the client has no store, if another process is filling that, or as [`Self::refresh`] does.
    pub async fn fill_store(&self, cache: &Cache) -> Result<StoreStatus, Error> {
        let Some(store) = &self.inner.at_hand.store else {
            return Err(RequestError::Unsupported(
                "this client has no store; give it a folder to keep one in",
            )
            .into());
        };
        if !store.slots.become_writer() {
            return Err(Error::Output(store.slots.folder().into(), OutputError::Busy));
        }
        let cache = cache.clone();
        let offer = self.inner.route.offer(Some(&cache), None, false).await?;
        Keeping { client: self, store, cache, supply: Supply::Open(&offer) }.fill().await?;
        Ok(store.status())
    }
}

impl Keeping<'_> {
    async fn fill(&self) -> Result<(), Error> {
        let manifest = self.cache.manifest.clone();
        let size = manifest.message_bytes();
        if manifest.root().has_classes() || size == 0 {
            return Err(RequestError::Unsupported(
                "a store needs a library of one size class; pack it with --index",
            )
            .into());
        }
        let mut pages = Vec::new();
        for &page in order_pages(&manifest) {
            pages.push(self.page(page).await?);
        }
        let (store, count) = (self.store.clone(), (self.store.bytes / size) as usize);
        let wanted = blocking(move || {
            let wanted = start_of_order(&manifest, &pages, count);
            store.slots.keep_only(&wanted, size).map(|()| wanted)
        });
        let wanted = wanted.await?;
        self.store.set_wanted(wanted.len() as u64 * size);

        for (number, some) in wanted.chunks(MESSAGES_AT_ONCE).enumerate() {
            // A message can be told to be out of date only by its hash page, which comes before it in the order.
            let awaited = self.awaited_hash_pages(some);
            let (pages, others): (Vec<u32>, Vec<u32>) =
                some.iter().partition(|message| awaited.contains(message));
            for messages in [pages, others] {
                self.fetch_missing(messages).await?;
            }
            let done = (number * MESSAGES_AT_ONCE + some.len()) as u64;
            if let Supply::Open(_) = self.supply {
                (self.client.inner.options.progress)(done * size, wanted.len() as u64 * size);
            }
        }
        Ok(())
    }

    /// The hash pages that some of `messages` must wait for. A new message that comes in a lane brings its own.
    fn awaited_hash_pages(&self, messages: &[u32]) -> HashSet<u32> {
        let is_open = matches!(self.supply, Supply::Open(_));
        let waiting = messages
            .iter()
            .filter(|&&message| is_open || self.store.slots.hash_of(message).is_some());
        waiting
            .filter_map(|&message| Some(self.cache.manifest.hashes().page_for(message)?.message))
            .collect()
    }

    /// Stores those of `messages` that the store lacks, or has in another version.
    async fn fetch_missing(&self, mut messages: Vec<u32>) -> Result<(), Error> {
        let (at_hand, cache) = (self.client.inner.at_hand.clone(), self.cache.clone());
        let spans: Vec<Span> = messages.iter().copied().map(Span::single).collect();
        let hashes = blocking(move || at_hand.reference(&cache, &spans).hashes).await;
        messages.retain(|&message| {
            hashes.of(0, message).is_none_or(|hash| self.store.slots.hash_of(message) != Some(hash))
        });
        let steady = match self.supply {
            Supply::Lanes(steady) => steady,
            Supply::Open(offer) => {
                let page = |message| Some(Page { message, hash: hashes.of(0, message)?.into() });
                let put = |page: Page, bytes: Bytes| self.store.slots.put(page.message, &bytes);
                return offer
                    .pages(
                        &self.cache.manifest,
                        messages.into_iter().filter_map(page).collect(),
                        put,
                    )
                    .await;
            }
        };
        let each =
            Policy::Steady(steady).call_bytes().unwrap_or(0) / self.cache.manifest.message_bytes();
        let each = if steady.linger.is_some() { each / LINGERING_DIVISOR } else { each };
        let calls: Vec<Vec<u32>> =
            messages.chunks(each.max(1) as usize).map(<[u32]>::to_vec).collect();
        let store_some = |some: Vec<u32>| async move {
            let (fetched, store) = (self.in_lanes(&some, steady).await?, self.store.clone());
            blocking(move || {
                some.into_iter()
                    .zip(fetched)
                    .try_for_each(|(message, bytes)| store.slots.put(message, &bytes))
            })
            .await
        };
        stream::iter(calls).map(store_some).buffer_unordered(CALLS_AHEAD).try_collect().await
    }

    /// The bytes of one `page`, from the store if it has them.
    async fn page(&self, page: Page) -> Result<Bytes, Error> {
        let store = self.store.clone();
        if let Some(bytes) = blocking(move || store.slots.get(page.message, page.hash.into())).await
        {
            return Ok(bytes);
        }
        let fetched = match self.supply {
            Supply::Lanes(steady) => self.in_lanes(&[page.message], steady).await?.pop(),
            Supply::Open(offer) => self
                .client
                .openly(offer, &self.cache.manifest, vec![page], None)
                .await?
                .remove(&page.message),
        };
        Ok(fetched.unwrap_or_default())
    }

    /// It waits for as long as the clock is stopped, but not past an update.
    async fn in_lanes(&self, messages: &[u32], steady: Steady) -> Result<Vec<Bytes>, Error> {
        loop {
            let spans = messages.iter().copied().map(Span::single).collect();
            let needs = Needs::new(&self.cache, spans, Purpose::Storing);
            let is_current = || {
                lock(&self.client.inner.cache)
                    .as_ref()
                    .is_some_and(|own| own.library() == self.cache.library())
            };
            match self.client.by_rounds(needs, Policy::Steady(steady)).await {
                Err(Error::Server(ServerError::Stopped)) if is_current() => {
                    sleep(steady.window).await
                }
                Err(error) => return Err(error),
                Ok(regions) => {
                    return blocking(move || regions.iter().map(|region| region.read()).collect())
                        .await;
                }
            }
        }
    }
}
