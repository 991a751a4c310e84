//! Any bytes are opened or refused, also with a right id, which a fuzzer would never hit on.
#![no_main]

use mupir_core::internal::Reader;
use mupir_server::Library;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = Library::open(bytes.to_vec().into(), &|_, _| ());
    let mut reader = Reader(bytes);
    if let Some(manifest) =
        reader.take(44).and_then(|_| reader.u64()).and_then(|length| reader.take(length))
    {
        let sealed = [&bytes[..12], blake3::hash(manifest).as_bytes(), &bytes[44..]].concat();
        let _ = Library::open(sealed.into(), &|_, _| ());
    }
});
