//! Writing the part of a library that one shard holds.

use std::io::{self, Write};

use bytes::Bytes;
use mupir_core::Manifest;
use mupir_core::internal::{Holding, Messages, Page, Shard};

use crate::preamble::{Body, Preamble, class_ranges, padded};

/// Writes the file of `shard`, whose messages `classes` must have.
pub fn write_shard(
    manifest: &Manifest,
    classes: &[Messages],
    shard: Shard,
    output: &mut impl Write,
) -> io::Result<()> {
    let preamble = Preamble::encode(Body::Shard(shard), manifest);
    output.write_all(&preamble)?;
    let ranges = class_ranges(padded(preamble.len(), manifest), shard, manifest.root().sizes());
    let mut end = preamble.len() as u64;
    for (class, range) in classes.iter().zip(ranges) {
        output.write_all(&vec![0; (range.start - end) as usize])?;
        for message in 0..class.size.messages {
            if shard.has(class.size, message)
                && let Some(bytes) = class.get(message)
            {
                output.write_all(bytes)?;
            }
        }
        end = range.end;
    }
    // A reader finds the pages by asking for them in this same order.
    let mut pages: Vec<Bytes> = Vec::new();
    let root = Manifest::open(manifest.bytes().clone()).map_err(io::Error::other)?;
    let find = |page: Page| manifest.held(page).inspect(|bytes| pages.push(bytes.clone()));
    root.hold(Holding::Hashes, find).map_err(io::Error::other)?;
    pages.iter().try_for_each(|page| output.write_all(page))
}
