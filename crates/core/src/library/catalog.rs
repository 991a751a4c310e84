//! The names of a library.

use std::sync::Arc;

use crate::library::class_table::ClassTable;
use crate::library::entry::Entry;
use crate::library::error::ManifestError;

/// The files of a library, by their names.
#[derive(Clone)]
pub struct Catalog {
    /// One for each size class.
    tables: Arc<[ClassTable]>,
}

impl Catalog {
    pub(crate) fn new(tables: Vec<ClassTable>) -> Self {
        Self { tables: tables.into() }
    }

    /// The files, in the byte order of their names.
    pub fn entries(&self) -> impl Iterator<Item = Result<Entry, ManifestError>> {
        let mut classes: Vec<_> =
            self.tables.iter().map(|table| table.entries().peekable()).collect();
        std::iter::from_fn(move || {
            let mut first: Option<(&str, usize)> = None;
            for (class, entries) in classes.iter_mut().enumerate() {
                let name = match entries.peek() {
                    Some(Ok(entry)) => entry.name.as_str(),
                    // An entry that cannot be read has no name, and so comes first.
                    Some(Err(_)) => "",
                    None => continue,
                };
                if first.is_none_or(|(least, _)| name < least) {
                    first = Some((name, class));
                }
            }
            let (_, class) = first?;
            classes[class].next()
        })
    }

    /// Reads every entry, and gives them in the order of their places. It refuses files that overlap,
    /// except for equal files that share one place.
    pub fn entries_by_place(&self) -> Result<Vec<Entry>, ManifestError> {
        let mut entries: Vec<Entry> =
            self.tables.iter().flat_map(ClassTable::entries).collect::<Result<_, _>>()?;
        entries.sort_by_key(|entry| (entry.place(), entry.stored_length));
        let mut previous: Option<&Entry> = None;
        for next in entries.iter().filter(|entry| entry.stored_length > 0) {
            if let Some(first) = previous.replace(next)
                && self.overlap(first, next)
            {
                return Err(ManifestError::Overlap(first.name.clone(), next.name.clone()));
            }
        }
        Ok(entries)
    }

    /// The file with exactly this name.
    pub(crate) fn find(&self, name: &str) -> Result<Option<Entry>, ManifestError> {
        for table in self.tables.iter() {
            if let Some(entry) = table.first_from(name)?
                && entry.name == name
            {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    /// Whether two files that are not equal share bytes. The place of `next` is not the earlier one.
    fn overlap(&self, first: &Entry, next: &Entry) -> bool {
        if first.class != next.class {
            return false;
        }
        let size = self.tables[first.class as usize].size;
        let distance = size.start_of(next) - size.start_of(first);
        let is_equal = distance == 0
            && first.length == next.length
            && first.stored_length == next.stored_length;
        distance < first.stored_length && !is_equal
    }
}
