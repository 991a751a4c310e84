//! A cache that is about to be filled, and what it can keep of the one before it.
//!
//! What must be fetched follows from the two manifests alone, so it shows no demand.

use std::path::PathBuf;
use std::sync::Arc;

use mupir_core::internal::{Bitmap, CachedPackets, Part};
use mupir_core::{Manifest, Plan};
use mupir_wire::internal::blocking;

use crate::cache::amendment::Amendment;
use crate::cache::file::Cache;
use crate::cache::header::Header;
use crate::error::Error;
use crate::fill::partial::Partial;

pub(crate) struct Fill {
    pub(crate) header: Header,
    pub(crate) manifest: Manifest,
    /// For each class, the messages that must be fetched.
    pub(crate) needs: Vec<Bitmap>,
    /// For each part of each class.
    pub(crate) sections: Vec<Section>,
    /// For each class, how many tickets to make.
    pub(crate) tickets: Vec<u32>,
    pub(crate) path: PathBuf,
    overwrite: bool,
}

/// One part's packets in the cache.
pub(crate) struct Section {
    pub(crate) class: usize,
    pub(crate) part: Part,
    /// Where they start among all packets.
    pub(crate) start: u64,
    /// The same part's packets in the old cache.
    old: CachedPackets,
    /// For each message, where the old cache has one with the same hash.
    old_places: Arc<[Option<u32>]>,
}

impl Fill {
    /// `header` fits `manifest`, and `old` has been verified. It blocks.
    pub(crate) fn new(
        header: Header,
        manifest: Manifest,
        old: Option<&Cache>,
        tickets: Vec<u32>,
        path: PathBuf,
        overwrite: bool,
    ) -> Self {
        let mut needs = Vec::new();
        let mut sections = Vec::new();
        let mut start = 0;
        for (index, (plan, size)) in header.plans.iter().zip(manifest.root().sizes()).enumerate() {
            let twin = old.and_then(|old| Some((old, twin_class(old, plan, header.user)?)));
            let old_class = twin.map(|(old, twin)| (old.manifest.hashes(), twin as u32));
            let old_places: Arc<[Option<u32>]> =
                manifest.hashes().places_in(index as u32, old_class).into();
            let is_needed =
                |message: u32| tickets[index] > 0 || old_places[message as usize].is_none();
            needs.push(Bitmap::new(size.messages, is_needed));
            for (place, part) in plan.parts().iter().enumerate() {
                let old = twin.map_or_else(CachedPackets::default, |(old, twin)| {
                    old.packets[twin][place].bytes.clone()
                });
                let old_places = old_places.clone();
                sections.push(Section { class: index, part: part.clone(), start, old, old_places });
                start += part.cache_bytes();
            }
        }
        Self { header, manifest, needs, sections, tickets, path, overwrite }
    }

    pub(crate) fn takes_messages(&self) -> bool {
        self.header.takes_messages()
    }

    /// Bytes in the messages that it needs.
    pub(crate) fn message_bytes(&self) -> u64 {
        self.header
            .plans
            .iter()
            .zip(&self.needs)
            .map(|(plan, needs)| plan.message_bytes() * needs.count())
            .sum()
    }

    /// Bytes that it would fetch on its own.
    pub(crate) fn needed_bytes(&self) -> u64 {
        if self.takes_messages() {
            return self.message_bytes();
        }
        let bytes = |section: &Section| section.each() * self.needs[section.class].count();
        self.sections.iter().map(bytes).sum()
    }

    pub(crate) async fn open(&self) -> Result<Arc<Partial>, Error> {
        let preamble = [&self.header.to_bytes(&self.manifest)[..], self.manifest.bytes()].concat();
        let path = self.path.clone();
        let overwrite = self.overwrite;
        Ok(blocking(move || Partial::open(&path, overwrite, &preamble)).await?.into())
    }

    /// Ends `partial` with the hash of each section, and makes it the cache.
    pub(crate) async fn commit(
        &self,
        partial: Arc<Partial>,
        hashes: Vec<blake3::Hash>,
    ) -> Result<Cache, Error> {
        let end = self.header.packet_bytes();
        let pages = Amendment::first(&self.header, &self.manifest);
        let rest = blocking(move || {
            let hashes: Vec<u8> = hashes.iter().flat_map(|hash| *hash.as_bytes()).collect();
            partial.set_length(end)?;
            partial.write(end, &hashes)?;
            if let Some(pages) = pages {
                partial.amend(end + hashes.len() as u64, &pages)?;
            }
            partial.commit()
        });
        Cache::assemble(&self.path, self.header.clone(), self.manifest.clone(), rest.await?)
            .map_err(|fault| Error::Cache(self.path.clone(), fault))
    }
}

impl Section {
    /// Its bytes for each message.
    pub(crate) fn each(&self) -> u64 {
        self.part.segment().cached_bytes()
    }

    /// The packets of `message`, if the old cache has them.
    pub(crate) fn kept(&self, message: u64) -> Option<&[u8]> {
        let place = (*self.old_places.get(message as usize)?)?;
        let each = self.each() as usize;
        Some(&self.old.of_message(place as usize, each)[..each])
    }
}

/// The class of `old` that caches the same bytes of a message as `user` does under `plan`.
pub(crate) fn twin_class(old: &Cache, plan: &Plan, user: u32) -> Option<usize> {
    let is_twin = |(new_part, old_part): (&Part, &Part)| {
        let segment = new_part.segment();
        let old_member = old_part.segment().layout().member(old.header.user);
        let is_same = segment == old_part.segment() && segment.layout().member(user) == old_member;
        segment.cached_bytes() == 0 || (is_same && !segment.layout().is_coded())
    };
    old.header.plans.iter().position(|other| {
        other.message_bytes() == plan.message_bytes()
            && other.parts().len() == plan.parts().len()
            && plan.parts().iter().zip(other.parts()).all(is_twin)
    })
}
