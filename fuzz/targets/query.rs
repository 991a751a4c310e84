//! A query that passes the checks is answered in full, and alike on every path, whatever its lanes
//! and however its messages are shared out. Keys are refused, or are answered as the bits that they expand to.
#![no_main]

use mupir_core::Queries;
use mupir_core::internal::{
    ClassSize, Expander, Job, Key, LEAF_SELECTORS, Lanes, Messages, Path, Program, Query, Shape,
    Work,
};
use mupir_wire::pb;
use prost::Message;

/// Enough for a row of several bundles, and for lanes of unequal lengths.
const FOR_BITS: ClassSize = ClassSize { messages: 70, message_bytes: 300 };
/// Enough for keys of three levels.
const FOR_KEYS: ClassSize = ClassSize { messages: 1000, message_bytes: 20 };
/// A key has a root and a last fix, and between them a fix and a byte of flags for each level.
const NODE_BYTES: usize = 16;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    parse_key(bytes);
    let made = with_lanes(bytes).into_iter().chain(with_keys(bytes));
    for query in pb::Query::decode(bytes).into_iter().chain(made) {
        let Ok(query) = Query::try_from(query) else { continue };
        let size = if query.shape().queries() == Queries::Keys { FOR_KEYS } else { FOR_BITS };
        if query.shape().check(size.messages, size.message_bytes).is_ok() {
            compare_paths(&query, size);
        }
    }
});

/// Any bytes as a key for any lane. One that is taken gives its last leaf.
fn parse_key(bytes: &[u8]) {
    let Some((&positions, bytes)) = bytes.split_first_chunk() else { return };
    let positions = u32::from_le_bytes(positions);
    let Ok(key) = Key::parse(bytes, positions) else { return };
    let leaves = (positions as usize).div_ceil(LEAF_SELECTORS).max(1);
    let mut selectors = Vec::new();
    Expander::new(1).append(key, leaves - 1..leaves, &mut selectors);
    assert_eq!(8 * selectors.len(), LEAF_SELECTORS);
}

/// A query of keys from the first bytes. They have the right length, and half the time a sound form.
fn with_keys(bytes: &[u8]) -> Option<pb::Query> {
    let (numbers, noise) = bytes.split_first_chunk()?;
    let [group, copies, users, messages, width, start, count, is_sound] = numbers.map(u32::from);
    let group = 1 + group % 4;
    let users = 1 + users % 12;
    let messages = FOR_KEYS.messages - 3 * messages;
    let width = 1 + width % 9;
    let start = start % width;
    let lanes = Lanes::new(width, start..start + 1 + count % (width - start))?;
    let key_bytes = Key::bytes(messages.div_ceil(width));
    let length = (users * lanes.count()) as usize * key_bytes;
    let mut keys: Vec<u8> = noise.iter().copied().cycle().take(length).collect();
    if is_sound % 2 == 0 {
        for key in keys.chunks_exact_mut(key_bytes) {
            for level in key[NODE_BYTES..].chunks_exact_mut(NODE_BYTES + 1) {
                level[0] &= !1;
                level[NODE_BYTES] &= 0b11;
            }
        }
    }
    let layout = Some(pb::Layout { group, copies: copies % group, slots: 1, ..Default::default() });
    let length = FOR_KEYS.message_bytes;
    Some(pb::Query {
        segment: Some(pb::Segment { layout, offset: 0, length, packet_bytes: 16 }),
        users,
        rows: Some(pb::query::Rows::Together(pb::MessageRange { start: 0, end: messages })),
        lanes: pb::Lanes::new(lanes),
        keys: keys.into(),
        ..Default::default()
    })
}

/// A query from the first bytes. Few random bytes are a valid message, and most of these are.
fn with_lanes(bytes: &[u8]) -> Option<pb::Query> {
    let (numbers, noise) = bytes.split_first_chunk()?;
    let [group, copies, slots, packet_bytes, users, messages, width, start, count, field] =
        numbers.map(u32::from);
    let group = 1 + group % 6;
    let field_bits = field % 5;
    let slots = [1, 3, 7][slots as usize % 3] * field_bits.max(1);
    let users = 1 + users % 12;
    let messages = 1 + messages % FOR_BITS.messages;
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
            length: FOR_BITS.message_bytes,
            packet_bytes,
        }),
        users,
        rows: Some(pb::query::Rows::Together(pb::MessageRange { start: 0, end: messages })),
        lanes: pb::Lanes::new(lanes),
        selectors: noise.iter().copied().cycle().take(bits.div_ceil(8) as usize).collect(),
        ..Default::default()
    })
}

/// The same query, with its selectors as bits.
fn as_bits(query: &Query) -> Query {
    let keyed = query.shape();
    if keyed.queries() == Queries::Bits {
        return query.clone();
    }
    let (segment, roster) = (keyed.segment().clone(), keyed.roster().clone());
    let shape = Shape::new(segment, roster, keyed.rows().clone(), keyed.every_sum()).unwrap();
    let mut bits = vec![0; shape.selector_bytes() as usize];
    for (index, selector) in query.selector_values().enumerate() {
        bits[index / 8] |= (selector as u8) << (index % 8);
    }
    Query::new(shape, bits.into()).unwrap()
}

fn compare_paths(query: &Query, size: ClassSize) {
    let shape = query.shape();
    let library: Vec<u8> = (0..size.bytes()).map(|i| (i % 251) as u8).collect();
    let library = Messages::new(size, library.into());
    let gathering = Program::on_path(as_bits(query), Work::Least, Path::Gather);
    for stripe in shape.segment().stripes() {
        let expected = gathering.answer(&library, &Job::whole(shape, stripe)).packets;
        assert_eq!(expected.len(), shape.answer_packets() as usize * stripe.packet_bytes);
        for path in [Path::Gather, Path::Runs, Path::Tables] {
            let program = Program::on_path(query.clone(), Work::Even, path);
            let mut total = Vec::new();
            for messages in [0..size.messages / 3, size.messages / 3..size.messages] {
                program
                    .answer(&library, &Job { messages, ..Job::whole(shape, stripe) })
                    .add_to(&mut total);
            }
            assert!(total == expected);
        }
    }
}
