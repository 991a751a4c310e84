//! The stored table of one size class, which is also the whole of a version 1 manifest.

use std::cmp::Ordering;

use bytes::Bytes;

use crate::library::class::ClassSize;
use crate::library::entry::Entry;
use crate::library::error::ManifestError;
use crate::library::format::Format;
use crate::library::name::is_safe_name;
use crate::library::widths::Widths;
use crate::limits;
use crate::reader::Reader;

pub(crate) const PLAIN_VERSION: u32 = 1;
const PLAIN_ENTRY_BYTES: usize = 40;
/// It adds the format and the widths to the header, and the stored length to each entry.
pub(crate) const VERSION: u32 = 3;
const ENTRY_BYTES: usize = 48;
/// An entry ends with the offset and the length of its name, and its check.
const NAME_AND_CHECK_BYTES: usize = 20;

/// The files of one class, and the hashes of its messages.
///
/// It is read in place, and each entry is checked as it is read.
pub(crate) struct ClassTable {
    class: u32,
    pub(crate) files: u32,
    pub(crate) size: ClassSize,
    pub(crate) format: Format,
    /// In ascending order.
    pub(crate) widths: Vec<u32>,
    /// One for each message.
    pub(crate) hashes: Bytes,
    /// One for each file, in the byte order of their names.
    entries: Bytes,
    names: Bytes,
}

impl ClassTable {
    /// Checks the header, and that the hashes and the entries fit.
    pub(crate) fn open(bytes: &Bytes, class: u32) -> Option<Self> {
        let mut reader = Reader(bytes);
        let version = reader.u32()?;
        let files = reader.u32()?;
        let size = ClassSize { messages: reader.u32()?, message_bytes: reader.u64()? };
        let format = match version {
            PLAIN_VERSION => Format::default(),
            VERSION => Format::from_bits(reader.u32()?).filter(|format| !format.is_plain())?,
            _ => return None,
        };
        let widths = if format.is_plain() { Widths::ONE } else { Widths(reader.u32()?) };
        let hashes = reader.take(u64::from(size.messages) * blake3::OUT_LEN as u64)?;
        let entries = reader.take(u64::from(files) * entry_bytes(format) as u64)?;
        let table = Self {
            class,
            files,
            size,
            format,
            widths: widths.list(size.messages),
            hashes: bytes.slice_ref(hashes),
            entries: bytes.slice_ref(entries),
            names: bytes.slice_ref(reader.0),
        };
        table.has_valid_header().then_some(table)
    }

    /// The files, in the byte order of their names.
    pub(crate) fn entries(&self) -> impl Iterator<Item = Result<Entry, ManifestError>> {
        (0..self.files).map(|index| self.entry(index))
    }

    /// The index of the first file whose name does not sort before `name`, or else the number of files.
    pub(crate) fn position(&self, name: &str) -> Result<u32, ManifestError> {
        let mut low = 0;
        let mut high = self.files;
        while low < high {
            let middle = low + (high - low) / 2;
            match self.entry(middle)?.name.as_str().cmp(name) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
            }
        }
        Ok(low)
    }

    /// The name of a file, for a search through all of them. Its entry must be read before it is shown or used.
    pub(crate) fn unchecked_name(&self, index: u32) -> Result<&str, ManifestError> {
        let end = (index as usize + 1) * entry_bytes(self.format);
        self.read_name(&mut Reader(&self.entries[end - NAME_AND_CHECK_BYTES..]))
            .ok_or(ManifestError::Malformed)
    }

    pub(crate) fn entry(&self, index: u32) -> Result<Entry, ManifestError> {
        match self.read_entry(index) {
            Some(entry) if self.holds(&entry) && is_safe_name(&entry.name) => Ok(entry),
            Some(entry) if self.holds(&entry) => Err(ManifestError::UnsafeName),
            _ => Err(ManifestError::Malformed),
        }
    }

    fn read_entry(&self, index: u32) -> Option<Entry> {
        let mut reader = Reader(&self.entries[index as usize * entry_bytes(self.format)..]);
        let message = reader.u32()?;
        let offset = reader.u64()?;
        let length = reader.u64()?;
        let stored_length = if self.format.is_plain() { length } else { reader.u64()? };
        let entry = Entry {
            name: self.read_name(&mut reader)?.to_owned(),
            class: self.class,
            message,
            offset,
            length,
            stored_length,
            is_compressed: stored_length != length,
            details: None,
        };
        (reader.array()? == entry.check(self.format)).then_some(entry)
    }

    /// The name whose offset and length come next in `entry`.
    fn read_name(&self, entry: &mut Reader<'_>) -> Option<&str> {
        let mut names = Reader(&self.names);
        names.take(entry.u64()?)?;
        let name = names.take(u64::from(entry.u32()?).min(limits::NAME_BYTES))?;
        str::from_utf8(name).ok()
    }

    fn has_valid_header(&self) -> bool {
        let has_valid_widths = if self.format.has_pieces {
            !self.widths.is_empty() && self.size.message_bytes > 0
        } else {
            self.widths == [1]
        };
        let counts = 1..=limits::FILES;
        has_valid_widths
            && counts.contains(&self.files.into())
            && counts.contains(&self.size.messages.into())
            && self.size.message_bytes <= limits::MESSAGE_BYTES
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
}

/// The stored form of a class with these entries and message hashes.
pub(crate) fn encode(
    entries: &[Entry],
    format: Format,
    message_bytes: u64,
    hashes: &[[u8; blake3::OUT_LEN]],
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
        for number in entry.numbers(format) {
            bytes.extend(number.to_le_bytes());
        }
        bytes.extend(name_offset.to_le_bytes());
        bytes.extend((entry.name.len() as u32).to_le_bytes());
        bytes.extend(entry.check(format));
        name_offset += entry.name.len() as u64;
    }
    for entry in &entries {
        bytes.extend(entry.name.as_bytes());
    }
    bytes
}

fn entry_bytes(format: Format) -> usize {
    if format.is_plain() { PLAIN_ENTRY_BYTES } else { ENTRY_BYTES }
}
