//! Reading every item once, on all cores. A file's bytes are found in the earlier library or compressed into a
//! spool, and all keys of the index go to be sorted.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mupir_core::internal::{
    FRAMES_PER_RECORD, ONE_FRAME_BYTES, Reader, compose, frames_key, is_valid_name, page_titles,
    put_frames, put_redirect, put_varint, redirect_title,
};
use mupir_core::limits::{self, within};

use crate::collection::{Collection, Contents, Item, ItemKind};
use crate::compress::is_worthwhile;
use crate::error::PackError;
use crate::exclude::Exclude;
use crate::index::earlier::{Earlier, Place};
use crate::index::frames::{Coder, Contexts, frame_ranges, take_frame};
use crate::index::sorter::{Sorter, Unsorted};
use crate::media;
use crate::parallel;
use crate::source::BUFFER_BYTES;

/// The rank of a file that is not popular.
pub(super) const UNRANKED: u32 = u32::MAX;
/// The first byte of a [`PendingFile`], which no stored value has.
const PENDING: u8 = 0xff;
/// A large file is compressed if that pays on at most so many frames from all over it, which lie at least so far apart.
const TRIED_FRAMES: usize = 16;
const LEAST_TRIED_STEP: usize = 8;
/// All cores share so many frames of a large file at a time.
const FRAMES_AT_ONCE: usize = 256;
/// A frame of bytes that do not compress is at most this much longer than they are.
const FRAME_OVERHEAD_BYTES: u64 = 512;

/// The bytes of one file.
#[derive(Clone, Copy)]
pub(super) struct Blob {
    /// The start of the hash of the file's own bytes. Equal files are found by it.
    pub(super) hash: [u8; 24],
    pub(super) length: u64,
    pub(super) stored_length: u64,
    /// Where the stored bytes start: among the messages if they are kept, and else in the spool.
    pub(super) start: u64,
    pub(super) is_kept: bool,
    pub(super) is_compressed: bool,
    /// Whether the file before it lies in another folder.
    pub(super) starts_folder: bool,
    /// The lower, the more popular.
    pub(super) rank: u32,
}

/// The value of a file whose place is not yet known.
pub(super) struct PendingFile<'a> {
    pub(super) batch: usize,
    /// Its blob's place among those of the batch.
    pub(super) blob: usize,
    pub(super) date: u64,
    pub(super) media_type: &'a str,
}

/// What all threads share.
pub(super) struct Reading<'a> {
    pub(super) collection: &'a dyn Collection,
    /// Each with how many items it has left out.
    pub(super) excludes: Vec<(&'a Exclude, AtomicU64)>,
    /// The rank of each popular name. Without any, style sheets, scripts and fonts are popular.
    pub(super) ranks: &'a HashMap<String, u32>,
    pub(super) coder: &'a Coder,
    pub(super) earlier: Option<&'a Earlier<'a>>,
    pub(super) sorter: &'a Sorter<'a>,
    pub(super) spool: &'a File,
    pub(super) spool_end: AtomicU64,
}

/// What one thread reuses from batch to batch.
#[derive(Default)]
pub(super) struct Scratch {
    contexts: Contexts,
    /// The start of the present file, which for most is all of it.
    start: Vec<u8>,
    keys: Unsorted,
    value: Vec<u8>,
    folder: String,
    blobs: Vec<Blob>,
    /// Stored bytes that are not yet in the spool, and the blobs that count their starts from those.
    unwritten: Vec<u8>,
    unwritten_blobs: Vec<usize>,
}

impl Blob {
    pub(super) fn tag(&self) -> [u8; 8] {
        std::array::from_fn(|index| self.hash[index])
    }
}

impl<'a> PendingFile<'a> {
    /// It gives `None` for any other value.
    pub(super) fn read(key: &[u8], value: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(value.strip_prefix(&[PENDING]).filter(|_| key[0] != 0)?);
        Some(Self {
            batch: reader.varint()? as usize,
            blob: reader.varint()? as usize,
            date: reader.varint()?,
            media_type: str::from_utf8(reader.0).ok()?,
        })
    }

    fn put(&self, bytes: &mut Vec<u8>) {
        bytes.push(PENDING);
        for number in [self.batch as u64, self.blob as u64, self.date] {
            put_varint(bytes, number);
        }
        bytes.extend_from_slice(self.media_type.as_bytes());
    }
}

