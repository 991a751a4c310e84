//! Any bytes are opened or refused, also with a right id, which a fuzzer would never hit on. A file
//! that is unpacked has its stated length.
#![no_main]

use mupir_core::internal::Reader;
use mupir_pack::PackFile;
use mupir_server::ServedLibrary;

/// Longer files are not unpacked, to keep each run short.
const UNPACKED_BYTES: u64 = 1 << 20;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    open(bytes.to_vec());
    let mut reader = Reader(bytes);
    if let Some(manifest) =
        reader.take(44).and_then(|_| reader.u64()).and_then(|length| reader.take(length))
    {
        open([&bytes[..12], blake3::hash(manifest).as_bytes(), &bytes[44..]].concat());
    }
});

fn open(bytes: Vec<u8>) {
    let _ = ServedLibrary::open(bytes.clone().into(), &|_, _| ());
    // This does not check the messages, so changed frames reach the decompressor.
    let Ok(pack) = PackFile::parse(&bytes.into()) else { return };
    for entry in pack.manifest().entries().flatten().filter(|entry| entry.length <= UNPACKED_BYTES)
    {
        let mut file = Vec::new();
        let is_whole = pack.unpack(&entry, &mut file).is_ok();
        let length = file.len() as u64;
        assert!(if is_whole { length == entry.length } else { length <= entry.length + 1 });
    }
}
