//! A query that passes the checks is answered in full.
#![no_main]

use mupir_core::internal::{Program, Query};
use mupir_wire::pb;
use prost::Message;

const MESSAGES: u32 = 5;
const MESSAGE_BYTES: usize = 300;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(Ok(query)) = pb::Query::decode(bytes).map(Query::try_from) else { return };
    if query.check(MESSAGES, MESSAGE_BYTES as u64).is_err() {
        return;
    }
    let (library, program) = ([1; MESSAGES as usize * MESSAGE_BYTES], Program::new(query.clone()));
    for stripe in query.segment().stripes() {
        let answer =
            program.answer(&library, MESSAGE_BYTES, stripe, 0..query.rows().columns() as usize);
        assert_eq!(answer.len(), query.answer_packets() as usize * stripe.packet_bytes);
    }
});
