//! What the keys of an index page stand for, and the stored form of their values.

use crate::library::entry::{Details, Entry};
use crate::library::error::ManifestError;
use crate::library::index::directory::Directory;
use crate::library::index::outline::Outline;
use crate::library::index::title::Title;
use crate::library::name::is_valid_name;
use crate::limits;
use crate::reader::{Reader, put_varint};

/// A compressed file of up to this size is one frame.
pub const ONE_FRAME_BYTES: u64 = 256 << 10;
/// A larger one has a frame for each so many of its bytes.
pub const FRAME_BYTES: u64 = 64 << 10;
/// One record has the ends of so many frames.
pub const FRAMES_PER_RECORD: u64 = 64;
/// The last second of the year 9999.
pub const LAST_DATE: u64 = 253_402_300_799;

/// The first byte of a value.
const PLAIN_FILE: u8 = 0;
const COMPRESSED_FILE: u8 = 1;
const REDIRECT: u8 = 2;
const FRAMES: u8 = 3;

/// One key of an index, and what it stands for.
pub struct Record {
    /// A name, or a text with a NUL, which no name has.
    pub key: String,
    /// What it stands for.
    pub value: Value,
}

/// What a key stands for.
pub enum Value {
    /// A file.
    File(Entry),
    /// Another name.
    Redirect(String),
    /// A page that a search finds under the key.
    Title(Title),
    /// Where some frames of a file start among its stored bytes, and where the last of them ends.
    Frames(Vec<u64>),
}

/// The value of a file, as it is stored.
#[allow(missing_docs)]
pub struct FileValue {
    pub is_compressed: bool,
    pub message: u32,
    pub offset: u64,
    pub length: u64,
    pub stored_length: u64,
    /// Its place in the root's list.
    pub media_type: u32,
    pub date: u64,
    pub tag: [u8; 8],
}

impl Record {
    /// Reads a key and its value, and checks them against the rest of the library.
    pub(crate) fn parse(
        key: &[u8],
        value: &[u8],
        outline: &Outline,
        directory: &Directory,
    ) -> Result<Self, ManifestError> {
        let malformed = ManifestError::Index("an entry cannot be read, or passes a limit");
        let Some(record) = Self::read(key, value, outline) else { return Err(malformed) };
        if let Value::File(entry) = &record.value
            && entry.stored_length > 0
            && directory.page_among(entry.pieces(outline.size.message_bytes)).is_some()
        {
            return Err(ManifestError::Index("a file and a page overlap"));
        }
        Ok(record)
    }

    fn read(key: &[u8], value: &[u8], outline: &Outline) -> Option<Self> {
        let key = str::from_utf8(key).ok()?.to_owned();
        if key.starts_with('\0') {
            return Some(Self { value: Value::Title(Title::read(&key, value)?), key });
        }
        let value = match value.split_first()? {
            (&FRAMES, rest) if key.contains('\0') => Value::Frames(read_frames(rest)?),
            _ if !is_valid_name(&key) => return None,
            (&REDIRECT, target) => Value::Redirect(
                str::from_utf8(target).ok().filter(|name| is_valid_name(name))?.into(),
            ),
            _ => Value::File(FileValue::read(value)?.entry(&key, outline)?),
        };
        Some(Self { key, value })
    }
}

impl FileValue {
    /// Adds its stored form to `bytes`.
    pub fn put(&self, bytes: &mut Vec<u8>) {
        bytes.push(if self.is_compressed { COMPRESSED_FILE } else { PLAIN_FILE });
        let Self { message, offset, length, media_type, date, .. } = *self;
        for number in [message.into(), offset, length, media_type.into(), date] {
            put_varint(bytes, number);
        }
        bytes.extend(self.tag);
        if self.is_compressed {
            put_varint(bytes, self.stored_length);
        }
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let is_compressed = match reader.array()? {
            [PLAIN_FILE] => false,
            [COMPRESSED_FILE] => true,
            _ => return None,
        };
        let (message, offset, length) =
            (reader.small_varint()?, reader.varint()?, reader.varint()?);
        let (media_type, date, tag) = (reader.small_varint()?, reader.varint()?, reader.array()?);
        let stored_length = if is_compressed { reader.varint()? } else { length };
        Some(Self { is_compressed, message, offset, length, stored_length, media_type, date, tag })
    }

    /// It gives `None` unless the file lies inside the messages, and a width holds it.
    fn entry(self, name: &str, outline: &Outline) -> Option<Entry> {
        let Self { is_compressed, message, offset, length, stored_length, date, tag, .. } = self;
        let media_type = outline.media_types.get(self.media_type as usize)?.clone();
        let entry = Entry {
            name: name.to_owned(),
            class: 0,
            message,
            offset,
            length,
            stored_length,
            is_compressed,
            details: Some(Details { media_type, date, tag }.into()),
        };
        let pieces = entry.piece_count(outline.size.message_bytes);
        let (widest, _) = outline.pieces.iter().last()?;
        let is_valid = offset < outline.size.message_bytes
            && pieces <= widest.into()
            && u64::from(message) + pieces <= outline.size.messages.into()
            && length <= limits::MESSAGE_BYTES
            && (!is_compressed || length.min(stored_length) > 0)
            && date <= LAST_DATE;
        is_valid.then_some(entry)
    }
}

/// Adds the value of a redirect to `target`.
pub fn put_redirect(bytes: &mut Vec<u8>, target: &str) {
    bytes.push(REDIRECT);
    bytes.extend_from_slice(target.as_bytes());
}

/// The key of the record with this `number` among those for the frames of the file `name`. They sort right
/// after the file, and so are mostly on its page.
pub fn frames_key(name: &str, number: u64) -> String {
    format!("{name}\0{number:05x}")
}

/// Adds the value for frames with these `bounds`, which rise.
pub fn put_frames(bytes: &mut Vec<u8>, bounds: &[u64]) {
    bytes.push(FRAMES);
    let mut last = 0;
    for &bound in bounds {
        put_varint(bytes, bound - last);
        last = bound;
    }
}

fn read_frames(bytes: &[u8]) -> Option<Vec<u64>> {
    let mut reader = Reader(bytes);
    let mut bounds = Vec::new();
    let mut last: u64 = 0;
    while !reader.0.is_empty() && bounds.len() as u64 <= FRAMES_PER_RECORD {
        last = last.checked_add(reader.varint()?)?;
        bounds.push(last);
    }
    reader.0.is_empty().then_some(bounds)
}
