//! A page: one message of sorted keys, each with a value. A key leaves out the start that it shares with
//! the one before it.

use crate::library::error::ManifestError;
use crate::reader::{Reader, put_counted, put_varint};

/// A message whose hash the root or the directory has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Page {
    /// Its number.
    pub message: u32,
    /// The hash of all its bytes.
    pub hash: [u8; blake3::OUT_LEN],
}

/// Reads the keys and values of a page in order.
pub struct PageReader<'a> {
    rest: Reader<'a>,
    key: Vec<u8>,
}

/// Builds a page.
#[derive(Default)]
pub struct PageWriter {
    bytes: Vec<u8>,
    last_key: Vec<u8>,
}

impl Page {
    pub(crate) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { message: reader.small_varint()?, hash: reader.array()? })
    }

    /// Adds its stored form to `bytes`.
    pub fn put(&self, bytes: &mut Vec<u8>) {
        put_varint(bytes, self.message.into());
        bytes.extend(self.hash);
    }

    /// Whether `bytes` are its own.
    pub fn matches(&self, bytes: &[u8]) -> bool {
        blake3::hash(bytes) == self.hash
    }
}

impl<'a> PageReader<'a> {
    /// Starts before the first key of `page`.
    pub fn new(page: &'a [u8]) -> Self {
        Self { rest: Reader(page), key: Vec::new() }
    }

    /// Moves to the next key, which must sort after this one, and gives its value. Zeros end a page.
    pub fn advance(&mut self) -> Result<Option<&'a [u8]>, ManifestError> {
        if self.rest.0.iter().take(2).all(|&byte| byte == 0) {
            return Ok(None);
        }
        let fields = (self.rest.varint(), self.rest.counted(), self.rest.counted());
        let (Some(shared), Some(suffix), Some(value)) = fields else {
            return Err(ManifestError::Index("a length passes the end of a page"));
        };
        if self.key.get(shared as usize..).is_none_or(|replaced| replaced >= suffix) {
            return Err(ManifestError::Index("a page is out of order"));
        }
        self.key.truncate(shared as usize);
        self.key.extend_from_slice(suffix);
        Ok(Some(value))
    }

    /// The key that it is at.
    pub fn key(&self) -> &[u8] {
        &self.key
    }
}

impl PageWriter {
    /// The most bytes that a key and its value take, even at the start of a page.
    pub fn most_bytes(key: &[u8], value: &[u8]) -> usize {
        /// Each of the three lengths takes at most this much.
        const LENGTH_BYTES: usize = 3;
        3 * LENGTH_BYTES + key.len() + value.len()
    }

    /// Adds `key`, which sorts after the last, unless the page would then pass `most` bytes. It says whether
    /// it did.
    pub fn add(&mut self, key: &[u8], value: &[u8], most: usize) -> bool {
        let before = self.bytes.len();
        let shared = shared_start(&self.last_key, key);
        put_varint(&mut self.bytes, shared as u64);
        put_counted(&mut self.bytes, &key[shared..]);
        put_counted(&mut self.bytes, value);
        if self.bytes.len() > most {
            self.bytes.truncate(before);
            return false;
        }
        self.last_key.truncate(shared);
        self.last_key.extend_from_slice(&key[shared..]);
        true
    }

    /// The page so far, without the zeros that fill its message.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The key that was added last.
    pub fn last_key(&self) -> &[u8] {
        &self.last_key
    }
}

/// How many bytes both start with.
pub fn shared_start(one: &[u8], other: &[u8]) -> usize {
    one.iter().zip(other).take_while(|(a, b)| a == b).count()
}
