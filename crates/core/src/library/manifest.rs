//! A library's table of contents. `docs/formats.md` describes the bytes.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;

use crate::library::class::{self, Class, ClassSize};
use crate::library::entry::Entry;
use crate::library::error::ManifestError;
use crate::library::format::Format;
use crate::library::id::LibraryId;
use crate::library::placing::Placement;
use crate::limits;
use crate::reader::Reader;

/// The version that lists classes. Version 1 is one class alone, and version 3 lists classes whose
/// tables have that version too.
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

    /// Bytes in each message of the largest size class. A file is larger only if the library has
    /// pieces or compression.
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
            class::PLAIN_VERSION => Class::open(bytes.clone(), 0)
                .filter(|class| class.size().messages <= class.files())
                .map(|class| vec![class]),
            WITH_CLASSES | class::VERSION => read_classes(&bytes),
            _ => return Err(ManifestError::Version(version)),
        };
        let is_plain = version != class::VERSION;
        let classes = classes.filter(|classes| classes[0].format.is_plain() == is_plain);
        Ok(Self { classes: classes.ok_or(ManifestError::Malformed)?, bytes, version })
    }

    /// The stored form for these classes, with the hash of each message of each. It has version 1
    /// wherever that can hold it.
    pub fn encode(classes: &[Placement], hashes: &[Vec<[u8; 32]>]) -> Vec<u8> {
        let encode = |(class, hashes): (&Placement, &Vec<[u8; 32]>)| {
            class::encode(&class.entries, class.format, class.size.message_bytes, hashes)
        };
        let mut tables: Vec<Vec<u8>> = classes.iter().zip(hashes).map(encode).collect();
        let is_plain = classes.iter().all(|class| class.format.is_plain());
        if is_plain
            && matches!(classes, [only] if only.size.messages as usize <= only.entries.len())
        {
            return tables.swap_remove(0);
        }
        let version = if is_plain { WITH_CLASSES } else { class::VERSION };
        let mut bytes = [version, tables.len() as u32].map(u32::to_le_bytes).concat();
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

    /// The settings that it was packed with.
    pub fn format(&self) -> Format {
        self.classes[0].format
    }

    /// Whether a file may span messages. Such a library has one class.
    pub fn has_pieces(&self) -> bool {
        self.format().has_pieces
    }

    /// The messages of its class that hold `entry`. There is at least one, even for an empty file.
    pub fn pieces(&self, entry: &Entry) -> Range<u32> {
        entry.pieces(self.classes[entry.class as usize].size().message_bytes)
    }

    /// How many consecutive messages a request may ask for, in ascending order. None is more than K,
    /// and a library without pieces has only the width 1.
    pub fn widths(&self) -> &[u32] {
        &self.classes[0].widths
    }

    /// The smallest width that holds so many `pieces`. Every entry has one. For a number that no width
    /// holds, this gives the largest.
    pub fn width_for(&self, pieces: u32) -> u32 {
        let widths = self.widths();
        widths[widths.partition_point(|&width| width < pieces).min(widths.len() - 1)]
    }

    /// Reads every entry, and gives them in the order of their places. It refuses files that overlap,
    /// except for equal files that share one place.
    pub fn entries_by_place(&self) -> Result<Vec<Entry>, ManifestError> {
        let mut entries: Vec<Entry> =
            self.classes.iter().flat_map(Class::entries).collect::<Result<_, _>>()?;
        entries.sort_by_key(|entry| (entry.place(), entry.stored_length));
        let stored = || entries.iter().filter(|entry| entry.stored_length > 0);
        for (first, next) in stored().zip(stored().skip(1)).filter(|(a, b)| a.class == b.class) {
            let size = self.classes[first.class as usize].size();
            let distance = size.start_of(next) - size.start_of(first);
            let is_equal = distance == 0
                && first.length == next.length
                && first.stored_length == next.stored_length;
            if distance < first.stored_length && !is_equal {
                return Err(ManifestError::Overlap(first.name.clone(), next.name.clone()));
            }
        }
        Ok(entries)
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
    let format = classes[0].format;
    let has_one_format = classes.iter().all(|class| class.format == format);
    let may_have_classes = count == 1 || !format.has_pieces;
    (falling && has_one_format && may_have_classes && files <= limits::FILES && reader.0.is_empty())
        .then_some(classes)
}

impl fmt::Debug for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Manifest").field("files", &self.files()).finish_non_exhaustive()
    }
}
