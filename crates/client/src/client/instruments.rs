//! What the lab needs of a client to make up a workload, and to say what each of its reads has cost.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use mupir_core::Manifest;
use mupir_core::internal::{Holding, Page};
use mupir_wire::internal::lock;

use crate::client::handle::Client;
use crate::error::Error;
use crate::report::SharedRound;

#[doc(hidden)]
impl Client {
    /// A clone that notes the rounds which serve its own lookups and reads, and those of its clones.
    pub fn noting_rounds(&self) -> Self {
        Self { inner: self.inner.clone(), noted_rounds: Some(Arc::default()) }
    }

    /// The rounds that it has noted.
    pub fn noted_rounds(&self) -> Vec<SharedRound> {
        let Some(noted) = &self.noted_rounds else { return Vec::new() };
        SharedRound::distinct(lock(noted).iter().copied())
    }

    /// The manifest of the newest library, with no more of an index than steady rounds need.
    pub async fn bare_manifest(&self) -> Result<Manifest, Error> {
        let offer = self.inner.route.offer(None, None, false).await?;
        self.hold(&offer, offer.manifest().await?, Holding::Directory, None, None).await
    }

    /// The bytes of `pages`, by their messages. The server sees which they are, so no real reader may choose them.
    pub async fn pages_in_the_open(
        &self,
        manifest: &Manifest,
        pages: Vec<Page>,
    ) -> Result<HashMap<u32, Bytes>, Error> {
        let offer = self.inner.route.offer(None, None, false).await?;
        self.openly(&offer, manifest, pages, None).await
    }
}
