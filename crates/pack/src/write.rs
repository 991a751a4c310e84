//! Writing and hashing the messages of one class, on all cores.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use mupir_core::internal::ClassSize;

use crate::error::PackError;
use crate::parallel::{self, Progress};
use crate::source::BUFFER_BYTES;

/// Fills a buffer with the stored bytes of the file with some index, from an offset.
pub(crate) type ReadStored<'a> =
    &'a (dyn Fn(usize, u64, &mut [u8]) -> Result<(), PackError> + Sync);

/// The stored bytes of one file.
pub(crate) struct Extent {
    /// Where they lie, with the messages of the class taken end to end. It is not empty.
    pub(crate) bytes: Range<u64>,
    /// The file's index in its source.
    pub(crate) file: usize,
}

/// One class, and where it goes.
pub(crate) struct ClassWriter<'a> {
    pub(crate) size: ClassSize,
    /// In the order of their places.
    pub(crate) extents: &'a [Extent],
    pub(crate) read: ReadStored<'a>,
    pub(crate) output: &'a File,
    /// Where the class starts in `output`.
    pub(crate) start: u64,
    pub(crate) progress: &'a Progress<'a>,
}

impl ClassWriter<'_> {
    /// Writes the messages, and gives their hashes.
    pub(crate) fn write(&self) -> Result<Vec<[u8; 32]>, PackError> {
        let message_bytes = self.size.message_bytes;
        if message_bytes == 0 {
            return Ok(vec![blake3::hash(&[]).into(); self.size.messages as usize]);
        }
        let run_bytes = (BUFFER_BYTES / message_bytes).max(1) * message_bytes;
        let runs: Vec<Range<u64>> = split(0..self.size.bytes(), run_bytes).collect();
        let hashes = parallel::map(&runs, |buffer, run| self.write_run(run.clone(), buffer))?;
        Ok(hashes.concat())
    }

    /// A `run` is as many whole messages as fit the buffer, or one message that passes through it in parts.
    fn write_run(&self, run: Range<u64>, buffer: &mut Vec<u8>) -> Result<Vec<[u8; 32]>, PackError> {
        let message_bytes = self.size.message_bytes;
        let mut hashes = Vec::new();
        let mut hasher = blake3::Hasher::new();
        for part in split(run, BUFFER_BYTES) {
            self.fill(&part, buffer)?;
            for bytes in buffer.chunks(message_bytes.min(BUFFER_BYTES) as usize) {
                if hasher.update(bytes).count() == message_bytes {
                    hashes.push(hasher.finalize().into());
                    hasher.reset();
                }
            }
            self.output.write_all_at(buffer, self.start + part.start)?;
            self.progress.add(buffer.len() as u64);
        }
        Ok(hashes)
    }

    /// Puts that `part` of the class into `buffer`, with zeros between the files.
    fn fill(&self, part: &Range<u64>, buffer: &mut Vec<u8>) -> Result<(), PackError> {
        buffer.clear();
        buffer.resize((part.end - part.start) as usize, 0);
        let first = self.extents.partition_point(|extent| extent.bytes.end <= part.start);
        for extent in self.extents[first..].iter().take_while(|next| next.bytes.start < part.end) {
            let from = extent.bytes.start.max(part.start);
            let to = extent.bytes.end.min(part.end);
            let target = &mut buffer[(from - part.start) as usize..(to - part.start) as usize];
            (self.read)(extent.file, from - extent.bytes.start, target)?;
        }
        Ok(())
    }
}

/// `range` in parts of `step`, of which the last may be shorter.
fn split(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range.step_by(step as usize).map(move |start| start..end.min(start + step))
}
