//! The three hashes of a tree's nodes. Each is AES under a public key, with its input added to its output.

use std::sync::LazyLock;

use aes::cipher::{BlockCipherEncrypt, KeyInit};
use aes::{Aes128Enc, Block};

/// The hashes that give a node's left and right child.
pub(super) static SIDES: LazyLock<[Hash; 2]> =
    LazyLock::new(|| [Hash::new(b"mupir keys: left"), Hash::new(b"mupir keys:right")]);
/// The hash that gives a leaf's selectors.
pub(super) static LEAF: LazyLock<Hash> = LazyLock::new(|| Hash::new(b"mupir keys: leaf"));

pub(super) struct Hash(Aes128Enc);

impl Hash {
    fn new(name: &[u8; 16]) -> Self {
        Self(Aes128Enc::new(name.into()))
    }

    /// The hash of the seed of `node`.
    pub(super) fn of(&self, node: u128) -> u128 {
        let mut cipher_text = block(seed(node));
        self.0.encrypt_block(&mut cipher_text);
        number(&cipher_text) ^ seed(node)
    }

    /// The first half of hashing many `seeds`. The caller adds each seed to its cipher text.
    pub(super) fn encrypt(&self, seeds: &[Block], cipher_texts: &mut [Block]) {
        let cipher_texts = &mut cipher_texts[..seeds.len()];
        self.0.encrypt_blocks_b2b(seeds, cipher_texts).expect("the lengths are equal");
    }
}

/// A node without its flag, which is its lowest bit.
#[inline]
pub(super) fn seed(node: u128) -> u128 {
    node & !1
}

/// `fix` if the flag of `node` is set, and else 0. It does not branch, so its time does not show the flag.
#[inline]
pub(super) fn if_flagged(node: u128, fix: u128) -> u128 {
    fix & (node & 1).wrapping_neg()
}

#[inline]
pub(super) fn block(number: u128) -> Block {
    number.to_le_bytes().into()
}

#[inline]
pub(super) fn number(block: &Block) -> u128 {
    u128::from_le_bytes(block.0)
}
