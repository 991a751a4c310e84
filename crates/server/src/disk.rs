//! Reading a job's bytes in long runs, for a library that is not all in memory.
//!
//! A library that is larger than memory is read past the page cache. Each scan would push out what the
//! next one needs first, so the cache would only cost time.

use std::fs::File;
use std::ops::{Range, RangeInclusive};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use mupir_pack::parallel::cores;

/// Past the page cache, offsets, lengths and addresses must be multiples of a disk's block.
const BLOCK_BYTES: usize = 4096;
/// Threads for each core, so that one works while another waits for the disk.
pub(crate) const READERS: u64 = 2;
/// All readers' buffers together take one part in so many of the memory.
const MEMORY_PARTS: u64 = 3;
const JOB_BYTES: RangeInclusive<u64> = 4 << 20..=64 << 20;

/// The file behind a mapped library.
pub(crate) struct Disk {
    file: File,
    /// The bytes of it that are served.
    served: u64,
    fits: AtomicBool,
    /// The address of the map.
    start: usize,
    /// About how much a job should read.
    pub(crate) job_bytes: u64,
}

/// One thread's copy of some parts of the library.
#[derive(Default)]
pub(crate) struct Buffer {
    bytes: Vec<u8>,
    /// Each run's addresses in the map, and where it starts in `bytes`.
    runs: Vec<(Range<usize>, usize)>,
}

impl Disk {
    /// `mapped` is the whole of `file`. So many bytes of it are `served`, with this much `memory`.
    pub(crate) fn new(file: File, mapped: &[u8], served: u64, memory: u64) -> Self {
        let job_bytes = memory / (MEMORY_PARTS * READERS * cores() as u64);
        let disk = Self {
            file,
            served,
            fits: true.into(),
            start: mapped.as_ptr().addr(),
            job_bytes: job_bytes.clamp(*JOB_BYTES.start(), *JOB_BYTES.end()),
        };
        disk.take_from(memory);
        disk
    }

    /// Uses the page cache only if it fits in `memory`, and gives what it leaves of that.
    pub(crate) fn take_from(&self, memory: u64) -> u64 {
        let fits = self.served <= memory;
        if self.fits.swap(fits, Relaxed) != fits {
            system::skip_page_cache(&self.file, !fits);
        }
        if fits { memory - self.served } else { memory }
    }

    /// Whether the first of the mapped `bytes` can be taken from memory.
    pub(crate) fn has(&self, bytes: &[u8]) -> bool {
        self.fits.load(Relaxed)
            && system::has(&self.file, (addresses(bytes).start - self.start) as u64)
    }

    /// Copies the mapped `parts` to `buffer`, in the order of the file. What does not fit there, or
    /// cannot be read this way, is left to the map. It blocks.
    pub(crate) fn load<'a>(&self, parts: impl IntoIterator<Item = &'a [u8]>, buffer: &mut Buffer) {
        let mut parts: Vec<Range<usize>> = parts.into_iter().map(addresses).collect();
        parts.sort_unstable_by_key(|part| part.start);
        // Jobs differ in size, and pages that are never written take no memory.
        let capacity = 2 * self.job_bytes as usize;
        if buffer.bytes.len() < capacity {
            buffer.bytes = vec![0; capacity];
        }
        buffer.runs.clear();
        let mut used = buffer.bytes.as_ptr().align_offset(BLOCK_BYTES);
        for run in parts.chunk_by(|one, next| next.start < one.end + BLOCK_BYTES) {
            let run = run[0].start / BLOCK_BYTES * BLOCK_BYTES..run[run.len() - 1].end;
            let length = run.len().next_multiple_of(BLOCK_BYTES);
            let Some(target) = buffer.bytes.get_mut(used..used + length) else { return };

            let read = system::read(&self.file, target, (run.start - self.start) as u64);
            buffer.runs.push((run.start..run.start + read, used));
            used += length;
        }
    }
}

impl Buffer {
    /// Its copy of the `mapped` bytes, or else those themselves.
    pub(crate) fn get<'a>(&'a self, mapped: &'a [u8]) -> &'a [u8] {
        let part = addresses(mapped);
        match self.runs[..self.runs.partition_point(|(run, _)| run.start <= part.start)].last() {
            Some((run, start)) if part.end <= run.end => {
                &self.bytes[start + part.start - run.start..][..part.len()]
            }
            _ => mapped,
        }
    }

    /// Forgets its copies, whose addresses may come to be those of another library.
    pub(crate) fn clear(&mut self) {
        self.runs.clear();
    }
}

fn addresses(bytes: &[u8]) -> Range<usize> {
    bytes.as_ptr().addr()..bytes.as_ptr().addr() + bytes.len()
}

#[cfg(target_os = "linux")]
mod system {
    use std::fs::File;
    use std::io::IoSliceMut;

    use std::os::unix::fs::FileExt;

    use rustix::fs::{OFlags, fcntl_setfl};
    use rustix::io::{Errno, ReadWriteFlags, preadv2};

    /// Where a file system cannot tell, as overlayfs and tmpfs cannot, the byte counts as there: the
    /// library fits in memory, and its check has read it all.
    pub(super) fn has(file: &File, offset: u64) -> bool {
        let read = preadv2(file, &mut [IoSliceMut::new(&mut [0])], offset, ReadWriteFlags::NOWAIT);
        read != Err(Errno::AGAIN)
    }

    /// A file system that does not allow it goes on reading through the cache.
    pub(super) fn skip_page_cache(file: &File, skips: bool) {
        let _ = fcntl_setfl(file, if skips { OFlags::DIRECT } else { OFlags::empty() });
    }

    /// It gives the number of bytes read.
    pub(super) fn read(file: &File, target: &mut [u8], offset: u64) -> usize {
        file.read_at(target, offset).unwrap_or(0)
    }
}

/// Other systems read through the map, and read ahead as they see fit.
#[cfg(not(target_os = "linux"))]
mod system {
    use std::fs::File;

    pub(super) fn has(_: &File, _: u64) -> bool {
        true
    }

    pub(super) fn skip_page_cache(_: &File, _: bool) {}

    pub(super) fn read(_: &File, _: &mut [u8], _: u64) -> usize {
        0
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::Write;

    use super::*;

    /// Like overlayfs, procfs refuses a read that must not wait.
    #[test]
    fn a_file_system_that_cannot_tell_counts_as_memory() {
        assert!(system::has(&File::open("/proc/self/status").unwrap(), 0));
    }

    #[test]
    fn a_buffer_has_the_bytes_of_the_map_and_leaves_to_it_what_does_not_fit() {
        let mut file = tempfile::tempfile().unwrap();
        let mut bytes = vec![0; (12 << 20) + 77];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        file.write_all(&bytes).unwrap();
        let map = mupir_wire::internal::map(&file).unwrap();
        let end = map.len();
        for served in [0, u64::MAX] {
            let disk = Disk::new(file.try_clone().unwrap(), &map, served, 1);
            let small = [end - 50..end, 5..100, 100..9000, 9500..9501, 70_001..170_000];
            for (parts, is_copied) in [(&small[..], true), (&[1..99, 99..end], false)] {
                let mut buffer = Buffer::default();
                disk.load(parts.iter().map(|part| &map[part.clone()]), &mut buffer);
                for part in parts {
                    let got = buffer.get(&map[part.clone()]);
                    assert!(got == &bytes[part.clone()], "{part:?}");
                    assert_eq!(got.as_ptr() != map[part.clone()].as_ptr(), is_copied);
                }
            }
        }
    }
}
