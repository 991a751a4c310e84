//! A library's public order: its popular files with the pages that they need, then the rest of the index and the
//! hashes, and then the other messages by number.

use std::collections::HashSet;

use bytes::Bytes;
use mupir_core::Manifest;
use mupir_core::internal::Page;

/// The pages that list the popular files' messages.
pub(crate) fn order_pages(manifest: &Manifest) -> &[Page] {
    manifest
        .index()
        .and_then(|index| index.directory().ok())
        .map_or(&[], |directory| &directory.order)
}

/// The first `count` messages of the order, given the bytes of its `pages`. Those that `manifest` holds need no
/// room, and are left out.
pub(crate) fn start_of_order(manifest: &Manifest, pages: &[Bytes], count: usize) -> Vec<u32> {
    let index = manifest.index();
    let directory = index.and_then(|index| index.directory().ok());
    let ordered = index.map_or(0, |index| index.outline().ordered as usize);
    let popular =
        pages.iter().flat_map(|page| page.as_chunks().0).map(|&number| u32::from_le_bytes(number));
    let index_pages =
        directory.into_iter().flat_map(|known| known.index.iter().map(|(_, page)| page));
    let rest = index_pages.chain(directory.into_iter().flat_map(|known| &known.hashes));

    let mut seen: HashSet<u32> = HashSet::new();
    let all = order_pages(manifest).iter().map(|page| page.message);
    all.chain(popular.take(ordered))
        .chain(rest.map(|page| page.message))
        .chain(0..manifest.messages())
        .filter(|&message| message < manifest.messages())
        .filter(|&message| {
            index.is_none_or(|index| index.held(message).is_none()) && seen.insert(message)
        })
        .take(count)
        .collect()
}
