//! A library's table of contents, and its stored versions. `docs/formats.md` describes the bytes.
//!
//! A `Manifest` has three parts, whatever its format. `Root` says what a library is, `Hashes` checks a message,
//! and `Catalog` answers for names. In an indexed library the last two are pages, of which `Holding` says how
//! many are at hand. A catalog asks its caller for any other, and a steady client retrieves it.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use crate::library::catalog::Catalog;
use crate::library::class_table::{self, ClassTable};
use crate::library::entry::Entry;
use crate::library::error::ManifestError;
use crate::library::hashes::Hashes;
use crate::library::id::LibraryId;
use crate::library::index::held::{Holding, Index};
use crate::library::index::outline::{self, About, Outline};
use crate::library::index::page::Page;
use crate::library::names::Names;
use crate::library::placing::Placement;
use crate::library::root::Root;
use crate::limits;
use crate::reader::Reader;

/// The table of one plain class, alone.
const ONE_TABLE: u32 = class_table::PLAIN_VERSION;
/// A list of the tables of plain classes.
const PLAIN_LIST: u32 = 2;
/// A list of tables that have this version too.
const LIST: u32 = class_table::VERSION;

/// A library's table of contents.
///
/// It is read in place, and each entry is checked as it is read, so opening one and finding a name
/// cost the same for a million files as for ten. That of an indexed library may hold only the root and the
/// directory, and what needs its names then fails with [`ManifestError::NotHeld`].
#[derive(Clone)]
pub struct Manifest {
    root: Root,
    hashes: Hashes,
    catalog: Catalog,
    index: Option<Index>,
    lists_classes: bool,
}

impl Manifest {
    /// How many files there are.
    pub fn files(&self) -> u32 {
        self.root.files()
    }

    /// K: how many messages hold them, over all size classes.
    pub fn messages(&self) -> u32 {
        self.root.messages()
    }

    /// Bytes in each message of the largest size class. A file is larger only if the library has
    /// pieces or compression.
    pub fn message_bytes(&self) -> u64 {
        self.root.message_bytes()
    }

    /// The hash of the whole manifest, which the first call may have to work out.
    pub fn id(&self) -> LibraryId {
        self.root.id()
    }

    /// What an indexed library says of itself. Any other says nothing.
    pub fn about(&self) -> Option<&About> {
        Some(&self.root.outline()?.about)
    }

    /// Whether it holds every name, as all do but that of an indexed library under steady rounds.
    pub fn has_all_names(&self) -> bool {
        self.holding() == Holding::Index
    }

    /// The files, in the byte order of their names.
    pub fn entries(&self) -> impl Iterator<Item = Result<Entry, ManifestError>> {
        self.catalog.entries()
    }

    /// The file with exactly this name.
    pub fn find(&self, name: &str) -> Result<Option<Entry>, ManifestError> {
        self.catalog.find(name)
    }
}

#[doc(hidden)]
impl Manifest {
    /// Checks the headers, and that the tables fit.
    pub fn open(bytes: Bytes) -> Result<Self, ManifestError> {
        let version = Reader(&bytes).u32().ok_or(ManifestError::Malformed)?;
        let tables = match version {
            ONE_TABLE => read_one_table(&bytes),
            PLAIN_LIST | LIST => read_list(&bytes),
            outline::VERSION => {
                let outline = Arc::new(Outline::parse(&bytes).ok_or(ManifestError::Malformed)?);
                return Ok(Self::indexed(
                    Root::indexed(bytes, outline.clone()),
                    Index::new(outline),
                ));
            }
            _ => return Err(ManifestError::Version(version)),
        };
        let tables = tables.ok_or(ManifestError::Malformed)?;
        if tables[0].format.is_plain() == (version == LIST) {
            return Err(ManifestError::Malformed);
        }
        let root = Root::new(bytes, &tables);
        Ok(Self {
            hashes: Hashes::listed(&tables),
            catalog: Catalog::new(Names::Tables(tables.into()), root.sizes()),
            root,
            index: None,
            lists_classes: version != ONE_TABLE,
        })
    }

    fn indexed(root: Root, index: Index) -> Self {
        Self {
            hashes: Hashes::paged(index.clone()),
            catalog: Catalog::new(Names::Index(index.clone()), root.sizes()),
            root,
            index: Some(index),
            lists_classes: true,
        }
    }

    /// The index of an indexed library, as far as it is held.
    pub fn index(&self) -> Option<&Index> {
        self.index.as_ref()
    }

    /// How much of it is held.
    pub fn holding(&self) -> Holding {
        self.index.as_ref().map_or(Holding::Index, Index::holding)
    }