impl Reading<'_> {
    /// The blob of each file of a `batch`.
    pub(super) fn batch(
        &self,
        batch: usize,
        scratch: &mut Scratch,
    ) -> Result<Vec<Blob>, PackError> {
        scratch.folder.clear();
        self.collection.read(batch, &mut |item| self.item(batch, item, scratch))?;
        self.flush(scratch)?;
        self.sorter.take(&mut scratch.keys)?;
        let blobs = scratch.blobs.clone();
        scratch.blobs.clear();
        Ok(blobs)
    }

    fn item(&self, batch: usize, item: Item<'_>, scratch: &mut Scratch) -> Result<(), PackError> {
        if let Some((_, count)) =
            self.excludes.iter().find(|(exclude, _)| exclude.matches(item.name))
        {
            count.fetch_add(1, Relaxed);
            return Ok(());
        }
        let name = &*checked_name(item.name)?;
        scratch.value.clear();
        match item.kind {
            // It would publish the name of what is withheld.
            ItemKind::Redirect(target)
                if self.excludes.iter().any(|(exclude, _)| exclude.matches(target)) =>
            {
                return Ok(());
            }
            ItemKind::Redirect(target) => {
                let target = checked_name(target)?;
                put_redirect(&mut scratch.value, &target);
                if let Some(key) = item.title.and_then(|title| redirect_title(&target, title)) {
                    scratch.keys.add(&key, &[]);
                }
            }
            ItemKind::File { media_type, date, contents } => {
                within("the bytes in a file", contents.length(), limits::MESSAGE_BYTES)?;
                scratch.start.resize(contents.length().min(ONE_FRAME_BYTES) as usize, 0);
                contents.read(0, &mut scratch.start)?;
                let guessed = media_type.is_none().then(|| media::media_type(name, &scratch.start));
                let media_type = media_type.or(guessed.as_deref()).unwrap_or_default();
                let own = (item.title.is_none() && media::is_page(media_type))
                    .then(|| media::title(&scratch.start));
                if let Some(title) = item.title.or(own.flatten().as_deref()) {
                    page_titles(name, title, |key, value| scratch.keys.add(key, value.as_bytes()));
                }
                PendingFile { batch, blob: scratch.blobs.len(), date, media_type }
                    .put(&mut scratch.value);
                self.file(name, media_type, contents, scratch)?;
            }
        }
        scratch.keys.add(name, &scratch.value);
        Ok(())
    }

    /// Adds the blob of a file whose start has been read, and the keys of its frames.
    fn file(
        &self,
        name: &str,
        media_type: &str,
        contents: &dyn Contents,
        scratch: &mut Scratch,
    ) -> Result<(), PackError> {
        let folder = name.rsplit_once('/').map_or("", |(folder, _)| folder);
        let unlisted =
            if self.ranks.is_empty() && media::is_shared(media_type) { 0 } else { UNRANKED };
        let mut blob = Blob {
            hash: hash(contents, &scratch.start)?,
            length: contents.length(),
            stored_length: contents.length(),
            start: 0,
            is_kept: false,
            is_compressed: false,
            starts_folder: !scratch.blobs.is_empty() && folder != scratch.folder,
            rank: self.ranks.get(name).copied().unwrap_or(unlisted),
        };
        folder.clone_into(&mut scratch.folder);
        let bounds = match self.keep(&mut blob, contents, scratch)? {
            Some(bounds) => bounds,
            None if blob.length <= ONE_FRAME_BYTES => {
                self.spool_small(&mut blob, scratch).map(|()| Vec::new())?
            }
            None => self.spool_large(&mut blob, contents, scratch)?,
        };
        if blob.is_compressed && blob.length > ONE_FRAME_BYTES {
            for (number, first) in
                (0..bounds.len() - 1).step_by(FRAMES_PER_RECORD as usize).enumerate()
            {
                let mut value = Vec::new();
                put_frames(
                    &mut value,
                    &bounds[first..bounds.len().min(first + FRAMES_PER_RECORD as usize + 1)],
                );
                scratch.keys.add(&frames_key(name, number as u64), &value);
            }
        }
        scratch.blobs.push(blob);
        if scratch.unwritten.len() as u64 >= BUFFER_BYTES { self.flush(scratch) } else { Ok(()) }
    }

    /// Points `blob` to a place of the earlier library that has its bytes, if one does, and gives the bounds of
    /// the frames there.
    fn keep(
        &self,
        blob: &mut Blob,
        contents: &dyn Contents,
        scratch: &mut Scratch,
    ) -> Result<Option<Vec<u64>>, PackError> {
        let Some(earlier) = self.earlier else { return Ok(None) };
        for place in earlier.candidates(blob.tag(), blob.length) {
            if let Some(bounds) =
                self.compare(earlier.stored(place.bytes()), place, contents, scratch)?
            {
                let Place { start, stored_length, is_compressed, .. } = place;
                *blob = Blob { start, stored_length, is_compressed, is_kept: true, ..*blob };
                return Ok(Some(bounds));
            }
        }
        Ok(None)
    }

    /// The bounds of the frames of `stored`, if that holds `contents`. So damaged bytes are never kept.
    fn compare(
        &self,
        mut stored: &[u8],
        place: Place,
        contents: &dyn Contents,
        scratch: &mut Scratch,
    ) -> Result<Option<Vec<u64>>, PackError> {
        let mut bounds = vec![0];
        let mut buffer = Vec::new();
        for range in frame_ranges(place.length) {
            let bytes = match scratch.start.get(range.start as usize..range.end as usize) {
                Some(known) => known,
                None => read(contents, range, &mut buffer)?,
            };
            let is_equal = match place.is_compressed {
                true => take_frame(&mut stored)
                    .is_some_and(|frame| self.coder.holds(frame, bytes, &mut scratch.contexts)),
                false => stored.split_off(..bytes.len()) == Some(bytes),
            };
            if !is_equal {
                return Ok(None);
            }
            bounds.push(place.stored_length - stored.len() as u64);
        }
        Ok(stored.is_empty().then_some(bounds))
    }

    fn spool_small(&self, blob: &mut Blob, scratch: &mut Scratch) -> Result<(), PackError> {
        let frame = self.coder.compress(&scratch.start, &mut scratch.contexts)?;
        blob.is_compressed = is_worthwhile(frame.len() as u64, blob.length);
        let stored = if blob.is_compressed { frame } else { &scratch.start };
        blob.stored_length = stored.len() as u64;
        blob.start = scratch.unwritten.len() as u64;
        scratch.unwritten.extend_from_slice(stored);
        scratch.unwritten_blobs.push(scratch.blobs.len());
        Ok(())
    }

    /// It gives the bounds of the frames.
    fn spool_large(
        &self,
        blob: &mut Blob,
        contents: &dyn Contents,
        scratch: &mut Scratch,
    ) -> Result<Vec<u64>, PackError> {
        let ranges: Vec<_> = frame_ranges(blob.length).collect();
        let (mut tried, mut left) = (0, 0);
        let mut buffer = Vec::new();
        for range in
            ranges.iter().step_by(ranges.len().div_ceil(TRIED_FRAMES).max(LEAST_TRIED_STEP))
        {
            tried += range.end - range.start;
            left += self
                .coder
                .compress(read(contents, range.clone(), &mut buffer)?, &mut scratch.contexts)?
                .len() as u64;
        }
        let is_compressed = is_worthwhile(left, tried);
        let stored = |(contexts, buffer): &mut (Contexts, Vec<u8>), range: &Range<u64>| {
            let bytes = read(contents, range.clone(), buffer)?;
            Ok::<_, PackError>(
                if is_compressed { self.coder.compress(bytes, contexts)? } else { bytes }.to_vec(),
            )
        };

        let room = blob.length + ranges.len() as u64 * FRAME_OVERHEAD_BYTES;
        let start = self.spool_end.fetch_add(room, Relaxed);
        let mut bounds = vec![0];
        let mut stored_length = 0;
        for some in ranges.chunks(FRAMES_AT_ONCE) {
            for frame in parallel::map(some, stored)? {
                self.spool.write_all_at(&frame, start + stored_length)?;
                stored_length += frame.len() as u64;
                bounds.push(stored_length);
            }
        }
        *blob = Blob { start, stored_length, is_compressed, ..*blob };
        Ok(bounds)
    }

    fn flush(&self, scratch: &mut Scratch) -> Result<(), PackError> {
        let start = self.spool_end.fetch_add(scratch.unwritten.len() as u64, Relaxed);
        self.spool.write_all_at(&scratch.unwritten, start)?;
        scratch.unwritten.clear();
        for blob in scratch.unwritten_blobs.drain(..) {
            scratch.blobs[blob].start += start;
        }
        Ok(())
    }
}

fn checked_name(name: &str) -> Result<Cow<'_, str>, PackError> {
    Some(compose(name))
        .filter(|name| is_valid_name(name))
        .ok_or_else(|| PackError::BadName(name.to_owned()))
}

/// `start` has been read already.
fn hash(contents: &dyn Contents, start: &[u8]) -> Result<[u8; 24], PackError> {
    let mut hasher = blake3::Hasher::new();
    hasher.update(start);
    let mut buffer = Vec::new();
    for offset in (start.len() as u64..contents.length()).step_by(BUFFER_BYTES as usize) {
        hasher.update(read(
            contents,
            offset..contents.length().min(offset + BUFFER_BYTES),
            &mut buffer,
        )?);
    }
    let hash = hasher.finalize();
    Ok(std::array::from_fn(|index| hash.as_bytes()[index]))
}

fn read<'a>(
    contents: &dyn Contents,
    range: Range<u64>,
    buffer: &'a mut Vec<u8>,
) -> Result<&'a [u8], PackError> {
    buffer.resize((range.end - range.start) as usize, 0);
    contents.read(range.start, buffer)?;
    Ok(buffer)
}
