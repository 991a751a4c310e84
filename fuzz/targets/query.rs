//! A query that passes the checks is answered in full, and alike on every path, whatever its lanes
//! and however its messages are shared out.
#![no_main]

use mupir_core::internal::{ClassSize, Job, Lanes, Messages, Path, Program, Query, Work};
use mupir_wire::pb;
use prost::Message;

/// Enough for a row of several spans, and for lanes of unequal lengths.
const MESSAGES: u32 = 70;
const MESSAGE_BYTES: usize = 300;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for query in pb::Query::decode(bytes).into_iter().chain(with_lanes(bytes)) {
        let Ok(query) = Query::try_from(query) else { continue };
        if query.shape().check(MESSAGES, MESSAGE_BYTES as u64).is_ok() {
            compare_paths(&query);
        }
    }
});

/// A query from the first bytes. Few random bytes are a valid message, and most of these are.
fn with_lanes(bytes: &[u8]) -> Option<pb::Query> {
    let (numbers, noise) = bytes.split_first_chunk()?;
    let [group, copies, slots, packet_bytes, users, messages, width, start, count, field] =
        numbers.map(u32::from);
    let group = 1 + group % 6;
    let field_bits = field % 5;
    let slots = [1, 3, 7][slots as usize % 3] * field_bits.max(1);
    let users = 1 + users % 12;
    let messages = 1 + messages % MESSAGES;
    let width = 1 + width % messages;
    let start = start % width;
    let lanes = Lanes::new(width, start..start + 1 + count % (width - start))?;
    let bits =
        users * lanes.columns(messages) * if field_bits > 0 { slots } else { (slots + 1).ilog2() };
    let layout =
        Some(pb::Layout { group, copies: copies % group, slots, field_bits, ..Default::default() });
    Some(pb::Query {
        segment: Some(pb::Segment {
            layout,
            offset: 0,
            length: MESSAGE_BYTES as u64,
            packet_bytes,
        }),
        users,
        rows: Some(pb::query::Rows::Together(pb::MessageRange { start: 0, end: messages })),
        lanes: pb::Lanes::new(lanes),
        selectors: noise.iter().copied().cycle().take(bits.div_ceil(8) as usize).collect(),
        ..Default::default()
    })
}

fn compare_paths(query: &Query) {
    let shape = query.shape();

    let library: Vec<u8> =
        (0..MESSAGES as usize * MESSAGE_BYTES).map(|i| (i % 251) as u8).collect();
    let library = Messages::new(
        ClassSize { messages: MESSAGES, message_bytes: MESSAGE_BYTES as u64 },
        library.into(),
    );
    let gathering = Program::on_path(query.clone(), Work::Least, Path::Gather);
    for stripe in shape.segment().stripes() {
        let expected = gathering.answer(&library, &Job::whole(shape, stripe)).packets;
        assert_eq!(expected.len(), shape.answer_packets() as usize * stripe.packet_bytes);
        for path in [Path::Gather, Path::Runs, Path::Tables] {
            let program = Program::on_path(query.clone(), Work::Even, path);
            let mut total = Vec::new();
            for messages in [0..MESSAGES / 3, MESSAGES / 3..MESSAGES] {
                program
                    .answer(&library, &Job { messages, ..Job::whole(shape, stripe) })
                    .add_to(&mut total);
            }
            assert!(total == expected);
        }
    }
}
