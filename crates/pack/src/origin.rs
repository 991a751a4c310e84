//! Finding the files whose bytes need no new place: those that an earlier pack has, under any name,
//! and those that equal another file.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use mupir_core::Entry;

use crate::error::PackError;
use crate::file::PackFile;
use crate::parallel::{self, OnProgress, Progress};
use crate::source::{Source, SourceFile, read_all};

type Hash = [u8; blake3::OUT_LEN];

/// Where the stored bytes of one file come from.
pub(crate) enum Origin<'a> {
    /// They are the file as its source has it.
    Source,
    /// They are a frame, which lies here in the spool.
    Spool(Range<u64>),
    /// They are those of this entry of the earlier pack.
    Earlier(&'a Entry),
    /// The file shares the place of the one with this index.
    SameAs(usize),
}

/// The origin of each file of `source`. Equal files share a place only if they `may_share`.
pub(crate) fn find_origins<'a>(
    source: &dyn Source,
    earlier: Option<&'a PackFile>,
    may_share: bool,
    on_progress: OnProgress,
) -> Result<Vec<Origin<'a>>, PackError> {
    let files = source.files();
    let (indices, entries) = candidates(files, earlier, may_share);
    let file_bytes: u64 = indices.iter().map(|&index| files[index].length).sum();
    let entry_bytes: u64 = entries.iter().map(|entry| entry.length).sum();
    let progress = Progress::new(file_bytes + entry_bytes, on_progress);
    let hashes =
        parallel::map(&indices, |buffer, &index| hash_file(source, index, buffer, &progress))?;
    let mut hashed: Vec<(usize, Hash)> = indices.into_iter().zip(hashes).collect();

    let mut origins: Vec<Origin> = files.iter().map(|_| Origin::Source).collect();
    if may_share {
        hashed = share_equal(hashed, &mut origins);
    }
    if let Some(earlier) = earlier {
        let hashes = parallel::map(&entries, |(), entry| hash_entry(earlier, entry, &progress))?;
        reuse_earlier(files, hashed, hashes.into_iter().zip(entries), &mut origins);
    }
    Ok(origins)
}

/// The files, and the entries of the earlier pack, that are as long as one that they could equal. No
/// others need to be read.
fn candidates<'a>(
    files: &[SourceFile],
    earlier: Option<&'a PackFile>,
    may_share: bool,
) -> (Vec<usize>, Vec<&'a Entry>) {
    let mut has_match: HashMap<u64, bool> = HashMap::new();
    for file in files.iter().filter(|file| file.length > 0) {
        has_match.entry(file.length).and_modify(|found| *found = may_share).or_insert(false);
    }
    let mut entries: Vec<&Entry> = Vec::new();
    for entry in earlier.iter().flat_map(|earlier| &earlier.entries) {
        if let Some(found) = has_match.get_mut(&entry.length) {
            *found = true;
            entries.push(entry);
        }
    }
    entries.dedup_by_key(|entry| entry.place());
    let indices =
        (0..files.len()).filter(|&index| has_match.get(&files[index].length) == Some(&true));
    (indices.collect(), entries)
}

fn hash_file(
    source: &dyn Source,
    index: usize,
    buffer: &mut Vec<u8>,
    progress: &Progress,
) -> Result<Hash, PackError> {
    let mut hasher = blake3::Hasher::new();
    read_all(source, index, buffer, |bytes| {
        hasher.update(bytes);
        progress.add(bytes.len() as u64);
        Ok(())
    })?;
    Ok(hasher.finalize().into())
}

/// Damaged bytes match no file, so they are never reused.
fn hash_entry(earlier: &PackFile, entry: &Entry, progress: &Progress) -> Result<Hash, PackError> {
    let mut hasher = blake3::Hasher::new();
    earlier.unpack(entry, &mut hasher)?;
    progress.add(entry.length);
    Ok(hasher.finalize().into())
}

/// Gives the first of equal files, and points the others to it.
fn share_equal(hashed: Vec<(usize, Hash)>, origins: &mut [Origin]) -> Vec<(usize, Hash)> {
    let mut first_by_hash: HashMap<Hash, usize> = HashMap::new();
    let mut firsts = Vec::new();
    for (index, hash) in hashed {
        let first = *first_by_hash.entry(hash).or_insert(index);
        if first == index {
            firsts.push((index, hash));
        } else {
            origins[index] = Origin::SameAs(first);
        }
    }
    firsts
}

/// Gives each of the earlier `entries` to at most one of the `hashed` files with the same bytes.
fn reuse_earlier<'a>(
    files: &[SourceFile],
    hashed: Vec<(usize, Hash)>,
    entries: impl Iterator<Item = (Hash, &'a Entry)>,
    origins: &mut [Origin<'a>],
) {
    let mut free: BTreeMap<(Hash, &str), &Entry> =
        entries.map(|(hash, entry)| ((hash, entry.name.as_str()), entry)).collect();
    // Files that kept their names choose first, so that a copy never moves its original.
    let mut renamed = Vec::new();
    for (index, hash) in hashed {
        match free.remove(&(hash, &files[index].name)) {
            Some(entry) => origins[index] = Origin::Earlier(entry),
            None => renamed.push((index, hash)),
        }
    }
    for (index, hash) in renamed {
        if let Some((&key, &entry)) = free.range((hash, "")..).next()
            && key.0 == hash
        {
            free.remove(&key);
            origins[index] = Origin::Earlier(entry);
        }
    }
}
