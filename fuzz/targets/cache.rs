//! Any bytes are opened or refused, also with a right checksum, which a fuzzer would never hit on.
#![no_main]

use mupir_client::{Cache, Plan};
use mupir_core::internal::Reader;

fn open(bytes: Vec<u8>) {
    let Ok(cache) = Cache::parse("".as_ref(), bytes.into()) else { return };
    let _ = cache.verify();
    let plan = cache.plan();
    assert!(cache.user() <= plan.site().users() && plan.load().to_f64() >= 0.0);
    assert_eq!(Plan::from_bytes(&plan.to_bytes()).as_ref(), Some(plan));
}

fn seal(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut reader = Reader(bytes.get(56..)?);
    for _ in 0..3 {
        reader.u32().and_then(|length| reader.take(length.into()))?;
    }
    // Version 2 ends with its pin.
    reader.take((bytes[8] > 1).into())?;
    let header = &bytes[..bytes.len() - reader.0.len()];
    Some([header, blake3::hash(header).as_bytes(), reader.0.get(32..)?].concat())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    open(bytes.to_vec());
    seal(bytes).into_iter().for_each(open);
});