    /// The pages that it lacks for `wanted`. Until it has the directory, those are only parts of that. An index or
    /// hashes that take only a few pages always count as wanted.
    pub fn lacks(&self, wanted: Holding) -> Vec<Page> {
        self.index.as_ref().map(|index| index.lacks(wanted)).unwrap_or_default()
    }

    /// The same manifest, with each page that it lacks for `wanted` and that `find` has.
    pub fn hold(
        &self,
        wanted: Holding,
        find: impl FnMut(Page) -> Option<Bytes>,
    ) -> Result<Self, ManifestError> {
        match &self.index {
            Some(index) => Ok(Self::indexed(self.root.clone(), index.hold(wanted, find)?)),
            None => Ok(self.clone()),
        }
    }

    /// The bytes of `page` if it holds that, whichever library the page is of.
    pub fn held(&self, page: Page) -> Option<Bytes> {
        let index = self.index.as_ref()?;
        index.held(page.message).filter(|_| index.page(page.message) == Some(page)).cloned()
    }

    /// [`Self::open`], for a caller that has found `id` to be the hash of `bytes`.
    pub fn open_with_id(bytes: Bytes, id: LibraryId) -> Result<Self, ManifestError> {
        let manifest = Self::open(bytes)?;
        manifest.root.id.get_or_init(|| id);
        Ok(manifest)
    }

    /// The stored form for these classes, with the hash of each message of each. It has version 1
    /// wherever that can hold it.
    pub fn encode(classes: &[Placement], hashes: &[Vec<[u8; 32]>]) -> Vec<u8> {
        let mut tables: Vec<Vec<u8>> = Vec::new();
        for (Placement { size, format, entries }, hashes) in classes.iter().zip(hashes) {
            tables.push(class_table::encode(entries, *format, size.message_bytes, hashes));
        }
        let is_plain = classes.iter().all(|class| class.format.is_plain());
        if is_plain
            && matches!(classes, [only] if only.size.messages as usize <= only.entries.len())
        {
            return tables.swap_remove(0);
        }
        let version = if is_plain { PLAIN_LIST } else { LIST };
        let mut bytes = [version, tables.len() as u32].map(u32::to_le_bytes).concat();
        for table in tables {
            bytes.extend((table.len() as u64).to_le_bytes());
            bytes.extend(table);
        }
        bytes
    }

    /// The stored form.
    pub fn bytes(&self) -> &Bytes {
        &self.root.stored
    }

    /// Whether the stored form is a list of classes, which the first release cannot read.
    pub fn lists_classes(&self) -> bool {
        self.lists_classes
    }

    /// What the library is.
    pub fn root(&self) -> &Root {
        &self.root
    }

    /// What checks its messages.
    pub fn hashes(&self) -> &Hashes {
        &self.hashes
    }

    /// Its names.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// For each class, the messages that no cache of `old` has, in order.
    #[doc(hidden)]
    pub fn changed_since(&self, old: &Self) -> Vec<Vec<u32>> {
        let mut changed = Vec::new();
        for (class, size) in (0..).zip(self.root.sizes()) {
            let mut old_sizes = old.root.sizes().iter();
            let old_class = old_sizes.position(|old| old.message_bytes == size.message_bytes);
            changed.push(
                self.hashes.changed(class, old_class.map(|class| (&old.hashes, class as u32))),
            );
        }
        changed
    }
}

fn read_one_table(bytes: &Bytes) -> Option<Vec<ClassTable>> {
    let table = ClassTable::open(bytes, 0)?;
    if table.size.messages > table.files {
        return None;
    }
    Some(vec![table])
}

/// There is at least one table, and they come by falling message size.
fn read_list(bytes: &Bytes) -> Option<Vec<ClassTable>> {
    let mut reader = Reader(&bytes[size_of::<u32>()..]);
    let count = reader.u32().filter(|&count| (1..=limits::CLASSES).contains(&count.into()))?;
    let mut tables: Vec<ClassTable> = Vec::new();
    for class in 0..count {
        let length = reader.u64()?;
        tables.push(ClassTable::open(&bytes.slice_ref(reader.take(length)?), class)?);
    }
    let files: u64 = tables.iter().map(|table| u64::from(table.files)).sum();
    let format = tables[0].format;
    let is_valid = tables.is_sorted_by(|a, b| a.size.message_bytes > b.size.message_bytes)
        && tables.iter().all(|table| table.format == format)
        && (count == 1 || !format.has_pieces)
        && files <= limits::FILES
        && reader.0.is_empty();
    is_valid.then_some(tables)
}

impl fmt::Debug for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Manifest").field("files", &self.files()).finish_non_exhaustive()
    }
}
