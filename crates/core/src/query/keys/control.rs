//! The audit's control: keys that expand as they should, and yet show what is wanted.

use crate::query::keys::hash::{SIDES, if_flagged};
use crate::query::keys::key::{Key, LEVEL_BYTES, NODE_BYTES};

/// Turns a `pair` of keys into those of a maker that lets each fix keep its lowest bit. That bit equals the
/// flag of the side not taken. No database accepts such a key.
pub(crate) fn keep_lowest_bits(pair: [&mut [u8]; 2]) {
    let keys = [Key::checked_before(pair[0]), Key::checked_before(pair[1])];
    let mut nodes = keys.map(Key::root);
    let mut lowest_bits: Vec<u8> = Vec::new();
    for fixes in keys[0].fixes() {
        let children = [0, 1]
            .map(|side| nodes.map(|node| SIDES[side].of(node) ^ if_flagged(node, fixes[side])));
        // Off the path the two trees are equal.
        let taken = usize::from(children[0][0] == children[0][1]);
        lowest_bits.push(fixes[1 - taken] as u8 & 1);
        nodes = children[taken];
    }
    for key in pair {
        for (level, bit) in lowest_bits.iter().enumerate() {
            key[NODE_BYTES + level * LEVEL_BYTES] |= bit;
        }
    }
}
