//! Where each file lies in the messages. `docs/formats.md` describes the bytes.

use std::cmp::{Ordering, Reverse};
use std::collections::BTreeSet;
use std::fmt;
use std::path::{Component, Path};

use bytes::Bytes;

use crate::limits;
use crate::reader::Reader;

const VERSION: u32 = 1;
const HEADER_BYTES: usize = 20;
const ENTRY_BYTES: usize = 40;

/// A library's table of contents.
///
/// It is read in place, and each entry is checked as it is read, so opening one and finding a name
/// cost the same for a million files as for ten.
#[derive(Clone)]
pub struct Manifest {
    bytes: Bytes,
    files: u32,
    messages: u32,
    message_bytes: u64,
}

/// One file of a library.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// A relative path with `/` between its parts, none of them empty, `.` or `..`.
    pub name: String,
    /// The message that holds it, from 0.
    pub message: u32,
    /// Where it starts in that message.
    pub offset: u64,
    /// Its size in bytes.
    pub length: u64,
}

/// The BLAKE3 hash of a manifest, which covers every byte of its library.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LibraryId(#[doc(hidden)] pub [u8; 32]);

/// Bytes that are not a usable manifest.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum ManifestError {
    #[error("the manifest has format version {0}, and this mupir reads {VERSION}; upgrade mupir")]
    Version(u32),
    #[error("the manifest is malformed")]
    Malformed,
    #[error("the manifest has a name that could leave the output folder; do not use this library")]
    UnsafeName,
}

impl Manifest {
    /// How many files there are.
    pub fn files(&self) -> u32 {
        self.files
    }

    /// K: how many messages hold them.
    pub fn messages(&self) -> u32 {
        self.messages
    }

    /// Bytes in each message: the size of the largest file.
    pub fn message_bytes(&self) -> u64 {
        self.message_bytes
    }

    /// Hashes the whole manifest.
    pub fn id(&self) -> LibraryId {
        LibraryId(blake3::hash(&self.bytes).into())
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
            let entry =
                Entry { name: str::from_utf8(name).ok()?.to_owned(), message, offset, length };
            let inside =
                message < self.messages && offset.checked_add(length)? <= self.message_bytes;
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
        HEADER_BYTES + self.messages as usize * 32 + index as usize * ENTRY_BYTES
    }
}

#[doc(hidden)]
impl Manifest {
    /// Checks the header, and that the tables fit.
    pub fn open(bytes: Bytes) -> Result<Self, ManifestError> {
        let mut reader = Reader(&bytes);
        let version = reader.u32().ok_or(ManifestError::Malformed)?;
        if version != VERSION {
            return Err(ManifestError::Version(version));
        }
        let mut header = || Some((reader.u32()?, reader.u32()?, reader.u64()?));
        let (files, messages, message_bytes) = header().ok_or(ManifestError::Malformed)?;
        let manifest = Self { bytes, files, messages, message_bytes };
        let valid = (1..=files).contains(&messages)
            && u64::from(files) <= limits::FILES
            && message_bytes <= limits::MESSAGE_BYTES
            && manifest.entry_start(files) <= manifest.bytes.len();
        valid.then_some(manifest).ok_or(ManifestError::Malformed)
    }

    /// The stored form.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The BLAKE3 hash of a whole message, zeros included.
    pub fn message_hash(&self, message: u32) -> &[u8] {
        &self.bytes[HEADER_BYTES + message as usize * 32..][..32]
    }
}

impl Entry {
    /// A message's hash says nothing of where a file lies in it, so an entry has its own check.
    fn check(&self) -> [u8; 8] {
        let mut check = [0; 8];
        blake3::Hasher::new()
            .update(&self.message.to_le_bytes())
            .update(&self.offset.to_le_bytes())
            .update(&self.length.to_le_bytes())
            .update(self.name.as_bytes())
            .finalize_xof()
            .fill(&mut check);
        check
    }
}

/// Gives each (name, size) a place: largest first, ties by name, each into the fullest message that
/// has room. A message is as long as the largest file. Entries come back by message and offset.
pub fn place(mut files: Vec<(String, u64)>) -> Vec<Entry> {
    files.sort_by(|a, b| (Reverse(a.1), &a.0).cmp(&(Reverse(b.1), &b.0)));
    let message_bytes = files.first().map_or(0, |file| file.1);
    let mut room: BTreeSet<(u64, u32)> = BTreeSet::new();
    let mut entries = Vec::with_capacity(files.len());
    for (name, length) in files {
        let fit = room.range((length, 0)..).next().copied();
        let (free, message) = fit.unwrap_or((message_bytes, room.len() as u32));
        room.remove(&(free, message));
        room.insert((free - length, message));
        entries.push(Entry { name, message, offset: message_bytes - free, length });
    }
    entries.sort_by_key(|entry| (entry.message, entry.offset));
    entries
}

/// The stored form of a manifest with these entries and message hashes.
pub fn encode_manifest(entries: &[Entry], hashes: &[[u8; 32]]) -> Vec<u8> {
    let mut entries: Vec<&Entry> = entries.iter().collect();
    entries.sort_by_key(|entry| &entry.name);
    let mut bytes = Vec::new();
    for number in [VERSION, entries.len() as u32, hashes.len() as u32] {
        bytes.extend(number.to_le_bytes());
    }
    bytes.extend(entries.iter().map(|entry| entry.length).max().unwrap_or(0).to_le_bytes());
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

impl fmt::Debug for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Manifest").field("files", &self.files).finish_non_exhaustive()
    }
}

/// An entry that a user looked up is a demand, so none of it shows.
impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entry").finish_non_exhaustive()
    }
}

/// In hexadecimal. A precision, as in `{:.12}`, shortens it.
impl fmt::Display for LibraryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&blake3::Hash::from(self.0).to_hex())
    }
}

impl fmt::Debug for LibraryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LibraryId({self})")
    }
}
