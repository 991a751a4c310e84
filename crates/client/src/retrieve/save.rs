//! From checked messages to files.

use std::path::Path;

use mupir_core::{Entry, Manifest};

use crate::cache::file::Cache;
use crate::cache::output::Output;
use crate::error::{Error, RequestError};
use crate::report::Saved;
use crate::retrieve::delivery::Checked;
use crate::retrieve::inflate::Inflater;
use crate::retrieve::staging::{Region, Staging};
use crate::retrieve::want::Files;

/// Saves the `files` of the user of `cache` from `checked`, which lies in the unfinished `scratch`. It blocks.
pub(crate) fn save(
    files: &Files,
    cache: &Cache,
    checked: &Checked,
    scratch: Output,
    overwrite: bool,
) -> Result<Vec<Saved>, Error> {
    let (user, manifest) = (cache.user(), &cache.manifest);
    if let ([entry], [(_, path)], []) =
        (&files.entries[..], &files.paths[..], &files.unsafe_names[..])
        && !entry.is_compressed
    {
        // The scratch file is cut down to its only file, which saves room and mostly a copy.
        let stored = stored(checked, 0, entry);
        if stored.start() > 0 {
            copy(stored, manifest, entry, &scratch)?;
        }
        scratch.file().set_len(entry.length).map_err(|error| scratch.failed(error))?;
        scratch.commit()?;
        return Ok(vec![saved(user, entry, path)]);
    }

    let mut all: Vec<Saved> = Vec::new();
    let mut missing = files.unsafe_names.clone();
    let mut cause = missing.first().map(|name| RequestError::UnsafeName(name.clone()).into());
    for (span, path) in &files.paths {
        let entry = &files.entries[*span];
        match write(stored(checked, *span, entry), manifest, entry, path, overwrite) {
            Ok(()) => all.push(saved(user, entry, path)),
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

/// The stored bytes of `entry`, whose messages are the order's `span`.
fn stored(checked: &Checked, span: usize, entry: &Entry) -> Region {
    checked.span(span).slice(entry.offset..entry.offset + entry.stored_length)
}

fn saved(user: u32, entry: &Entry, path: &Path) -> Saved {
    Saved { user, name: entry.name.clone(), path: path.into(), bytes: entry.length }
}

fn write(
    stored: Region,
    manifest: &Manifest,
    entry: &Entry,
    path: &Path,
    overwrite: bool,
) -> Result<(), Error> {
    let output = Output::create(path, overwrite)?;
    copy(stored, manifest, entry, &output)?;
    output.commit()
}

/// Writes the file of `entry`, which has the `stored` bytes, from the beginning of `output`.
fn copy(stored: Region, manifest: &Manifest, entry: &Entry, output: &Output) -> Result<(), Error> {
    let target = Staging::of(output)?;
    let mut inflater = Inflater::of(manifest, entry.is_compressed, entry.length)?;
    let mut written = 0;
    for part in stored.parts() {
        let mut part = part.read()?;
        while let Some(bytes) = inflater.next(&mut part)? {
            target.write(written, &bytes)?;
            written += bytes.len() as u64;
        }
    }
    target.write(written, &inflater.finish()?)
}
