//! Training the zstd dictionary of a new library on samples from all over it.

use mupir_core::limits;

use crate::collection::{Collection, ItemKind};
use crate::compress::is_worthwhile;
use crate::error::PackError;
use crate::exclude::Exclude;
use crate::parallel;

/// Samples come from at most so many batches, and have about so many bytes together.
const BATCHES: usize = 512;
const SAMPLES_BYTES: usize = 12 << 20;
/// A sample is the start of a file.
const SAMPLE_BYTES: u64 = 32 << 10;
/// A dictionary is at most this part of its samples, or it would cost a small library more than it saves.
const SAMPLES_PER_BYTE: usize = 32;
const LEAST_BYTES: usize = 1 << 10;

/// It is empty if there is too little to learn from. A dictionary quotes its samples, so nothing that is excluded
/// may be one.
pub(super) fn train(
    collection: &dyn Collection,
    excludes: &[Exclude],
) -> Result<Vec<u8>, PackError> {
    let all = collection.batches();
    let count = all.min(BATCHES);
    let batches: Vec<usize> = (0..count).map(|index| index * all / count).collect();
    let samples = parallel::map(&batches, |(), &batch| {
        sample(collection, batch, SAMPLES_BYTES / count, excludes)
    })?;
    let mut samples: Vec<Vec<u8>> = samples.into_iter().flatten().collect();
    // zstd keeps the last quarter for testing, which in the order of names would leave whole folders out.
    samples.sort_by_cached_key(|sample| *blake3::hash(sample).as_bytes());
    let bytes = samples.iter().map(Vec::len).sum::<usize>() / SAMPLES_PER_BYTE;
    if bytes < LEAST_BYTES {
        return Ok(Vec::new());
    }
    let trained = zstd::dict::from_samples(&samples, bytes.min(limits::DICTIONARY_BYTES as usize));
    Ok(trained.unwrap_or_default())
}

/// The starts of the first files of a `batch`, until they have `most` bytes. Files that look compressed already
/// are passed over.
fn sample(
    collection: &dyn Collection,
    batch: usize,
    most: usize,
    excludes: &[Exclude],
) -> Result<Vec<Vec<u8>>, PackError> {
    let mut samples = Vec::new();
    let mut bytes = 0;
    collection.read(batch, &mut |item| {
        if let ItemKind::File { contents, .. } = item.kind
            && bytes < most
            && !excludes.iter().any(|exclude| exclude.matches(item.name))
        {
            let mut sample = vec![0; contents.length().min(SAMPLE_BYTES) as usize];
            contents.read(0, &mut sample)?;
            if is_worthwhile(zstd::bulk::compress(&sample, 1)?.len() as u64, sample.len() as u64) {
                bytes += sample.len();
                samples.push(sample);
            }
        }
        Ok(())
    })?;
    Ok(samples)
}
