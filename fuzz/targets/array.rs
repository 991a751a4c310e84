//! Any file is refused, or gives an array in which each member of a sum caches its other blocks.
#![no_main]

use mupir_core::internal::{Array, Cell};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(array) = Array::parse(bytes) else { return };
    let table = array.table();
    for pairs in (0..array.sums()).map(|sum| table.pairs(sum)) {
        for (a, b) in pairs.iter().flat_map(|a| pairs.iter().map(move |b| (a, b))) {
            let is_cached = matches!(table.cell(a.member, b.block), Cell::Cached(_));
            assert_eq!(is_cached, a.member != b.member);
        }
    }
});
