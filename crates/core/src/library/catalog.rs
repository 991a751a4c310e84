//! The names of a library, and the rules by which a typed name finds one.
//!
//! A name is taken as it is typed. Failing that, it is tidied: backslashes count as `/`, and `./` and
//! spare slashes are dropped. Either way, accents match however they are encoded.

use std::sync::{Arc, OnceLock};

use crate::library::children::{Child, children_in};
use crate::library::class_table::ClassTable;
use crate::library::entry::Entry;
use crate::library::error::ManifestError;
use crate::library::pattern::Pattern;
use crate::library::spelling::{Uncomposed, compose, readings, usual_spellings};
use crate::library::suggest::suggestions;

/// The files of a library, by their names.
///
/// Its questions are async, so that an answer need not be at hand. That of a manifest is held whole, and
/// never waits.
#[derive(Clone)]
pub struct Catalog {
    /// One for each size class.
    tables: Arc<[ClassTable]>,
    /// Made when a name is first not found under its usual spellings. Clones share it.
    uncomposed: Arc<OnceLock<Result<Uncomposed, ManifestError>>>,
}

/// What a name stands for.
pub enum Named {
    /// A file.
    File(Entry),
    /// What the names in a folder start with. It ends with `/`, or is empty for the top folder.
    Folder(String),
}

/// What a name, a folder or a pattern stands for.
pub enum Matches {
    /// The file of that name.
    File(Entry),
    /// The files below a folder, or those that a pattern matches. There is at least one.
    Expanded(Vec<Entry>),
}

impl Catalog {
    pub(crate) fn new(tables: Vec<ClassTable>) -> Self {
        Self { tables: tables.into(), uncomposed: Arc::default() }
    }

    /// The file or the folder `typed`. Of the two, the one that needs no tidying wins, and then the file.
    pub async fn lookup(&self, typed: &str) -> Result<Option<Named>, ManifestError> {
        for reading in readings(typed).chunks(1) {
            if let Some(entry) = self.first_file(reading)? {
                return Ok(Some(Named::File(entry)));
            }
            if let Some(folder) = self.folder(reading[0].trim_end_matches('/'))? {
                return Ok(Some(Named::Folder(folder)));
            }
        }
        Ok(None)
    }

    /// The file `typed`, for a caller that has no use for a folder.
    pub async fn file(&self, typed: &str) -> Result<Option<Entry>, ManifestError> {
        self.first_file(&readings(typed))
    }

    /// The file `typed`, or else all below that folder, whatever characters it has, or else all that the
    /// pattern matches. For a folder or a pattern, this reads every entry.
    pub async fn matching(&self, typed: &str) -> Result<Option<Matches>, ManifestError> {
        if let Some(entry) = self.file(typed).await? {
            return Ok(Some(Matches::File(entry)));
        }
        // An empty name is more likely an unset variable than a request for the whole library.
        if typed.is_empty() {
            return Ok(None);
        }
        let composed = compose(typed);
        let pattern = Pattern::new(&composed);
        let literal = composed.trim_end_matches('/');
        if !pattern.is_wild()
            && self.folder(literal)?.is_none()
            && self.folder(pattern.text())?.is_none()
        {
            return Ok(None);
        }
        let folders = [literal, pattern.text()].map(|name| format!("{name}/"));
        let mut in_folder: Vec<Entry> = Vec::new();
        let mut matched: Vec<Entry> = Vec::new();
        for entry in self.entries() {
            let entry = entry?;
            let name = compose(&entry.name);
            if folders.iter().any(|folder| name.starts_with(folder)) {
                in_folder.push(entry);
            } else if pattern.matches(&name) {
                matched.push(entry);
            }
        }
        let entries = if in_folder.is_empty() { matched } else { in_folder };
        Ok(if entries.is_empty() { None } else { Some(Matches::Expanded(entries)) })
    }

    /// At `most` so many of the children of a `folder` that [`Self::lookup`] gave, in the byte order of
    /// their names. They come `after` the child of that name, which is empty at the start.
    pub async fn children(
        &self,
        folder: &str,
        after: &str,
        most: usize,
    ) -> Result<Vec<Child>, ManifestError> {
        let mut children = Vec::new();
        for table in self.tables.iter() {
            children.extend(children_in(table, folder, after, most)?);
        }
        children.sort_by(|a, b| a.name.cmp(&b.name));
        children.dedup_by(|a, b| a.name == b.name);
        children.truncate(most);
        Ok(children)
    }

    /// A few names that someone who `typed` this may have meant, the best first. It reads every name.
    pub fn suggestions(&self, typed: &str) -> Result<Vec<String>, ManifestError> {
        suggestions(&self.tables, typed)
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

    /// The file that has the first of `names`, with any accents. Mixed ones are tried last, since the
    /// first search for those reads every name.
    fn first_file(&self, names: &[String]) -> Result<Option<Entry>, ManifestError> {
        for spelling in names.iter().flat_map(|name| usual_spellings(name)) {
            if let Some(entry) = self.find(&spelling)? {
                return Ok(Some(entry));
            }
        }
        for name in names {
            if let Some(spelling) = self.uncomposed()?.get(name)
                && let Some(entry) = self.find(spelling)?
            {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    /// What the names in the folder `name` start with, if there is such a folder with any accents.
    fn folder(&self, name: &str) -> Result<Option<String>, ManifestError> {
        if name.is_empty() {
            return Ok(Some(String::new()));
        }
        let start = format!("{name}/");
        for spelling in usual_spellings(&start) {
            for table in self.tables.iter() {
                if table
                    .first_from(&spelling)?
                    .is_some_and(|entry| entry.name.starts_with(&spelling))
                {
                    return Ok(Some(spelling));
                }
            }
        }
        Ok(self.uncomposed()?.get(&start).map(str::to_owned))
    }

    fn uncomposed(&self) -> Result<&Uncomposed, ManifestError> {
        self.uncomposed.get_or_init(|| Uncomposed::new(&self.tables)).as_ref().map_err(Clone::clone)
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
