//! Every entry lies inside its messages, and its name inside a folder.
#![no_main]

use mupir_core::Manifest;
use mupir_core::internal::{Unplaced, update};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(manifest) = Manifest::open(bytes.to_vec().into()) else { return };
    let _ = manifest.find("b/c.txt");
    let root = manifest.root();
    assert!(root.widths().is_sorted_by(|a, b| a < b));
    assert!((1..=manifest.messages()).contains(&root.width_for(u32::MAX)));
    for entry in manifest.entries().flatten() {
        let size = root.size(entry.class);
        let pieces = root.pieces(&entry);
        let count = pieces.len() as u32;
        assert!(entry.offset + entry.stored_length <= u64::from(count) * size.message_bytes);
        assert!(pieces.end <= size.messages);
        assert!((1..=root.width_for(count)).contains(&count));
        assert_eq!(entry.is_compressed, entry.stored_length < entry.length);
        assert!(entry.name.split('/').all(|part| !["", ".", ".."].contains(&part)));
        assert!(manifest.hashes().of(entry.class, entry.message).is_some());
    }

    // An update from it is refused, or gives a manifest in which every file has a place of its own.
    let files =
        [("a", 3), ("b/c.txt", 900)].map(|(name, length)| Unplaced { name: name.into(), length });
    let Ok(classes) = update(&manifest, Vec::new(), files.into()) else { return };
    assert_eq!(classes.iter().map(|class| class.entries.len()).sum::<usize>(), 2);
    let hashes = Vec::from_iter(classes.iter().map(|c| vec![[0; 32]; c.size.messages as usize]));
    let updated = Manifest::open(Manifest::encode(&classes, &hashes).into());
    assert!(updated.is_ok_and(|updated| updated.catalog().entries_by_place().is_ok()));
});
