//! The size of the messages, and the place of each blob in them.

use mupir_core::internal::{ClassSize, Gaps, shared_start};
use mupir_core::limits::{self, within};

use crate::error::PackError;
use crate::index::contents::{Blob, PendingFile, UNRANKED};
use crate::index::earlier::Earlier;
use crate::index::sorter::Sorted;
use crate::write::Extent;

/// Messages that follow the files have a size between these.
const LEAST_AUTO_BYTES: u64 = 4 << 10;
const MOST_AUTO_BYTES: u64 = 64 << 10;
/// They are larger if the directory would otherwise pass this size.
const AUTO_DIRECTORY_BYTES: u64 = 4_500_000;
/// About what a page takes of the directory.
const LISTING_BYTES: u64 = 42;
/// About what the value of a file takes of its page, and what the lengths before any key do.
const FILE_VALUE_BYTES: usize = 24;
const LENGTHS_BYTES: usize = 3;
/// A page in the directory, or a file in the index, may take this much more than the key did when it was sorted.
const LARGEST_VALUE_BYTES: u64 = 64;

/// Every blob, with its place.
pub(super) struct Placed {
    pub(super) blobs: Vec<Blob>,
    /// Where each starts, with the messages taken end to end. Equal ones share a place.
    pub(super) starts: Vec<u64>,
    /// The bytes to write, in order. Each is of the blob with its number.
    pub(super) extents: Vec<Extent>,
}

/// The size of the messages that is `asked` for, if the index allows it, or else the one that suits the files.
pub(super) fn message_bytes(
    asked: Option<u64>,
    blobs: &[Blob],
    keys: &Sorted,
) -> Result<u64, PackError> {
    let least = (keys.largest as u64 + LARGEST_VALUE_BYTES).max(*limits::PAGE_BYTES.start());
    let most = *limits::PAGE_BYTES.end();
    match asked {
        Some(bytes) if (least..=most).contains(&bytes) => return Ok(bytes),
        Some(bytes) => return Err(PackError::PageSize(bytes, least)),
        None => {}
    }
    let mut lengths: Vec<u64> = blobs.iter().map(|blob| blob.stored_length).collect();
    let stored: u64 = lengths.iter().sum();
    let median = *lengths.select_nth_unstable(blobs.len() / 2).1;
    let mut bytes = median.clamp(LEAST_AUTO_BYTES, MOST_AUTO_BYTES).max(least).next_power_of_two();

    let fits = |index_bytes: u64, bytes: u64| {
        let messages = (stored + index_bytes) / bytes;
        let pages = (index_bytes + messages * blake3::OUT_LEN as u64) / bytes;
        pages * LISTING_BYTES <= AUTO_DIRECTORY_BYTES && 2 * messages <= limits::MESSAGES
    };
    // Only a large index is worth a pass to measure it.
    let index_bytes = if fits(2 * keys.bytes(), bytes) { 0 } else { front_coded_bytes(keys) };
    while bytes < most && !fits(index_bytes, bytes) {
        bytes *= 2;
    }
    Ok(bytes)
}

/// Places the `blobs` that are not kept. The popular ones go first, so that they share messages with each other.
pub(super) fn place(
    blobs: Vec<Blob>,
    message_bytes: u64,
    earlier: Option<&Earlier<'_>>,
) -> Result<(Placed, Gaps), PackError> {
    let firsts = firsts_of_equal(&blobs);
    let mut own: Vec<u32> =
        (0..).zip(&firsts).filter(|(blob, first)| blob == *first).map(|(blob, _)| blob).collect();
    own.retain(|&blob| blobs[blob as usize].length > 0);
    let new_bytes = own.iter().map(|&blob| blobs[blob as usize].stored_length).sum::<u64>();
    within("the number of messages", new_bytes / message_bytes, limits::MESSAGES)
        .map_err(PackError::Messages)?;

    let mut gaps = gaps_around(&blobs, message_bytes, earlier);
    let mut starts = vec![0; blobs.len()];
    let mut extents = Vec::with_capacity(own.len());
    own.sort_by_key(|&blob| blobs[blob as usize].rank);
    for number in own.into_iter().map(|blob| blob as usize) {
        let blob = &blobs[number];
        if blob.starts_folder && blob.rank == UNRANKED {
            gaps.prefer_none();
        }
        let start = if blob.is_kept {
            blob.start
        } else {
            let (message, offset) = gaps.take(blob.stored_length, 0);
            u64::from(message) * message_bytes + offset
        };
        starts[number] = start;
        extents.push(Extent { bytes: start..start + blob.stored_length, file: number });
    }
    for (number, &first) in firsts.iter().enumerate() {
        starts[number] = starts[first as usize];
    }
    extents.sort_unstable_by_key(|extent| extent.bytes.start);
    Ok((Placed { blobs, starts, extents }, gaps))
}

/// For each blob, the one that is stored for all that equal it. That is the most popular, and then the first.
fn firsts_of_equal(blobs: &[Blob]) -> Vec<u32> {
    let mut by_hash: Vec<(u64, u32)> =
        (0..).zip(blobs).map(|(number, blob)| (u64::from_le_bytes(blob.tag()), number)).collect();
    by_hash.sort_unstable();
    let mut firsts: Vec<u32> = (0..blobs.len() as u32).collect();
    for alike in by_hash.chunk_by_mut(|a, b| a.0 == b.0).filter(|alike| alike.len() > 1) {
        alike
            .sort_by_key(|&(_, number)| (blobs[number as usize].hash, blobs[number as usize].rank));
        for equal in alike.chunk_by(|a, b| blobs[a.1 as usize].hash == blobs[b.1 as usize].hash) {
            equal.iter().for_each(|&(_, number)| firsts[number as usize] = equal[0].1);
        }
    }
    firsts
}

/// What is free beside the kept blobs and the earlier library's pages.
fn gaps_around(blobs: &[Blob], message_bytes: u64, earlier: Option<&Earlier<'_>>) -> Gaps {
    let Some(earlier) = earlier else { return Gaps::new(message_bytes) };
    let kept =
        blobs.iter().filter(|blob| blob.is_kept).map(|blob| (blob.start, blob.stored_length));
    let pages = earlier.directory.pages().iter();
    let mut taken: Vec<(u64, u64)> = kept
        .chain(pages.map(|page| (u64::from(page.message) * message_bytes, message_bytes)))
        .collect();
    taken.sort_unstable();
    taken.dedup();
    let size = ClassSize { message_bytes, ..earlier.index.outline().size };
    Gaps::with_empty_messages(taken.into_iter().map(|(start, length)| start..start + length), size)
}

/// About what `keys` take in pages.
fn front_coded_bytes(keys: &Sorted) -> u64 {
    let mut bytes = 0;
    let mut last: &[u8] = &[];
    for (key, value) in keys.iter() {
        let value_bytes = PendingFile::read(key, value).map_or(value.len(), |_| FILE_VALUE_BYTES);
        bytes += (LENGTHS_BYTES + key.len() - shared_start(last, key) + value_bytes) as u64;
        last = key;
    }
    bytes
}
