//! An index, as far as it is held, and the reading of its records.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;

use crate::library::error::ManifestError;
use crate::library::index::directory::Directory;
use crate::library::index::outline::Outline;
use crate::library::index::page::{Page, PageReader};
use crate::library::index::record::Record;
use crate::limits;

/// Pages that take no more than this together are always held, since a lookup would cost more.
const SMALL_BYTES: u64 = 1 << 20;

/// How much of a table of contents is held. Each has all that the ones before it have, and a manifest that
/// is not indexed has everything.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holding {
    /// The root alone, which is all that a front needs.
    Root,
    /// The directory and the dictionary, which steady rounds need.
    Directory,
    /// The hash pages, which tell a cache what has changed, and a database that its messages are whole.
    Hashes,
    /// The index pages, which rounds on demand need.
    Index,
}

/// The root of an indexed library, with some of its pages. It is cheap to clone.
#[derive(Clone)]
pub struct Index {
    outline: Arc<Outline>,
    directory: Option<Arc<Directory>>,
    /// By their messages. Only the directory's parts have been checked.
    pages: Arc<HashMap<u32, Bytes>>,
    holding: Holding,
}

impl Holding {
    /// What a cache with so many bytes of packets needs under steady rounds.
    pub fn for_steady_rounds(cache_bytes: u64) -> Self {
        if cache_bytes > 0 { Self::Hashes } else { Self::Directory }
    }
}

impl Index {
    pub(crate) fn new(outline: Arc<Outline>) -> Self {
        Self { outline, directory: None, pages: Arc::default(), holding: Holding::Root }
    }

    /// What its root says.
    pub fn outline(&self) -> &Outline {
        &self.outline
    }

    /// Its directory, if that is held.
    pub fn directory(&self) -> Result<&Directory, ManifestError> {
        self.directory.as_deref().ok_or(ManifestError::NotHeld)
    }

    /// The page that is `message`, if that is one, as far as the root or a held directory can tell.
    pub fn page(&self, message: u32) -> Option<Page> {
        match &self.directory {
            Some(directory) => directory.page_among(message..message + 1),
            None => self.outline.parts.iter().copied().find(|part| part.message == message),
        }
    }

    /// The bytes of the page that is `message`, if it is held.
    pub fn held(&self, message: u32) -> Option<&Bytes> {
        self.pages.get(&message)
    }

    /// All pages that are held, by their messages.
    pub fn all_held(&self) -> Vec<(Page, &Bytes)> {
        let pages = self.directory.as_ref().map_or(&self.outline.parts[..], |known| known.pages());
        pages.iter().filter_map(|&page| Some((page, self.held(page.message)?))).collect()
    }

    /// The zstd dictionary, which is empty if there is none.
    pub fn dictionary(&self) -> Result<Vec<u8>, ManifestError> {
        let mut bytes = Vec::new();
        for &page in &self.directory()?.dictionary {
            bytes.extend_from_slice(self.checked(page)?.ok_or(ManifestError::NotHeld)?);
        }
        bytes.truncate(self.outline.dictionary_bytes as usize);
        Ok(bytes)
    }

    /// Bytes in all pages that `wanted` needs. Without the directory, that is only the parts of that.
    pub fn bytes_for(&self, wanted: Holding) -> u64 {
        self.pages_for(wanted).len() as u64 * self.outline.size.message_bytes
    }

    pub(crate) fn holding(&self) -> Holding {
        self.holding
    }

    /// The pages that it lacks for `wanted`, as far as it can tell.
    pub(crate) fn lacks(&self, wanted: Holding) -> Vec<Page> {
        let mut pages = self.pages_for(self.with_small_pages(wanted));
        pages.retain(|page| !self.pages.contains_key(&page.message));
        pages
    }

