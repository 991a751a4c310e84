//! A library's table of contents. `docs/formats.md` describes the bytes.

use std::fmt;

use bytes::Bytes;

use crate::library::class::{self, Class, ClassSize};
use crate::library::entry::Entry;
use crate::library::error::ManifestError;
use crate::library::id::LibraryId;
use crate::library::placing::Placement;
use crate::limits;
use crate::reader::Reader;

/// The version that lists classes. Version 1 is one class alone.
const WITH_CLASSES: u32 = 2;

/// A library's table of contents.
///
/// It is read in place, and each entry is checked as it is read, so opening one and finding a name
/// cost the same for a million files as for ten.
#[derive(Clone)]
pub struct Manifest {
    bytes: Bytes,
    version: u32,
    /// By falling message size.
    classes: Vec<Class>,
}

impl Manifest {
    /// How many files there are.
    pub fn files(&self) -> u32 {
        self.classes.iter().map(Class::files).sum()
    }

    /// K: how many messages hold them, over all size classes.
    pub fn messages(&self) -> u32 {
        self.classes.iter().map(|class| class.size().messages).sum()
    }

    /// Bytes in each message of the largest size class. No file is larger.
    pub fn message_bytes(&self) -> u64 {
        self.classes[0].size().message_bytes
    }

    /// Hashes the whole manifest.
    pub fn id(&self) -> LibraryId {
        LibraryId(blake3::hash(&self.bytes).into())
    }

    /// The files, in the byte order of their names.
    pub fn entries(&self) -> impl Iterator<Item = Result<Entry, ManifestError>> {
        let mut classes: Vec<_> =
            self.classes.iter().map(|class| class.entries().peekable()).collect();
        std::iter::from_fn(move || {
            // An entry that cannot be read has no name, and so comes first.
            let names = classes.iter_mut().enumerate().filter_map(|(index, entries)| {
                Some((entries.peek()?.as_ref().ok().map(|entry| &entry.name), index))
            });
            let (_, first) = names.min()?;
            classes[first].next()
        })
    }

    /// The file with exactly this name.
    pub fn find(&self, name: &str) -> Result<Option<Entry>, ManifestError> {
        self.classes.iter().find_map(|class| class.find(name).transpose()).transpose()
    }
}

#[doc(hidden)]
impl Manifest {
    /// Checks the headers, and that the tables fit.
    pub fn open(bytes: Bytes) -> Result<Self, ManifestError> {
        let version = Reader(&bytes).u32().ok_or(ManifestError::Malformed)?;
        let classes = match version {
            class::VERSION => Class::open(bytes.clone(), 0)
                .filter(|class| class.size().messages <= class.files())
                .map(|class| vec![class]),
            WITH_CLASSES => read_classes(&bytes),
            _ => return Err(ManifestError::Version(version)),
        };
        Ok(Self { classes: classes.ok_or(ManifestError::Malformed)?, bytes, version })
    }

    /// The stored form for these classes, with the hash of each message of each. It has version 1
    /// wherever that can hold it.
    pub fn encode(classes: &[Placement], hashes: &[Vec<[u8; 32]>]) -> Vec<u8> {
        let encode = |(class, hashes): (&Placement, &Vec<[u8; 32]>)| {
            class::encode(&class.entries, class.size.message_bytes, hashes)
        };
        let mut tables: Vec<Vec<u8>> = classes.iter().zip(hashes).map(encode).collect();
        if matches!(classes, [only] if only.size.messages as usize <= only.entries.len()) {
            return tables.swap_remove(0);
        }
        let mut bytes = [WITH_CLASSES, tables.len() as u32].map(u32::to_le_bytes).concat();
        for table in tables {
            bytes.extend((table.len() as u64).to_le_bytes());
            bytes.extend(table);
        }
        bytes
    }

    /// The stored form.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The version of the stored form.
    pub fn version(&self) -> u32 {
        self.version
    }

    /// At least one, by falling message size.
    pub fn classes(&self) -> &[Class] {
        &self.classes
    }

    /// The size of each class.
    pub fn sizes(&self) -> Vec<ClassSize> {
        self.classes.iter().map(Class::size).collect()
    }
}

fn read_classes(bytes: &Bytes) -> Option<Vec<Class>> {
    let mut reader = Reader(&bytes[size_of::<u32>()..]);
    let count = reader.u32().filter(|&count| (1..=limits::CLASSES).contains(&count.into()))?;
    let read = |index: u32| {
        let length = reader.u64()?;
        Class::open(bytes.slice_ref(reader.take(length)?), index)
    };
    let classes: Vec<Class> = (0..count).map(read).collect::<Option<_>>()?;
    let files: u64 = classes.iter().map(|class| u64::from(class.files())).sum();
    let falling = classes.is_sorted_by(|a, b| a.size().message_bytes > b.size().message_bytes);
    (falling && files <= limits::FILES && reader.0.is_empty()).then_some(classes)
}

impl fmt::Debug for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Manifest").field("files", &self.files()).finish_non_exhaustive()
    }
}
