//! Writing the part of a library that one shard holds.

use std::io::{self, Write};

use mupir_core::Manifest;
use mupir_core::internal::{Messages, Shard};

use crate::preamble::{Body, Preamble, class_ranges};

/// Writes the file of `shard`, whose messages `classes` must have.
pub fn write_shard(
    manifest: &Manifest,
    classes: &[Messages],
    shard: Shard,
    output: &mut impl Write,
) -> io::Result<()> {
    let preamble = Preamble::encode(Body::Shard(shard), manifest);
    output.write_all(&preamble)?;
    let ranges = class_ranges(preamble.len(), shard, manifest.root().sizes());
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
    Ok(())
}