    /// The same index, with each page that it lacks for `wanted` and that `find` has.
    pub(crate) fn hold(
        &self,
        wanted: Holding,
        mut find: impl FnMut(Page) -> Option<Bytes>,
    ) -> Result<Self, ManifestError> {
        let mut index = self.clone();
        if index.directory.is_none() {
            index.add_found(wanted, &mut find);
            let parts: Option<Vec<Bytes>> =
                index.outline.parts.iter().map(|part| index.held(part.message).cloned()).collect();
            let Some(parts) = parts else { return Ok(index) };
            index.directory = Some(Directory::parse(&index.outline, &parts)?.into());
        }
        index.add_found(wanted, &mut find);
        for holding in [Holding::Directory, Holding::Hashes, Holding::Index] {
            if index.pages_for(holding).iter().all(|page| index.pages.contains_key(&page.message)) {
                index.holding = holding;
            }
        }
        Ok(index)
    }

    /// The bytes of `page` if it is held, once they have matched its hash.
    pub(crate) fn checked(&self, page: Page) -> Result<Option<&Bytes>, ManifestError> {
        match self.held(page.message) {
            Some(bytes) if !page.matches(bytes) => {
                Err(ManifestError::Index("a page does not match the directory"))
            }
            held => Ok(held),
        }
    }

    /// Each record of the index page at `place`, which must be held.
    pub fn held_records(&self, place: usize) -> Result<Vec<Record>, ManifestError> {
        let (_, page) = self.directory()?.index[place];
        self.records(place, self.checked(page)?.ok_or(ManifestError::NotHeld)?, |_| true)
    }

    /// The records with a key that `is_wanted`, of the index page at `place`, which has these `bytes`. It checks
    /// the order of the whole page.
    pub(crate) fn records(
        &self,
        place: usize,
        bytes: &[u8],
        mut is_wanted: impl FnMut(&[u8]) -> bool,
    ) -> Result<Vec<Record>, ManifestError> {
        let directory = self.directory()?;
        let mut records = Vec::new();
        let mut key_bytes = 0;
        let mut reader = PageReader::new(bytes);
        let mut value = reader.advance()?;
        let starts_early = value.is_some() && *reader.key() < *directory.index[place].0;
        while let Some(bytes) = value {
            if is_wanted(reader.key()) {
                key_bytes += reader.key().len() as u64;
                if key_bytes > limits::DIRECTORY_BYTES {
                    return Err(ManifestError::Index("the keys of a page pass their limit"));
                }
                records.push(Record::parse(reader.key(), bytes, &self.outline, directory)?);
            }
            value = reader.advance()?;
        }
        let ends_late =
            directory.index.get(place + 1).is_some_and(|(next, _)| **next <= *reader.key());
        if starts_early || ends_late {
            return Err(ManifestError::Index("the pages are out of order"));
        }
        Ok(records)
    }

    fn add_found(&mut self, wanted: Holding, find: &mut impl FnMut(Page) -> Option<Bytes>) {
        let message_bytes = self.outline.size.message_bytes;
        for page in self.lacks(wanted) {
            if let Some(bytes) = find(page).filter(|bytes| bytes.len() as u64 == message_bytes) {
                Arc::make_mut(&mut self.pages).insert(page.message, bytes);
            }
        }
    }

    /// `wanted`, or more if that takes only a few pages.
    fn with_small_pages(&self, wanted: Holding) -> Holding {
        let Some(directory) = self.directory.as_ref().filter(|_| wanted > Holding::Root) else {
            return wanted;
        };
        let is_small = |pages: usize| pages as u64 * self.outline.size.message_bytes <= SMALL_BYTES;
        match (is_small(directory.hashes.len()), is_small(directory.index.len())) {
            (true, true) => Holding::Index,
            (true, false) => wanted.max(Holding::Hashes),
            (false, _) => wanted,
        }
    }

    fn pages_for(&self, wanted: Holding) -> Vec<Page> {
        if wanted == Holding::Root {
            return Vec::new();
        }
        let mut pages = self.outline.parts.clone();
        let Some(directory) = &self.directory else { return pages };
        pages.extend(&directory.dictionary);
        if wanted >= Holding::Hashes {
            pages.extend(&directory.hashes);
        }
        if wanted >= Holding::Index {
            pages.extend(directory.index.iter().map(|&(_, page)| page));
        }
        pages
    }
}
