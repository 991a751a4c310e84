//! Reading ahead of the work, for a library that is not all in memory.

use std::fs::File;
use std::ops::Range;

/// Linux reads no more than its device's usual amount for one piece of advice.
const ADVICE_BYTES: u64 = 128 << 10;

/// The file behind a mapped library.
pub(crate) struct Disk {
    file: File,
    /// The address of the map.
    start: usize,
}

impl Disk {
    /// `mapped` is the whole of `file`.
    pub(crate) fn new(file: File, mapped: &[u8]) -> Self {
        Self { file, start: mapped.as_ptr().addr() }
    }

    /// Whether the first of the mapped `bytes` is in memory.
    pub(crate) fn has(&self, bytes: &[u8]) -> bool {
        system::has(&self.file, self.range(bytes).start)
    }

    /// Asks the system to read the mapped `parts`, in the order of the file. It may block.
    pub(crate) fn read_ahead<'a>(&self, parts: impl IntoIterator<Item = &'a [u8]>) {
        let mut ranges: Vec<Range<u64>> = parts.into_iter().map(|part| self.range(part)).collect();
        ranges.sort_unstable_by_key(|range| range.start);
        for run in ranges.chunk_by(|one, next| next.start <= one.end) {
            let end = run[run.len() - 1].end;
            for start in (run[0].start..end).step_by(ADVICE_BYTES as usize) {
                system::advise(&self.file, start, ADVICE_BYTES.min(end - start));
            }
        }
    }

    fn range(&self, bytes: &[u8]) -> Range<u64> {
        let start = (bytes.as_ptr().addr() - self.start) as u64;
        start..start + bytes.len() as u64
    }
}

#[cfg(target_os = "linux")]
mod system {
    use std::fs::File;
    use std::io::IoSliceMut;
    use std::num::NonZeroU64;

    use rustix::fs::{Advice, fadvise, fstatfs};
    use rustix::io::{Errno, ReadWriteFlags, preadv2};

    const TMPFS_MAGIC: i64 = 0x0102_1994;

    /// Where a file system cannot tell, only one that is itself memory counts as having the byte.
    pub(super) fn has(file: &File, offset: u64) -> bool {
        match preadv2(file, &mut [IoSliceMut::new(&mut [0])], offset, ReadWriteFlags::NOWAIT) {
            Ok(_) => true,
            Err(Errno::AGAIN) => false,
            Err(_) => {
                fstatfs(file).is_ok_and(|system| i128::from(system.f_type) == TMPFS_MAGIC.into())
            }
        }
    }

    /// If the advice is not taken, the bytes are read when they are touched.
    pub(super) fn advise(file: &File, offset: u64, length: u64) {
        let _ = fadvise(file, offset, NonZeroU64::new(length), Advice::WillNeed);
    }
}

/// Other systems read ahead as they see fit.
#[cfg(not(target_os = "linux"))]
mod system {
    pub(super) fn has(_: &std::fs::File, _: u64) -> bool {
        true
    }

    pub(super) fn advise(_: &std::fs::File, _: u64, _: u64) {}
}
