//! Asking a catalog. Under steady rounds an index page that is not held is retrieved as any piece is, so a
//! database cannot tell a hit from a miss, or either from idleness.

use bytes::Bytes;
use futures_util::FutureExt;
use mupir_core::internal::{Page, Pages};
use mupir_core::{Entry, Title};
use mupir_wire::internal::blocking;

use crate::cache::file::Cache;
use crate::client::fetch::{Needs, Purpose};
use crate::client::handle::Client;
use crate::error::{Error, ErrorKind, RequestError};
use crate::retrieve::order::Span;
use crate::retrieve::policy::Policy;

/// Brings the index pages of one cache's library.
pub(crate) struct Lookups {
    client: Client,
    pub(crate) cache: Cache,
}

impl Pages for Lookups {
    type Error = Error;

    async fn read(&self, page: Page) -> Result<Bytes, Error> {
        let policy = Policy::from(self.client.pace().await?);
        if !policy.looks_up() {
            return Err(RequestError::IndexNotHeld.into());
        }
        // A page that has failed its check is known by a name that no file can have.
        let name = format!("\0{}", page.message);
        let needs = Needs::new(&self.cache, vec![Span::single(page.message)], Purpose::Reading);
        let got =
            self.client.messages(Needs { names: vec![name.clone()], ..needs }, policy).await?;
        self.client.inner.failed.remove(&name);
        blocking(move || got.regions[0].read()).await
    }
}

impl Client {
    /// At `most` so many pages whose titles start with `text`, or do so from a later word on. Case and accents do not
    /// matter. An exact title comes first, and each page once. Only an indexed library has titles.
    ///
    /// It is as private as a read, and costs an index page or two.
    ///
    /// # Errors
    ///
    /// It fails as [`Self::lookup`] does.
    pub async fn search(&self, text: &str, most: usize) -> Result<Vec<Title>, Error> {
        let text = text.to_owned();
        let question = async move |pages: Lookups| {
            pages.cache.manifest.catalog().search(&text, most, &pages).await
        };
        self.ask(&self.checked_cache().await?, question).await
    }

    /// The files that [`Self::save`] would fetch for the name, folder or pattern `typed`.
    #[doc(hidden)]
    pub async fn select(&self, typed: &str) -> Result<Vec<Entry>, Error> {
        let typed = typed.to_owned();
        let question = async move |pages: Lookups| pages.cache.matching(&typed, &pages).await;
        let cache = self.checked_cache().await?;
        let matches = self.ask(&cache, question).await?;
        self.await_activity(&cache).await;
        Ok(matches.into_entries())
    }

    /// Counts as a read for a lingering clock, which must not show whether a lookup needed a round. Call it once a
    /// request has been answered from lookups alone, with the `name` of the file that they found, if they did.
    #[doc(hidden)]
    pub async fn count_as_read(&self, name: Option<&str>) {
        let has_failed = name.is_some_and(|name| self.inner.failed.has_any(&[name.to_owned()]));
        if let (Ok(cache), Ok(pace), false) = (self.cache().await, self.pace().await, has_failed)
            && cache.manifest.root().is_indexed()
        {
            self.note_activity(&cache, pace.into());
        }
    }

    /// Its own cache, if its settings let it retrieve with that.
    pub(crate) async fn checked_cache(&self) -> Result<Cache, Error> {
        let cache = self.cache().await?;
        self.check_cache(&cache)?;
        self.check_signature(&cache).await?;
        Ok(cache)
    }

    /// The answer to a `question` about `cache`. It runs off the async threads until it first waits for a page,
    /// since a catalog that is held may be read whole.
    pub(crate) async fn ask<T: Send + 'static, F>(
        &self,
        cache: &Cache,
        question: impl FnOnce(Lookups) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>> + Send + 'static,
    {
        let mut asking = question(Lookups { client: self.clone(), cache: cache.clone() }).boxed();
        let answer = match blocking(move || ((&mut asking).now_or_never(), asking)).await {
            (Some(answer), _) => answer,
            (None, waiting) => waiting.await,
        };
        // A hit would go on to a round, so a miss must keep a lingering clock running too.
        if answer.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            self.await_activity(cache).await;
        }
        answer
    }

    /// Makes a lookup that no read follows count for a lingering clock, to the end of the round that this takes.
    async fn await_activity(&self, cache: &Cache) {
        if cache.manifest.root().is_indexed()
            && let Ok(policy) = self.pace().await.map(Policy::from)
            && policy.lingers()
        {
            self.show_activity(cache, policy).await;
        }
    }
}
