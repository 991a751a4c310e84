//! A query that passes the checks is answered in full, and alike on every path.
#![no_main]

use mupir_core::internal::{Job, Path, Program, Query, Work};
use mupir_wire::pb;
use prost::Message;

const MESSAGES: u32 = 20;
const MESSAGE_BYTES: usize = 300;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(Ok(query)) = pb::Query::decode(bytes).map(Query::try_from) else { return };
    let shape = query.shape();
    if shape.check(MESSAGES, MESSAGE_BYTES as u64).is_err() {
        return;
    }
    let library: Vec<u8> =
        (0..MESSAGES as usize * MESSAGE_BYTES).map(|i| (i % 251) as u8).collect();
    let programs =
        [(Path::Gather, Work::Least), (Path::Runs, Work::Even), (Path::Tables, Work::Even)]
            .map(|(path, work)| Program::on_path(query.clone(), work, path));
    for stripe in shape.segment().stripes() {
        let columns = 0..shape.rows().columns() as usize;
        let job = Job { library: &library, message_bytes: MESSAGE_BYTES, stripe, columns };
        let answers = programs.each_ref().map(|program| program.answer(&job).packets);
        assert_eq!(answers[0].len(), shape.answer_packets() as usize * stripe.packet_bytes);
        assert!(answers.iter().all(|answer| *answer == answers[0]));
    }
});
