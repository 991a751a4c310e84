//! Any bytes are opened as a ZIM archive or refused, and every file that is listed can be read. The
//! checksum is not checked, since a fuzzer would never hit on it.
#![no_main]

use mupir_pack::zim::Archive;
use mupir_pack::{Collection, Item, ItemKind, PackError};

/// Only so much is read from the end of a file, to keep each run short.
const READ_BYTES: u64 = 4096;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    read(bytes.to_vec());
    // The magic number and version 6.
    read([b"ZIM\x04\x06\0", bytes].concat());
});

fn read(bytes: Vec<u8>) {
    let Ok(archive) = Archive::parse(bytes.into()) else { return };
    for batch in 0..archive.batches() {
        let _ = archive.read(batch, &mut read_end);
    }
}

fn read_end(item: Item<'_>) -> Result<(), PackError> {
    if let ItemKind::File { contents, .. } = item.kind {
        let length = contents.length().min(READ_BYTES);
        assert!(contents.read(contents.length() - length, &mut vec![0; length as usize]).is_ok());
    }
    Ok(())
}
