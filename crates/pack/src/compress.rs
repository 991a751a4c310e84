//! Compressing files, each into one zstd frame, and reading such frames back.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mupir_core::limits::ZSTD_WINDOW_LOG;
use zstd::stream::{Decoder, Encoder};
use zstd::zstd_safe::{CCtx, CParameter};

use crate::error::PackError;
use crate::parallel::{self, OnProgress, Progress};
use crate::source::{Source, read_all};

pub(crate) const LEVEL: i32 = 9;
/// A file is stored as a frame only if that saves at least one byte in so many.
const SAVING_DIVISOR: u64 = 20;
/// A file up to this size is compressed by one core, in memory. A larger one takes all cores.
const SMALL_FILE_BYTES: u64 = 16 << 20;
/// Each core takes so much of a large file at a time. The frame depends on this, but not on the cores.
const JOB_BYTES: u32 = 4 << 20;
/// An estimate compresses so many samples, of at most so many bytes each.
const SAMPLES: u64 = 64;
const SAMPLE_BYTES: u64 = 32 << 10;

/// What one thread reuses from file to file.
#[derive(Default)]
struct Compressor {
    context: CCtx<'static>,
    buffer: Vec<u8>,
}

/// Compresses the files with these `indices` into the empty file `spool`. For each, it gives where its
/// frame lies there, or `None` if it is better stored as it is.
pub(crate) fn compress(
    source: &dyn Source,
    indices: &[usize],
    mut spool: &File,
    on_progress: OnProgress,
) -> Result<Vec<Option<Range<u64>>>, PackError> {
    let files = source.files();
    let progress =
        Progress::new(indices.iter().map(|&index| files[index].length).sum(), on_progress);
    let end = AtomicU64::new(0);
    let mut frames = parallel::map(indices, |compressor: &mut Compressor, &index| {
        if files[index].length > SMALL_FILE_BYTES {
            return Ok(None);
        }
        compressor.spool_small_file(source, index, spool, &end, &progress)
    })?;

    let mut end = end.into_inner();
    let mut compressor = Compressor::default();
    for (&index, frame) in indices.iter().zip(&mut frames) {
        let length = files[index].length;
        if length > SMALL_FILE_BYTES {
            let start = spool.seek(SeekFrom::Start(end))?;
            compressor.write_frame(source, index, spool, &progress)?;
            let written = spool.stream_position()?;
            if is_worthwhile(written - start, length) {
                *frame = Some(start..written);
                end = written;
            }
            spool.set_len(end)?;
        }
    }
    Ok(frames)
}

/// Estimates what part of a source's bytes compression would leave, from samples spread over them.
pub fn estimate_compression(source: &dyn Source) -> Result<f64, PackError> {
    let total: u64 = source.files().iter().map(|file| file.length).sum();
    let step = total.div_ceil(SAMPLES).max(SAMPLE_BYTES);
    let mut samples: Vec<(usize, u64)> = Vec::new();
    let mut next = 0;
    for (index, file) in source.files().iter().enumerate() {
        while next < file.length {
            samples.push((index, next.min(file.length.saturating_sub(SAMPLE_BYTES))));
            next += step;
        }
        next -= file.length;
    }
    let ratios = parallel::map(&samples, |buffer, &(index, offset)| {
        sample_ratio(source, index, offset, buffer)
    })?;
    Ok(ratios.iter().sum::<f64>() / ratios.len().max(1) as f64)
}

/// Writes out what `frame` holds, which must be exactly `length` bytes. It never decompresses much
/// more than that, and its memory is bounded by the largest window that packing uses.
pub(crate) fn decompress(
    frame: &[u8],
    dictionary: &[u8],
    length: u64,
    output: &mut impl Write,
) -> io::Result<()> {
    let mut decoder = Decoder::with_dictionary(frame, dictionary)?;
    decoder.window_log_max(ZSTD_WINDOW_LOG)?;
    match io::copy(&mut decoder.take(length + 1), output)? {
        found if found > length => Err(io::Error::other("it is longer than stated")),
        found if found < length => Err(io::Error::other("it is shorter than stated")),
        _ => Ok(()),
    }
}

impl Compressor {
    /// Adds the frame of a file to `spool`, if that is worthwhile. Other threads move its `end` too.
    fn spool_small_file(
        &mut self,
        source: &dyn Source,
        index: usize,
        spool: &File,
        end: &AtomicU64,
        progress: &Progress,
    ) -> Result<Option<Range<u64>>, PackError> {
        let mut frame = Vec::new();
        self.write_frame(source, index, &mut frame, progress)?;
        let length = frame.len() as u64;
        if !is_worthwhile(length, source.files()[index].length) {
            return Ok(None);
        }
        let start = end.fetch_add(length, Relaxed);
        spool.write_all_at(&frame, start)?;
        Ok(Some(start..start + length))
    }

    fn write_frame(
        &mut self,
        source: &dyn Source,
        index: usize,
        output: impl Write,
        progress: &Progress,
    ) -> Result<(), PackError> {
        let file = &source.files()[index];
        let mut encoder = Encoder::with_context(output, &mut self.context);
        encoder.set_parameter(CParameter::CompressionLevel(LEVEL))?;
        encoder.window_log(ZSTD_WINDOW_LOG)?;
        if file.length > SMALL_FILE_BYTES {
            encoder.multithread(parallel::cores() as u32)?;
            encoder.set_parameter(CParameter::JobSize(JOB_BYTES))?;
        }
        encoder.set_pledged_src_size(Some(file.length))?;
        read_all(source, index, &mut self.buffer, |bytes| {
            progress.add(bytes.len() as u64);
            encoder.write_all(bytes)
        })?;
        encoder.finish()?;
        Ok(())
    }
}

/// What part of the sample at `offset` in a file would be stored.
fn sample_ratio(
    source: &dyn Source,
    index: usize,
    offset: u64,
    buffer: &mut Vec<u8>,
) -> Result<f64, PackError> {
    let length = source.files()[index].length.min(SAMPLE_BYTES);
    buffer.resize(length as usize, 0);
    source.read(index, offset, buffer)?;
    let frame = zstd::bulk::compress(buffer, LEVEL)?.len() as u64;
    let stored = if is_worthwhile(frame, length) { frame } else { length };
    Ok(stored as f64 / length as f64)
}

pub(crate) fn is_worthwhile(frame_length: u64, length: u64) -> bool {
    frame_length + length.div_ceil(SAVING_DIVISOR) <= length
}
