//! Sorting keys with their values in bounded memory. Sorted runs wait on disk, and are merged as they are read.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::Mutex;

use bytes::Bytes;
use mupir_core::internal::{PageWriter, Reader, put_counted};
use mupir_wire::internal::{lock, map};

/// So many bytes are sorted at a time.
const RUN_BYTES: usize = 32 << 20;

/// Keys and values in any order.
#[derive(Default)]
pub(super) struct Unsorted {
    bytes: Vec<u8>,
    /// The most that one of them takes of a page.
    largest: usize,
}

/// Takes keys and values from many threads.
pub(super) struct Sorter<'a> {
    folder: &'a Path,
    unsorted: Mutex<Unsorted>,
    sorted: Mutex<Sorted>,
}

/// Sorted runs.
#[derive(Default)]
pub(super) struct Sorted {
    runs: Vec<Bytes>,
    /// The most that one key and its value take of a page.
    pub(super) largest: usize,
}

type Pair<'a> = (&'a [u8], &'a [u8]);

impl Unsorted {
    pub(super) fn add(&mut self, key: &str, value: &[u8]) {
        put_counted(&mut self.bytes, key.as_bytes());
        put_counted(&mut self.bytes, value);
        self.largest = self.largest.max(PageWriter::most_bytes(key.as_bytes(), value));
    }
}

impl<'a> Sorter<'a> {
    /// Its runs wait in nameless files in `folder`.
    pub(super) fn new(folder: &'a Path) -> Self {
        Self { folder, unsorted: Mutex::default(), sorted: Mutex::default() }
    }

    /// Takes all of `more`. Whichever thread completes a run sorts it.
    pub(super) fn take(&self, more: &mut Unsorted) -> io::Result<()> {
        let mut unsorted = lock(&self.unsorted);
        unsorted.bytes.append(&mut more.bytes);
        unsorted.largest = unsorted.largest.max(more.largest);
        if unsorted.bytes.len() < RUN_BYTES {
            return Ok(());
        }
        let run = std::mem::take(&mut *unsorted);
        drop(unsorted);
        self.sort(&run)
    }

    pub(super) fn finish(self) -> io::Result<Sorted> {
        let rest = std::mem::take(&mut *lock(&self.unsorted));
        self.sort(&rest)?;
        Ok(std::mem::take(&mut lock(&self.sorted)))
    }

    fn sort(&self, run: &Unsorted) -> io::Result<()> {
        let mut reader = Reader(&run.bytes);
        let mut pairs: Vec<Pair<'_>> = std::iter::from_fn(|| next_pair(&mut reader)).collect();
        pairs.sort_unstable();
        let mut file = BufWriter::with_capacity(1 << 20, tempfile::tempfile_in(self.folder)?);
        let mut bytes = Vec::new();
        for (key, value) in pairs {
            bytes.clear();
            put_counted(&mut bytes, key);
            put_counted(&mut bytes, value);
            file.write_all(&bytes)?;
        }
        let mapped = map(&file.into_inner()?)?;
        let mut sorted = lock(&self.sorted);
        sorted.runs.push(mapped);
        sorted.largest = sorted.largest.max(run.largest);
        Ok(())
    }
}

impl Sorted {
    /// About how many bytes it has.
    pub(super) fn bytes(&self) -> u64 {
        self.runs.iter().map(|run| run.len() as u64).sum()
    }

    /// All pairs, by their keys and then by their values.
    pub(super) fn iter(&self) -> impl Iterator<Item = Pair<'_>> {
        let mut readers: Vec<Reader<'_>> = self.runs.iter().map(|run| Reader(run)).collect();
        let mut firsts = BinaryHeap::new();
        for (run, reader) in readers.iter_mut().enumerate() {
            firsts.extend(next_pair(reader).map(|pair| Reverse((pair, run))));
        }
        std::iter::from_fn(move || {
            let mut first = firsts.peek_mut()?;
            let Reverse((pair, run)) = *first;
            match next_pair(&mut readers[run]) {
                Some(next) => *first = Reverse((next, run)),
                None => drop(PeekMut::pop(first)),
            }
            Some(pair)
        })
    }
}

fn next_pair<'a>(reader: &mut Reader<'a>) -> Option<Pair<'a>> {
    Some((reader.counted()?, reader.counted()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_merge_into_one_order() {
        let folder = tempfile::tempdir().unwrap();
        let sorter = Sorter::new(folder.path());
        let key = |number: u32| format!("{:04}", number * 7919 % 3000);
        for run in 0..3 {
            let mut unsorted = Unsorted::default();
            (1000 * run..1000 * (run + 1)).for_each(|number| unsorted.add(&key(number), b"v"));
            sorter.sort(&unsorted).unwrap();
        }
        let sorted = sorter.finish().unwrap();
        let keys: Vec<String> =
            sorted.iter().map(|(key, _)| String::from_utf8(key.into()).unwrap()).collect();
        assert_eq!(keys, Vec::from_iter((0..3000).map(|number| format!("{number:04}"))));
    }
}
