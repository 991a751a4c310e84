//! Every entry lies inside its message, and its name inside a folder.
#![no_main]

use mupir_core::Manifest;
use mupir_core::internal::{Unplaced, update};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(manifest) = Manifest::open(bytes.to_vec().into()) else { return };
    let _ = manifest.find("b/c.txt");
    for entry in manifest.entries().flatten() {
        let class = &manifest.classes()[entry.class as usize];
        assert!(entry.offset + entry.length <= class.size().message_bytes);
        assert!(entry.name.split('/').all(|part| !["", ".", ".."].contains(&part)));
        assert_eq!(class.message_hash(entry.message).len(), 32);
    }
    // An update from it is refused, or places every file.
    let files =
        [("a", 3), ("b/c.txt", 900)].map(|(name, length)| Unplaced { name: name.into(), length });
    if let Ok(classes) = update(&manifest, files.into()) {
        assert_eq!(classes.iter().map(|class| class.entries.len()).sum::<usize>(), 2);
    }
});
