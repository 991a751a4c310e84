//! Sealing and opening datagrams.
//!
//! ```text
//! transfer: u32 | sequence: u32 | block: u32 | shard: u16 | body | tag: 16 bytes
//! ```
//!
//! Numbers are big-endian. The first two are authenticated and form the nonce, and the rest is
//! encrypted too.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use bytes::{Buf, BufMut};

/// The length of a transfer's key.
pub const KEY_BYTES: usize = 32;
/// What an MTU of 1,500 bytes leaves after the headers of IPv6 and UDP.
pub const MAX_DATAGRAM_BYTES: usize = 1452;
/// The largest shard that fits in a datagram.
pub(super) const MAX_SHARD_BYTES: usize = MAX_DATAGRAM_BYTES - OVERHEAD_BYTES;

/// The transfer's id and the sequence number, which a listener needs before it can decrypt.
const CLEAR_BYTES: usize = 8;
/// The clear part, the block and shard numbers, and the tag.
pub(super) const OVERHEAD_BYTES: usize = CLEAR_BYTES + 6 + 16;
/// The shard number that marks a poll. No block has so many shards.
const POLL: u16 = u16::MAX;

/// A datagram in the clear.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Datagram<'a> {
    /// Counts the transfer's datagrams from 1. It is the nonce, so it must never repeat.
    pub sequence: u32,
    /// What it carries.
    pub content: Content<'a>,
}

/// What a datagram carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Content<'a> {
    /// A piece of a block.
    Shard {
        /// The block's number.
        block: u32,
        /// The shard's number. Data shards come first, then repair shards.
        index: u16,
        /// The shard.
        bytes: &'a [u8],
    },
    /// Says that the sender has nothing to send, and asks for any news.
    Poll {
        /// How many blocks have had all their data shards sent.
        blocks: u32,
        /// How many shards have been sent. Polls with the same count ask the same question.
        shards: u32,
    },
}

/// The id and key of one transfer.
pub struct Cipher {
    transfer: u32,
    key: LessSafeKey,
}

impl Cipher {
    /// Gives `None` unless the key has [`KEY_BYTES`] bytes.
    pub fn new(transfer: u32, key: &[u8]) -> Option<Self> {
        let key = UnboundKey::new(&AES_256_GCM, key).ok()?;
        Some(Self { transfer, key: LessSafeKey::new(key) })
    }

    /// Gives the bytes to send, or `None` if the cipher fails.
    pub fn seal(&self, datagram: Datagram) -> Option<Vec<u8>> {
        let mut sealed = Vec::with_capacity(MAX_DATAGRAM_BYTES);
        sealed.put_u32(self.transfer);
        sealed.put_u32(datagram.sequence);
        match datagram.content {
            Content::Shard { block, index, bytes } => {
                sealed.put_u32(block);
                sealed.put_u16(index);
                sealed.put_slice(bytes);
            }
            Content::Poll { blocks, shards } => {
                sealed.put_u32(blocks);
                sealed.put_u16(POLL);
                sealed.put_u32(shards);
            }
        }

        let (clear, secret) = sealed.split_first_chunk_mut()?;
        let tag = self.key.seal_in_place_separate_tag(nonce(clear), Aad::from(&*clear), secret);
        sealed.put_slice(tag.ok()?.as_ref());
        Some(sealed)
    }

    /// Decrypts in place. Gives `None` for a datagram that is foreign, forged or cut.
    pub fn open<'a>(&self, sealed: &'a mut [u8]) -> Option<Datagram<'a>> {
        let (clear, secret) = sealed.split_first_chunk_mut()?;
        let mut numbers = &clear[..];
        if numbers.get_u32() != self.transfer {
            return None;
        }
        let sequence = numbers.get_u32();

        let mut body = &*self.key.open_in_place(nonce(clear), Aad::from(&*clear), secret).ok()?;
        let block = body.try_get_u32().ok()?;
        let content = match body.try_get_u16().ok()? {
            POLL => Content::Poll { blocks: block, shards: body.try_get_u32().ok()? },
            index => Content::Shard { block, index, bytes: body },
        };
        Some(Datagram { sequence, content })
    }
}

fn nonce(clear: &[u8; CLEAR_BYTES]) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[..CLEAR_BYTES].copy_from_slice(clear);
    Nonce::assume_unique_for_key(nonce)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_untouched_datagram_opens() {
        let cipher = Cipher::new(7, &[1; KEY_BYTES]).unwrap();
        let content = Content::Shard { block: 3, index: 4, bytes: &[5; MAX_SHARD_BYTES] };
        let datagram = Datagram { sequence: 2, content };
        let sealed = cipher.seal(datagram).unwrap();
        assert_eq!(sealed.len(), MAX_DATAGRAM_BYTES);
        assert_eq!(cipher.open(&mut sealed.clone()), Some(datagram));

        for place in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[place] ^= 1;
            assert_eq!(cipher.open(&mut changed), None);
            assert_eq!(cipher.open(&mut sealed.clone()[..place]), None);
        }
        for other in [Cipher::new(8, &[1; KEY_BYTES]), Cipher::new(7, &[2; KEY_BYTES])] {
            assert_eq!(other.unwrap().open(&mut sealed.clone()), None);
        }
    }
}
