//! Fetching the pages that every client in one state holds. That shows no demand, so it is done openly.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Mutex;

use bytes::Bytes;
use mupir_core::internal::{Holding, Page};
use mupir_core::{Manifest, limits};
use mupir_wire::internal::{blocking, lock, map};

use crate::cache::output::{failed, nameless};
use crate::client::handle::Client;
use crate::client::route::Offer;
use crate::error::{Error, RequestError};

/// More pages than fit this wait on the disk of their cache.
const MEMORY_BYTES: u64 = 8 << 20;

/// The bytes of some messages, by their numbers.
pub(crate) type Messages = HashMap<u32, Bytes>;

impl Client {
    /// `manifest` with the pages for `holding`. It fetches only those that `old` lacks. They are for the cache at
    /// `path`, or else stay in memory.
    pub(crate) async fn hold(
        &self,
        offer: &Offer<'_>,
        mut manifest: Manifest,
        holding: Holding,
        old: Option<&Manifest>,
        path: Option<&Path>,
    ) -> Result<Manifest, Error> {
        let mut fetched = Messages::new();
        while !manifest.lacks(holding).is_empty() {
            let old = old.cloned();
            let find = move |page: Page| {
                fetched.remove(&page.message).or_else(|| old.as_ref()?.held(page))
            };
            manifest = blocking(move || manifest.hold(holding, find)).await?;
            if let Some(index) = manifest.index().filter(|_| holding == Holding::Index)
                && index.bytes_for(holding) > self.room_at(path)
            {
                return Err(RequestError::IndexTooLarge(index.bytes_for(holding)).into());
            }
            fetched = self.openly(offer, &manifest, manifest.lacks(holding), path).await?;
        }
        Ok(manifest)
    }

    /// The `wanted` messages of `manifest`, checked. If they are many, they lie on the disk of `path`.
    pub(crate) async fn openly(
        &self,
        offer: &Offer<'_>,
        manifest: &Manifest,
        wanted: Vec<Page>,
        path: Option<&Path>,
    ) -> Result<Messages, Error> {
        let size = manifest.message_bytes();
        let Some(path) = path.filter(|_| wanted.len() as u64 * size > MEMORY_BYTES) else {
            let messages = Mutex::new(Messages::new());
            let put = |page: Page, bytes| {
                lock(&messages).insert(page.message, bytes);
                Ok(())
            };
            self.put_all(offer, manifest, wanted, put).await?;
            return Ok(std::mem::take(&mut lock(&messages)));
        };

        let failed = |error: io::Error| failed(path, error);
        let file: File = nameless(path).map_err(failed)?;
        let starts: HashMap<u32, u64> =
            wanted.iter().map(|page| page.message).zip((0..).step_by(size as usize)).collect();
        let put = |page: Page, bytes: Bytes| {
            file.write_all_at(&bytes, starts[&page.message]).map_err(failed)
        };
        self.put_all(offer, manifest, wanted, put).await?;
        let all = map(&file).map_err(failed)?;
        let slice = |(message, start): (u32, u64)| {
            (message, all.slice(start as usize..(start + size) as usize))
        };
        Ok(starts.into_iter().map(slice).collect())
    }

    /// Hands each of `wanted` to `put`: from the store if that has it, and else from `offer`.
    async fn put_all(
        &self,
        offer: &Offer<'_>,
        manifest: &Manifest,
        wanted: Vec<Page>,
        put: impl Fn(Page, Bytes) -> Result<(), Error> + Sync,
    ) -> Result<(), Error> {
        let store = self.inner.at_hand.store.as_ref();
        let mut missing = Vec::new();
        for page in wanted {
            match store.and_then(|store| store.slots.get(page.message, page.hash.into())) {
                Some(bytes) => put(page, bytes)?,
                None => missing.push(page),
            }
        }
        offer.pages(manifest, missing, put).await
    }

    /// The most bytes of pages that may be held for the cache at `path`, or else in memory.
    fn room_at(&self, path: Option<&Path>) -> u64 {
        match (path, &self.inner.at_hand.store) {
            (None, _) => limits::HELD_BYTES,
            (Some(path), Some(store)) if path == store.cache => store.bytes.max(limits::HELD_BYTES),
            (Some(_), _) => u64::MAX,
        }
    }
}
