//! Making two keys, which takes a few hashes for each level.

use crate::query::keys::hash::{LEAF, SIDES, if_flagged, seed};
use crate::query::keys::key::{Key, LEAF_SELECTORS, side_fixes};

/// The keys of two databases, each end to end. It has no `Debug`, so it cannot reach a log.
#[derive(Default)]
pub struct KeyPairs {
    /// For each database.
    pub bytes: [Vec<u8>; 2],
}

impl KeyPairs {
    /// Appends two keys whose selectors differ only at `wanted`, and gives each one's selector there.
    ///
    /// The `roots` must be uniform. The flag of the second is replaced by the opposite of the first's.
    pub fn push(&mut self, positions: u32, wanted: u32, roots: [u128; 2]) -> [u32; 2] {
        let mut nodes = [roots[0], seed(roots[1]) | (!roots[0] & 1)];
        for (bytes, root) in self.bytes.iter_mut().zip(nodes) {
            bytes.extend(root.to_le_bytes());
        }

        let leaf = wanted as usize / LEAF_SELECTORS;
        for below in (0..Key::levels(positions)).rev() {
            let taken = leaf >> below & 1;
            let hashes = SIDES.each_ref().map(|side| nodes.map(|node| side.of(node)));
            let sums = hashes.map(|[first, second]| first ^ second);
            // Its lowest bit would equal the flag of the side not taken, and so show the path.
            let fix = seed(sums[1 - taken]);
            let flags = ((sums[0] & 1) as u8 | ((sums[1] & 1) as u8) << 1) ^ (1 << taken);
            self.append_to_both(&fix.to_le_bytes());
            self.append_to_both(&[flags]);
            let fix = side_fixes(fix, flags)[taken];
            nodes = [0, 1].map(|tree| hashes[taken][tree] ^ if_flagged(nodes[tree], fix));
        }

        let bit = wanted as usize % LEAF_SELECTORS;
        let hashes = nodes.map(|node| LEAF.of(node));
        let last_fix = hashes[0] ^ hashes[1] ^ (1 << bit);
        self.append_to_both(&last_fix.to_le_bytes());
        [0, 1].map(|tree| ((hashes[tree] ^ if_flagged(nodes[tree], last_fix)) >> bit & 1) as u32)
    }

    fn append_to_both(&mut self, shared: &[u8]) {
        for bytes in &mut self.bytes {
            bytes.extend_from_slice(shared);
        }
    }
}
