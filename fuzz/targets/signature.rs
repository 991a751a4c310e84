//! Any bytes are refused, or are a signature that holds. They are also tried as the statement after a real
//! signature, which a fuzzer would never hit on, and as a file of keys.
#![no_main]

use mupir_wire::Signature;
use mupir_wire::internal::PublisherKey;

const SAMPLE: &str = include_str!("../../crates/cli/tests/cli/samples/v1.sig");

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (armor, statement) = SAMPLE.split_at(SAMPLE.find("mupir-statement").expect("it has one"));
    let _ = Signature::parse(bytes).map(|signature| signature.to_string());
    let _ = Signature::parse(&[Signature::MAGIC, bytes].concat());
    let _ = PublisherKey::parse_all(&String::from_utf8_lossy(bytes));

    // The bytes follow the start of each line in turn, so that each field is reached.
    for (start, _) in statement.match_indices([' ', '\n']) {
        let text = [&statement.as_bytes()[..=start], bytes].concat();
        if Signature::parse(&[armor.as_bytes(), &text].concat()).is_ok() {
            assert_eq!(text, statement.as_bytes());
        }
    }
});
