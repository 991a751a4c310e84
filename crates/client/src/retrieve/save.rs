//! From checked messages to files.

use std::path::PathBuf;
use std::sync::Arc;

use mupir_core::Entry;

use crate::cache::output::Output;
use crate::error::Error;
use crate::report::Saved;
use crate::retrieve::delivery::Job;
use crate::retrieve::inflate::Inflater;
use crate::retrieve::store::Store;
use crate::retrieve::want::Files;

/// Saves `files` from the store of `job`, which is the unfinished `scratch` and has passed its check.
/// It blocks.
pub(crate) fn save(
    files: &Files,
    job: &Job,
    scratch: Output,
    overwrite: bool,
) -> Result<Vec<Saved>, Error> {
    let start = |span: usize| job.order.span_starts[span] + files.entries[span].offset;
    let saved = |entry: &Entry, path: &PathBuf| Saved {
        user: job.cache.user(),
        name: entry.name.clone(),
        path: path.clone(),
        bytes: entry.length,
    };
    if let ([entry], [(_, path)]) = (&files.entries[..], &files.paths[..])
        && !entry.is_compressed
    {
        // The scratch file is cut down to its only file, which saves room and mostly a copy.
        if start(0) > 0 {
            copy(&job.store, entry, start(0), &scratch)?;
        }
        scratch.file().set_len(entry.length).map_err(|error| scratch.failed(error))?;
        return scratch.commit().map(|()| vec![saved(entry, path)]);
    }

    let mut all: Vec<Saved> = Vec::new();
    let mut missing: Vec<String> = Vec::new();
    let mut cause = None;
    for (span, path) in &files.paths {
        let entry = &files.entries[*span];
        let write = |output: Output| {
            copy(&job.store, entry, start(*span), &output).and_then(|()| output.commit())
        };
        match Output::create(path, overwrite).and_then(write) {
            Ok(()) => all.push(saved(entry, path)),
            Err(error) => {
                missing.push(entry.name.clone());
                cause.get_or_insert(error);
            }
        }
    }
    match cause {
        None => Ok(all),
        Some(cause) if all.is_empty() => Err(cause),
        Some(cause) => Err(Error::Incomplete { missing, cause: cause.into() }),
    }
}

/// Writes the file of `entry`, whose stored bytes lie at `start`, from the beginning of `output`.
fn copy(store: &Arc<Store>, entry: &Entry, start: u64, output: &Output) -> Result<(), Error> {
    let target = Store::of(output)?;
    let mut inflater = Inflater::new(entry.is_compressed, entry.length)?;
    let mut written = 0;
    for part in store.parts(start..start + entry.stored_length) {
        let mut part = part?;
        while let Some(bytes) = inflater.next(&mut part)? {
            target.write(written, &bytes)?;
            written += bytes.len() as u64;
        }
    }
    target.write(written, &inflater.finish()?)
}
