//! Writing and hashing the messages of one class, on all cores.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use mupir_core::internal::ClassSize;

use crate::error::PackError;
use crate::folder::BUFFER_BYTES;
use crate::parallel::{self, Progress};

/// The stored bytes of one file.
pub(crate) struct Extent {
    /// Where they lie, with the messages of the class taken end to end. It is not empty.
    pub(crate) bytes: Range<u64>,
    /// The file's index in its folder.
    pub(crate) file: usize,
}

/// Writes the messages into `output` from `start`, and gives their hashes. The `extents` are in order,
/// and `read` fills a buffer with the stored bytes of a file, from an offset.
pub(crate) fn write_class(
    size: ClassSize,
    extents: &[Extent],
    read: impl Fn(usize, u64, &mut [u8]) -> Result<(), PackError> + Sync,
    output: &File,
    start: u64,
    progress: &Progress,
) -> Result<Vec<[u8; 32]>, PackError> {
    let message_bytes = size.message_bytes;
    if message_bytes == 0 {
        return Ok(vec![blake3::hash(&[]).into(); size.messages as usize]);
    }
    // A run is as many whole messages as fit the buffer, or one message that passes through it in parts.
    let run_bytes = (BUFFER_BYTES / message_bytes).max(1) * message_bytes;
    let runs: Vec<Range<u64>> = split(0..size.bytes(), run_bytes).collect();
    let hashes = parallel::map(&runs, |buffer: &mut Vec<u8>, run| {
        let mut hashes = Vec::new();
        let mut hasher = blake3::Hasher::new();
        for part in split(run.clone(), BUFFER_BYTES) {
            buffer.clear();
            buffer.resize((part.end - part.start) as usize, 0);
            let first = extents.partition_point(|extent| extent.bytes.end <= part.start);
            for extent in extents[first..].iter().take_while(|next| next.bytes.start < part.end) {
                let from = extent.bytes.start.max(part.start);
                let to = extent.bytes.end.min(part.end);
                let target = &mut buffer[(from - part.start) as usize..(to - part.start) as usize];
                read(extent.file, from - extent.bytes.start, target)?;
            }
            for bytes in buffer.chunks(message_bytes.min(BUFFER_BYTES) as usize) {
                if hasher.update(bytes).count() == message_bytes {
                    hashes.push(hasher.finalize().into());
                    hasher.reset();
                }
            }
            output.write_all_at(buffer, start + part.start)?;
            progress.add(buffer.len() as u64);
        }
        Ok::<Vec<[u8; 32]>, PackError>(hashes)
    })?;
    Ok(hashes.concat())
}

/// `range` in parts of `step`, of which the last may be shorter.
fn split(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range.step_by(step as usize).map(move |start| start..end.min(start + step))
}
