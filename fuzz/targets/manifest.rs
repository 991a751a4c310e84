//! Every entry lies inside its message, and its name inside a folder.
#![no_main]

use mupir_core::Manifest;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(manifest) = Manifest::open(bytes.to_vec().into()) else { return };
    let _ = manifest.find("b/c.txt");
    for entry in manifest.entries().flatten() {
        assert!(entry.offset + entry.length <= manifest.message_bytes());
        assert!(entry.name.split('/').all(|part| !["", ".", ".."].contains(&part)));
        assert_eq!(manifest.message_hash(entry.message).len(), 32);
    }
});
