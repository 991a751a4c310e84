//! The table of one size class, which is also the whole of a version 1 manifest.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::path::{Component, Path};

use bytes::Bytes;

use crate::library::entry::Entry;
use crate::library::error::ManifestError;
use crate::limits;
use crate::reader::Reader;

pub(crate) const VERSION: u32 = 1;
const HEADER_BYTES: usize = 20;
const HASH_BYTES: usize = 32;
const ENTRY_BYTES: usize = 40;

/// The files of one class, and the hashes of its messages.
///
/// It is read in place, and each entry is checked as it is read, so opening one and finding a name
/// cost the same for a million files as for ten.
#[derive(Clone)]
pub struct Class {
    bytes: Bytes,
    index: u32,
    files: u32,
    size: ClassSize,
}

/// All that a plan needs to know of a class.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ClassSize {
    /// K.
    pub messages: u32,
    /// Bytes in each.
    pub message_bytes: u64,
}

impl ClassSize {
    /// Bytes in all messages.
    pub fn bytes(self) -> u64 {
        self.message_bytes.saturating_mul(self.messages.into())
    }
}

impl Class {
    /// Checks the header, and that the tables fit.
    pub(crate) fn open(bytes: Bytes, index: u32) -> Option<Self> {
        let mut reader = Reader(&bytes);
        let (version, files) = (reader.u32()?, reader.u32()?);
        let size = ClassSize { messages: reader.u32()?, message_bytes: reader.u64()? };
        let class = Self { bytes, index, files, size };
        let counts = 1..=limits::FILES;
        let valid = version == VERSION
            && counts.contains(&files.into())
            && counts.contains(&size.messages.into())
            && size.message_bytes <= limits::MESSAGE_BYTES
            && class.entry_start(files) <= class.bytes.len();
        valid.then_some(class)
    }

    /// How many files it has, which is how many each of them hides among.
    pub fn files(&self) -> u32 {
        self.files
    }

    /// Its messages.
    pub fn size(&self) -> ClassSize {
        self.size
    }

    /// The BLAKE3 hash of a whole message, zeros included.
    pub fn message_hash(&self, message: u32) -> &[u8] {
        &self.bytes[HEADER_BYTES + message as usize * HASH_BYTES..][..HASH_BYTES]
    }

    /// For each of its messages, where `old` has one with the same hash.
    pub fn places_in(&self, old: Option<&Self>) -> Vec<Option<u32>> {
        let mut places: HashMap<&[u8], u32> = HashMap::new();
        if let Some(old) = old {
            places
                .extend((0..old.size.messages).map(|message| (old.message_hash(message), message)));
        }
        (0..self.size.messages)
            .map(|message| places.get(self.message_hash(message)).copied())
            .collect()
    }

    /// The files, in the byte order of their names.
    pub fn entries(&self) -> impl Iterator<Item = Result<Entry, ManifestError>> {
        (0..self.files).map(|index| self.entry(index))
    }

    /// The file with exactly this name.
    pub fn find(&self, name: &str) -> Result<Option<Entry>, ManifestError> {
        let (mut low, mut high) = (0, self.files);
        while low < high {
            let middle = low + (high - low) / 2;
            let entry = self.entry(middle)?;
            match entry.name.as_str().cmp(name) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(Some(entry)),
                Ordering::Greater => high = middle,
            }
        }
        Ok(None)
    }

    fn entry(&self, index: u32) -> Result<Entry, ManifestError> {
        let read = || {
            let mut reader = Reader(&self.bytes[self.entry_start(index)..]);
            let (message, offset, length) = (reader.u32()?, reader.u64()?, reader.u64()?);
            let (name_offset, name_length) = (reader.u64()?, reader.u32()?);
            let mut names = Reader(&self.bytes[self.entry_start(self.files)..]);
            names.take(name_offset)?;
            let name = names.take(u64::from(name_length).min(limits::NAME_BYTES))?;
            let entry = Entry {
                name: str::from_utf8(name).ok()?.to_owned(),
                class: self.index,
                message,
                offset,
                length,
            };
            let inside = message < self.size.messages
                && offset.checked_add(length)? <= self.size.message_bytes;
            (inside && reader.array()? == entry.check()).then_some(entry)
        };
        let entry = read().ok_or(ManifestError::Malformed)?;
        let plain = |part: &str| {
            let mut components = Path::new(part).components();
            matches!(components.next(), Some(Component::Normal(only)) if only == part)
        };
        let safe = !entry.name.contains('\0') && entry.name.split('/').all(plain);
        safe.then_some(entry).ok_or(ManifestError::UnsafeName)
    }

    fn entry_start(&self, index: u32) -> usize {
        HEADER_BYTES + self.size.messages as usize * HASH_BYTES + index as usize * ENTRY_BYTES
    }
}

/// The stored form of a class with these entries and message hashes.
pub(crate) fn encode(
    entries: &[Entry],
    message_bytes: u64,
    hashes: &[[u8; HASH_BYTES]],
) -> Vec<u8> {
    let mut entries: Vec<&Entry> = entries.iter().collect();
    entries.sort_by_key(|entry| &entry.name);
    let mut bytes = Vec::new();
    for number in [VERSION, entries.len() as u32, hashes.len() as u32] {
        bytes.extend(number.to_le_bytes());
    }
    bytes.extend(message_bytes.to_le_bytes());
    bytes.extend(hashes.as_flattened());
    let mut name_offset: u64 = 0;
    for entry in &entries {
        bytes.extend(entry.message.to_le_bytes());
        bytes
            .extend([entry.offset, entry.length, name_offset].map(u64::to_le_bytes).as_flattened());
        bytes.extend((entry.name.len() as u32).to_le_bytes());
        bytes.extend(entry.check());
        name_offset += entry.name.len() as u64;
    }
    entries.iter().for_each(|entry| bytes.extend(entry.name.as_bytes()));
    bytes
}
