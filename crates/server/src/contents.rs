//! Finding the files whose bytes need no new place: those that an earlier pack has, under any name,
//! and those that equal another file.

use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use mupir_core::Entry;

use crate::error::PackError;
use crate::folder::Folder;
use crate::library::PackFile;
use crate::parallel::{self, Progress, Report};

type Hash = [u8; blake3::OUT_LEN];

/// Where the stored bytes of one file come from.
pub(crate) enum Source<'a> {
    /// They are the file as it is.
    Folder,
    /// They are a frame, which lies here in the spool.
    Spool(Range<u64>),
    /// They are those of this entry of the earlier pack.
    Earlier(&'a Entry),
    /// The file shares the place of the one with this index.
    SameAs(usize),
}

/// The source of each file of `folder`. Equal files share a place only if they `may_share`.
pub(crate) fn find_sources<'a>(
    folder: &Folder,
    earlier: Option<&'a PackFile>,
    may_share: bool,
    report: Report,
) -> Result<Vec<Source<'a>>, PackError> {
    let (files, entries) = candidates(folder, earlier, may_share);
    let lengths = files.iter().map(|&index| folder.files[index].length);
    let total = lengths.chain(entries.iter().map(|entry| entry.length)).sum();
    let progress = Progress::new(total, report);
    let hashes = parallel::map(&files, |buffer, &index| {
        let mut hasher = blake3::Hasher::new();
        folder.read_all(&folder.files[index], buffer, |bytes| {
            hasher.update(bytes);
            progress.add(bytes.len() as u64);
            Ok(())
        })?;
        Ok::<Hash, PackError>(hasher.finalize().into())
    })?;
    let mut files: Vec<(usize, Hash)> = files.into_iter().zip(hashes).collect();

    let mut sources: Vec<Source> = folder.files.iter().map(|_| Source::Folder).collect();
    if may_share {
        share_equal(&mut files, &mut sources);
    }
    if let Some(earlier) = earlier {
        // Damaged bytes match no file, so they are never reused.
        let hashes = parallel::map(&entries, |(), entry| {
            let mut hasher = blake3::Hasher::new();
            earlier.unpack(entry, &mut hasher)?;
            progress.add(entry.length);
            Ok::<Hash, PackError>(hasher.finalize().into())
        })?;
        reuse_earlier(folder, files, hashes.into_iter().zip(entries), &mut sources);
    }
    Ok(sources)
}

/// The files, and the entries of the earlier pack, that are as long as one that they could equal. No
/// others need to be read.
fn candidates<'a>(
    folder: &Folder,
    earlier: Option<&'a PackFile>,
    may_share: bool,
) -> (Vec<usize>, Vec<&'a Entry>) {
    let mut has_match: HashMap<u64, bool> = HashMap::new();
    for file in folder.files.iter().filter(|file| file.length > 0) {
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
    let is_candidate = |&index: &usize| has_match.get(&folder.files[index].length) == Some(&true);
    ((0..folder.files.len()).filter(is_candidate).collect(), entries)
}

/// Keeps only the first of equal `files`, and points the others to it.
fn share_equal(files: &mut Vec<(usize, Hash)>, sources: &mut [Source]) {
    let mut firsts: HashMap<Hash, usize> = HashMap::new();
    files.retain(|&(index, hash)| match firsts.entry(hash) {
        Occupied(first) => {
            sources[index] = Source::SameAs(*first.get());
            false
        }
        Vacant(first) => {
            first.insert(index);
            true
        }
    });
}

/// Gives each of the earlier `entries` to at most one of `files` with the same bytes.
fn reuse_earlier<'a>(
    folder: &Folder,
    files: Vec<(usize, Hash)>,
    entries: impl Iterator<Item = (Hash, &'a Entry)>,
    sources: &mut [Source<'a>],
) {
    let mut free: BTreeMap<(Hash, &str), &Entry> =
        entries.map(|(hash, entry)| ((hash, entry.name.as_str()), entry)).collect();
    // Files that kept their names choose first, so that a copy never moves its original.
    let mut renamed = Vec::new();
    for (index, hash) in files {
        match free.remove(&(hash, &folder.files[index].name)) {
            Some(entry) => sources[index] = Source::Earlier(entry),
            None => renamed.push((index, hash)),
        }
    }
    for (index, hash) in renamed {
        let next = free.range((hash, "")..).next();
        if let Some((&key, &entry)) = next.filter(|((found, _), _)| *found == hash) {
            free.remove(&key);
            sources[index] = Source::Earlier(entry);
        }
    }
}
