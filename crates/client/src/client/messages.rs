//! Getting consecutive messages: from the store or the recent ones where the pace allows it, and else by rounds.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mupir_core::internal::Hashes;
use mupir_wire::internal::blocking;
use tokio::time::sleep;

use crate::cache::file::Cache;
use crate::client::fetch::{Needs, Purpose};
use crate::client::handle::Client;
use crate::client::recent::Recent;
use crate::error::Error;
use crate::retrieve::delivery::Reference;
use crate::retrieve::order::Span;
use crate::retrieve::policy::Policy;
use crate::retrieve::staging::Region;
use crate::store::Store;

/// Reads within this time that need no round share one call to the clock.
const ACTIVITY_TIME: Duration = Duration::from_millis(5);

/// The messages that need no round. Its methods block.
pub(crate) struct AtHand {
    pub(crate) recent: Recent,
    /// They are apart, so that no download pushes out the page that found it. A try after a failed check would
    /// then start a lingering clock with its lookup.
    pub(crate) recent_pages: Recent,
    pub(crate) store: Option<Arc<Store>>,
}

/// Each message of a span, checked.
pub(crate) struct Got {
    pub(crate) regions: Vec<Region>,
    pub(crate) way: Way,
}

/// How messages came. Of several, the last way here counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Way {
    Stored,
    Recent,
    Rounds,
}

impl AtHand {
    /// The hashes for `spans` of `cache`, with the hash pages that are here, and those pages that are not.
    pub(crate) fn reference(&self, cache: &Cache, spans: &[Span]) -> Reference {
        let mut reference =
            Reference { hashes: cache.manifest.hashes().clone(), pages: Vec::new() };
        let Reference { hashes, pages } = &mut reference;
        for Span { class, messages } in spans.iter().filter(|_| cache.manifest.root().is_indexed())
        {
            for message in messages.clone() {
                let Some(page) = hashes.page_for(message) else { continue };
                if hashes.of(*class, message).is_some()
                    || pages.iter().rev().any(|&other| other == page)
                {
                    continue;
                }
                match self.get(hashes, 0, page.message).and_then(|(region, _)| region.read().ok()) {
                    Some(bytes) => hashes.add(page, bytes),
                    None => pages.push(page),
                }
            }
        }
        reference
    }

    fn get(&self, hashes: &Hashes, class: u32, message: u32) -> Option<(Region, Way)> {
        let hash = hashes.of(class, message)?;
        match self.store.as_ref().and_then(|store| store.slots.get(message, hash)) {
            Some(stored) => Some((Vec::from(stored).into(), Way::Stored)),
            None => {
                Some((self.recent.get(hash).or_else(|| self.recent_pages.get(hash))?, Way::Recent))
            }
        }
    }
}

impl Client {
    /// The messages of the one span of `needs`. Those at either end that are at hand may not be fetched.
    pub(crate) async fn messages(&self, mut needs: Needs, policy: Policy) -> Result<Got, Error> {
        if !policy.reuses_messages() {
            return Ok(Got { regions: self.by_rounds(needs, policy).await?, way: Way::Rounds });
        }
        let at_hand = self.inner.at_hand.clone();
        let (cache, span) = (needs.cache.clone(), needs.spans[0].clone());
        let known: Vec<Option<(Region, Way)>> = blocking(move || {
            let hashes = at_hand.reference(&cache, std::slice::from_ref(&span)).hashes;
            span.messages.map(|message| at_hand.get(&hashes, span.class, message)).collect()
        })
        .await;
        let ways = known.iter().map(|one| one.as_ref().map_or(Way::Rounds, |(_, way)| *way));
        let way = ways.max().unwrap_or(Way::Rounds);
        let mut regions: Vec<Option<Region>> = known.into_iter().map(|one| Some(one?.0)).collect();

        let first = regions.iter().position(Option::is_none);
        if let Some((first, last)) = first.zip(regions.iter().rposition(Option::is_none)) {
            let start = needs.spans[0].messages.start;
            needs.spans[0].messages = start + first as u32..start + last as u32 + 1;
            let is_page =
                needs.cache.manifest.index().is_some_and(|index| index.page(start).is_some());
            let fetched = self.by_rounds(needs, policy).await?;
            let at_hand = self.inner.at_hand.clone();
            let fetched = blocking(move || {
                let recent = if is_page { &at_hand.recent_pages } else { &at_hand.recent };
                fetched.iter().for_each(|region| recent.keep(region));
                fetched
            });
            regions.splice(first..=last, fetched.await.into_iter().map(Some));
        }
        Ok(Got { regions: regions.into_iter().flatten().collect(), way })
    }

    /// Lets a lingering clock know of a read that has needed no round. A clock that ignored it would show that its
    /// messages had been read before, or that a name is missing.
    pub(crate) fn note_activity(&self, cache: &Cache, policy: Policy) {
        if !policy.lingers() || self.inner.is_activity_due.swap(true, Relaxed) {
            return;
        }
        let (client, cache) = (self.clone(), cache.clone());
        tokio::spawn(async move {
            sleep(ACTIVITY_TIME).await;
            client.inner.is_activity_due.store(false, Relaxed);
            client.show_activity(&cache, policy).await;
        });
    }

    /// The same, to the end of the round that it takes. All such calls ask for one message, and so share a lane.
    pub(crate) async fn show_activity(&self, cache: &Cache, policy: Policy) {
        let message = cache.manifest.root().outline().map_or(0, |outline| outline.parts[0].message);
        let needs = Needs::new(cache, vec![Span::single(message)], Purpose::Activity);
        let _ = self.by_rounds(needs, policy).await;
    }

    /// Each message of each span of `needs`.
    pub(crate) async fn by_rounds(
        &self,
        needs: Needs,
        policy: Policy,
    ) -> Result<Vec<Region>, Error> {
        let (spans, manifest) = (needs.spans.clone(), needs.cache.manifest.clone());
        let checked = self.clone().fetch(vec![needs], policy).await?.swap_remove(0).checked?;
        let mut regions = Vec::new();
        for (number, Span { class, messages }) in spans.into_iter().enumerate() {
            let size = manifest.root().size(class).message_bytes;
            let span = checked.span(number);
            regions.extend(
                (0..messages.len() as u64)
                    .map(|index| span.slice(index * size..(index + 1) * size)),
            );
        }
        Ok(regions)
    }
}
