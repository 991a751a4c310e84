//! The table of one size class, which is also the whole of a version 1 manifest.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::path::{Component, Path};

use bytes::Bytes;

use crate::library::entry::Entry;
use crate::library::error::ManifestError;
use crate::library::format::Format;
use crate::library::widths::Widths;
use crate::limits;
use crate::reader::Reader;

pub(crate) const PLAIN_VERSION: u32 = 1;
const PLAIN_HEADER_BYTES: usize = 20;
const PLAIN_ENTRY_BYTES: usize = 40;
/// It adds the format and the widths to the header, and the stored length to each entry.
pub(crate) const VERSION: u32 = 3;
const HEADER_BYTES: usize = 28;
const ENTRY_BYTES: usize = 48;
const HASH_BYTES: usize = 32;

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
    pub(crate) format: Format,
    /// In ascending order.
    pub(crate) widths: Vec<u32>,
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

    /// Where the stored bytes of `entry` start, with the messages taken end to end.
    pub fn start_of(self, entry: &Entry) -> u64 {
        u64::from(entry.message) * self.message_bytes + entry.offset
    }
}

impl Class {
    /// Checks the header, and that the tables fit.
    pub(crate) fn open(bytes: Bytes, index: u32) -> Option<Self> {
        let mut reader = Reader(&bytes);
        let version = reader.u32()?;
        let files = reader.u32()?;
        let size = ClassSize { messages: reader.u32()?, message_bytes: reader.u64()? };
        let format = match version {
            PLAIN_VERSION => Format::default(),
            VERSION => Format::from_bits(reader.u32()?).filter(|format| !format.is_plain())?,
            _ => return None,
        };
        let widths = if format.is_plain() { Widths::ONE } else { Widths(reader.u32()?) };
        let class = Self { bytes, index, files, size, format, widths: widths.list(size.messages) };
        let has_valid_widths = if format.has_pieces {
            !class.widths.is_empty() && size.message_bytes > 0
        } else {
            class.widths == [1]
        };
        let counts = 1..=limits::FILES;
        let valid = has_valid_widths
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
        &self.bytes[self.hash_start(message)..][..HASH_BYTES]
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
        let mut low = 0;
        let mut high = self.files;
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
        let entry = self.read_entry(index).filter(|entry| self.holds(entry));
        let entry = entry.ok_or(ManifestError::Malformed)?;
        let plain = |part: &str| {
            let mut components = Path::new(part).components();
            matches!(components.next(), Some(Component::Normal(only)) if only == part)
        };
        let safe = !entry.name.contains('\0') && entry.name.split('/').all(plain);
        safe.then_some(entry).ok_or(ManifestError::UnsafeName)
    }

    fn read_entry(&self, index: u32) -> Option<Entry> {
        let mut reader = Reader(&self.bytes[self.entry_start(index)..]);
        let message = reader.u32()?;
        let offset = reader.u64()?;
        let length = reader.u64()?;
        let stored_length = if self.format.is_plain() { length } else { reader.u64()? };
        let mut names = Reader(&self.bytes[self.entry_start(self.files)..]);
        names.take(reader.u64()?)?;
        let name = names.take(u64::from(reader.u32()?).min(limits::NAME_BYTES))?;
        let entry = Entry {
            name: str::from_utf8(name).ok()?.to_owned(),
            class: self.index,
            message,
            offset,
            length,
            stored_length,
            is_compressed: stored_length != length,
        };
        (reader.array()? == entry.check(self.format)).then_some(entry)
    }

    /// Whether `entry` lies inside the messages, and uses only what the format allows.
    fn holds(&self, entry: &Entry) -> bool {
        let ClassSize { messages, message_bytes } = self.size;
        let starts_inside = if self.format.has_pieces {
            entry.offset < message_bytes
        } else {
            entry.offset.saturating_add(entry.stored_length) <= message_bytes
        };
        let pieces = entry.piece_count(message_bytes);
        let may_be_compressed =
            self.format.has_compression && (1..entry.length).contains(&entry.stored_length);
        starts_inside
            && self.widths.last().is_some_and(|&widest| pieces <= widest.into())
            && u64::from(entry.message) + pieces <= messages.into()
            && entry.length <= limits::MESSAGE_BYTES
            && (may_be_compressed || !entry.is_compressed)
    }

    fn hash_start(&self, message: u32) -> usize {
        let header_bytes = if self.format.is_plain() { PLAIN_HEADER_BYTES } else { HEADER_BYTES };
        header_bytes + message as usize * HASH_BYTES
    }

    fn entry_start(&self, index: u32) -> usize {
        let entry_bytes = if self.format.is_plain() { PLAIN_ENTRY_BYTES } else { ENTRY_BYTES };
        self.hash_start(self.size.messages) + index as usize * entry_bytes
    }
}

/// The stored form of a class with these entries and message hashes.
pub(crate) fn encode(
    entries: &[Entry],
    format: Format,
    message_bytes: u64,
    hashes: &[[u8; HASH_BYTES]],
) -> Vec<u8> {
    let mut entries: Vec<&Entry> = entries.iter().collect();
    entries.sort_by_key(|entry| &entry.name);
    let mut bytes = Vec::new();
    let version = if format.is_plain() { PLAIN_VERSION } else { VERSION };
    for number in [version, entries.len() as u32, hashes.len() as u32] {
        bytes.extend(number.to_le_bytes());
    }
    bytes.extend(message_bytes.to_le_bytes());
    if !format.is_plain() {
        let pieces = entries.iter().map(|entry| entry.piece_count(message_bytes) as u32);
        bytes.extend(format.to_bits().to_le_bytes());
        bytes.extend(Widths::choose(pieces).0.to_le_bytes());
    }
    bytes.extend(hashes.as_flattened());
    let mut name_offset: u64 = 0;
    for entry in &entries {
        bytes.extend(entry.message.to_le_bytes());
        bytes.extend(entry.numbers(format).chain([name_offset]).flat_map(u64::to_le_bytes));
        bytes.extend((entry.name.len() as u32).to_le_bytes());
        bytes.extend(entry.check(format));
        name_offset += entry.name.len() as u64;
    }
    entries.iter().for_each(|entry| bytes.extend(entry.name.as_bytes()));
    bytes
}
