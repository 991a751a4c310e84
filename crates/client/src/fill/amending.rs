//! Taking a small update of an indexed library into a cache, without reading or writing the rest of it.

use std::collections::HashMap;
use std::fs::File;

use bytes::Bytes;
use mupir_core::Manifest;
use mupir_core::internal::{Keep, Page, cut};

use crate::cache::amendment::Amendment;
use crate::cache::file::{Cache, Stamp};
use crate::cache::header::Header;
use crate::cache::output::failed;
use crate::error::Error;
use crate::fill::needs::twin_class;

/// An amendment takes whole messages, so past this size a user's own packets of them are the better download.
const MOST_MESSAGE_BYTES: u64 = 4 << 20;
/// A cache is written anew once it has so many amendments, or once they are this part of it.
const MOST_AMENDMENTS: usize = 256;
const AMENDED_DIVISOR: u64 = 4;

/// An update that is small enough.
pub(crate) struct Amending {
    old: Cache,
    header: Header,
    manifest: Manifest,
    /// The messages whose packets change, in order.
    changed: Vec<Page>,
}

impl Amending {
    /// It gives `None` if the cache with `header` and `manifest` must be written anew. It blocks.
    pub(crate) fn new(old: &Cache, header: &Header, manifest: &Manifest) -> Option<Self> {
        let is_amendable = old.manifest.root().is_indexed()
            && manifest.root().is_indexed()
            && !header.takes_messages()
            && twin_class(old, header.plans.largest(), header.user).is_some()
            && (header.packet_bytes() > 0) == (old.header.packet_bytes() > 0)
            && old.amended.count() < MOST_AMENDMENTS
            && old.amended.bytes * AMENDED_DIVISOR <= old.file_bytes();
        if !is_amendable {
            return None;
        }
        let mut changed = Vec::new();
        if header.packet_bytes() > 0 {
            for message in manifest.changed_since(&old.manifest).swap_remove(0) {
                changed.push(Page { message, hash: manifest.hashes().of(0, message)?.into() });
            }
        }
        let amending =
            Self { old: old.clone(), header: header.clone(), manifest: manifest.clone(), changed };
        (amending.needs().len() as u64 * manifest.message_bytes() <= MOST_MESSAGE_BYTES)
            .then_some(amending)
    }

    /// The changed messages that are not among the manifest's own pages.
    pub(crate) fn needs(&self) -> Vec<Page> {
        self.changed.iter().copied().filter(|&page| self.manifest.held(page).is_none()).collect()
    }

    /// Adds the amendment to the file, given the messages that it needs. It gives `None` if the file is no longer
    /// the one that was opened, or may only be replaced. It blocks.
    pub(crate) fn write(self, mut fetched: HashMap<u32, Bytes>) -> Result<Option<Cache>, Error> {
        let Self { old, header, manifest, changed } = self;
        let mut packets = Vec::new();
        for &page in &changed {
            let Some(bytes) = manifest.held(page).or(fetched.remove(&page.message)) else {
                return Ok(None);
            };
            for segment in header.parts().map(|part| part.segment()) {
                let end = packets.len() + segment.cached_bytes() as usize;
                let own = &bytes[segment.offset() as usize..][..segment.length() as usize];
                cut(
                    segment,
                    segment.layout().member(header.user),
                    Keep::Cached,
                    segment.offset(),
                    own,
                    &mut packets,
                );
                // The zeros are the padding.
                packets.resize(end, 0);
            }
        }
        let held = manifest.index().map(|index| index.all_held()).unwrap_or_default();
        let new = held.into_iter().filter(|&(page, _)| old.manifest.held(page).is_none());
        let amendment = Amendment {
            pages: new.map(|(page, bytes)| (page.message, bytes.clone())).collect(),
            holding: manifest.holding(),
            changed: changed.iter().map(|page| page.message).collect(),
            packets_hash: blake3::hash(&packets),
            packets: packets.into(),
            header,
            manifest,
        };

        let Ok(file) = File::options().write(true).open(&old.path) else { return Ok(None) };
        if file.try_lock().is_err() || Stamp::at(&old.path) != old.stamp {
            return Ok(None);
        }
        let end = old.file_bytes() - old.amended.torn_bytes;
        let written = file.set_len(end).and_then(|()| amendment.write(&file, end));
        written.map_err(|error| failed(&old.path, error))?;
        Cache::open(&old.path).map(Some)
    }
}
