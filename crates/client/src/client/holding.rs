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
use crate::client::route::Offer;
use crate::error::{Error, RequestError};

/// More pages than fit this wait on the disk of their cache.
const MEMORY_BYTES: u64 = 8 << 20;

/// The bytes of some messages, by their numbers.
pub(crate) type Messages = HashMap<u32, Bytes>;

impl Offer<'_> {
    /// `manifest` with the pages for `holding`. It fetches only those that `old` lacks. They are for the cache at
    /// `path`, or else stay in memory.
    pub(crate) async fn hold(
        &self,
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
            if let Some(index) =
                manifest.index().filter(|_| path.is_none() && holding == Holding::Index)
                && index.bytes_for(holding) > limits::HELD_BYTES
            {
                return Err(RequestError::IndexTooLarge(index.bytes_for(holding)).into());
            }
            fetched = self.messages(&manifest, manifest.lacks(holding), path).await?;
        }
        Ok(manifest)
    }

    /// The `wanted` messages of `manifest`, checked. If they are many, they lie on the disk of `path`.
    pub(crate) async fn messages(
        &self,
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
            self.pages(manifest, wanted, put).await?;
            return Ok(std::mem::take(&mut lock(&messages)));
        };

        let failed = |error: io::Error| failed(path, error);
        let file: File = nameless(path).map_err(failed)?;
        let starts: HashMap<u32, u64> =
            wanted.iter().map(|page| page.message).zip((0..).step_by(size as usize)).collect();
        let put = |page: Page, bytes: Bytes| {
            file.write_all_at(&bytes, starts[&page.message]).map_err(failed)
        };
        self.pages(manifest, wanted, put).await?;
        let all = map(&file).map_err(failed)?;
        let slice = |(message, start): (u32, u64)| {
            (message, all.slice(start as usize..(start + size) as usize))
        };
        Ok(starts.into_iter().map(slice).collect())
    }
}
