//! From a key to its selectors. The work depends on which leaves are asked for, and not on the key.

use std::ops::Range;

use aes::Block;

use crate::query::keys::hash::{LEAF, SIDES, block, if_flagged, number, seed};
use crate::query::keys::key::{Key, NODE_BYTES};

/// So many leaves are made at a time. Their nodes then stay in the CPU's first-level cache.
const RUN_LEAVES: usize = 1024;

/// Expands keys level by level, so that the CPU can encrypt many nodes at once.
pub struct Expander {
    parents: Nodes,
    children: Nodes,
    /// For each side, the cipher text of each parent's seed.
    cipher_texts: [Vec<Block>; 2],
}

/// Neighbouring nodes of one level.
struct Nodes {
    seeds: Vec<Block>,
    flags: Vec<u8>,
}

impl Expander {
    /// For at most so many `leaves` of each key.
    pub fn new(leaves: usize) -> Self {
        // The children of the first and the last parent may reach one past each end of a run.
        let most = leaves.min(RUN_LEAVES) + 2;
        let blocks = || vec![Block::default(); most];
        let nodes = || Nodes { seeds: blocks(), flags: vec![0; most] };
        Self { parents: nodes(), children: nodes(), cipher_texts: [blocks(), blocks()] }
    }

    /// Appends the selectors of some `leaves` of `key`, as 16 bytes for each.
    pub fn append(&mut self, key: Key<'_>, leaves: Range<usize>, selectors: &mut Vec<u8>) {
        for start in leaves.clone().step_by(RUN_LEAVES) {
            let nodes = self.descend(key, start..leaves.end.min(start + RUN_LEAVES));
            self.append_leaves(nodes, key.last_fix(), selectors);
        }
    }

    /// Leaves the nodes of `leaves` among the parents, and gives their places there.
    fn descend(&mut self, key: Key<'_>, leaves: Range<usize>) -> Range<usize> {
        self.parents.set(0, key.root());
        let mut places = 0..1;
        for (below, fixes) in (0..key.fixes().len()).rev().zip(key.fixes()) {
            self.make_children(places, fixes);
            std::mem::swap(&mut self.parents, &mut self.children);
            let first = leaves.start >> below;
            let last = (leaves.end - 1) >> below;
            places = first % 2..first % 2 + last - first + 1;
        }
        places
    }

    /// Makes both children of each parent at `places`.
    fn make_children(&mut self, places: Range<usize>, fixes: [u128; 2]) {
        let seeds = &self.parents.seeds[places.clone()];
        let flags = &self.parents.flags[places];
        let [left, right] = &mut self.cipher_texts;
        SIDES[0].encrypt(seeds, left);
        SIDES[1].encrypt(seeds, right);

        let count = seeds.len();
        let texts = [&left[..count], &right[..count]];
        let child_seeds = &mut self.children.seeds.as_chunks_mut::<2>().0[..count];
        let child_flags = &mut self.children.flags.as_chunks_mut::<2>().0[..count];
        for parent in 0..count {
            for side in 0..2 {
                let hash = number(&texts[side][parent]) ^ number(&seeds[parent]);
                let child = hash ^ if_flagged(flags[parent].into(), fixes[side]);
                child_seeds[parent][side] = block(seed(child));
                child_flags[parent][side] = child as u8;
            }
        }
    }

    fn append_leaves(&mut self, places: Range<usize>, last_fix: u128, selectors: &mut Vec<u8>) {
        let seeds = &self.parents.seeds[places.clone()];
        let flags = &self.parents.flags[places];
        let leaves = &mut self.cipher_texts[0][..seeds.len()];
        LEAF.encrypt(seeds, leaves);
        for ((leaf, seed), &flag) in leaves.iter_mut().zip(seeds).zip(flags) {
            *leaf = block(number(leaf) ^ number(seed) ^ if_flagged(flag.into(), last_fix));
        }
        let leaves: &[[u8; NODE_BYTES]] = Block::cast_slice_to_core(leaves);
        selectors.extend_from_slice(leaves.as_flattened());
    }
}

impl Nodes {
    fn set(&mut self, place: usize, node: u128) {
        self.seeds[place] = block(seed(node));
        self.flags[place] = node as u8;
    }
}
