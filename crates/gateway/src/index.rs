//! The names of one library, so that neither a miss nor a listing reads the whole manifest.

use std::collections::HashMap;
use std::sync::Arc;

use mupir_client::{Cache, Error, LibraryId, ServerError};
use unicode_normalization::{UnicodeNormalization, is_nfc};

pub(crate) struct Index {
    pub(crate) library: LibraryId,
    /// Each file's name and length, in the byte order of the names.
    files: Vec<(Box<str>, u64)>,
    /// The files and folders whose accents are not all composed, by their composed names.
    decomposed: HashMap<String, String>,
}

/// A file or a folder, within its folder.
pub(crate) struct Child {
    /// That of a folder ends with `/`.
    pub(crate) name: String,
    /// A folder has none.
    pub(crate) length: Option<u64>,
}

impl Index {
    /// It blocks.
    pub(crate) fn new(cache: &Cache) -> Result<Self, Error> {
        let mut files: Vec<(Box<str>, u64)> = Vec::new();
        let mut decomposed = HashMap::new();
        for entry in cache.manifest().entries() {
            let entry = entry.map_err(ServerError::Manifest)?;
            let name = entry.name.as_str();
            let folders = name.match_indices('/').map(|(slash, _)| &name[..=slash]);
            for path in folders.chain([name]).filter(|path| !is_nfc(path)) {
                decomposed.entry(path.nfc().collect()).or_insert_with(|| path.to_owned());
            }
            files.push((name.into(), entry.length));
        }
        files.sort_unstable();
        Ok(Self { library: cache.library(), files, decomposed })
    }

    pub(crate) fn file_count(&self) -> usize {
        self.files.len()
    }

    /// The library's own spelling of the file `name`, if it has that file.
    pub(crate) fn file(&self, name: &str) -> Option<String> {
        self.spellings(name).find(|name| self.first_from(name) == Some(name))
    }

    /// What the names in the folder `name` start with, if there is such a folder.
    pub(crate) fn folder(&self, name: &str) -> Option<String> {
        if name.is_empty() {
            return Some(String::new());
        }
        let has_files =
            |prefix: &String| self.first_from(prefix).is_some_and(|name| name.starts_with(prefix));
        self.spellings(&format!("{name}/")).find(has_files)
    }

    /// What lies directly in the folder of `prefix`. A subfolder costs one search, whatever its size.
    pub(crate) fn children(self: Arc<Self>, prefix: String) -> impl Iterator<Item = Child> {
        let mut next = self.position(&prefix);
        std::iter::from_fn(move || {
            let (name, length) = self.files.get(next)?;
            let rest = name.strip_prefix(&prefix)?;
            let Some(slash) = rest.find('/') else {
                next += 1;
                return Some(Child { name: rest.to_owned(), length: Some(*length) });
            };
            let folder = &name[..=prefix.len() + slash];
            next += self.files[next..].partition_point(|(name, _)| name.starts_with(folder));
            Some(Child { name: rest[..=slash].to_owned(), length: None })
        })
    }

    /// `name` itself, and then its accents in other forms.
    fn spellings(&self, name: &str) -> impl Iterator<Item = String> + use<> {
        let composed: String = name.nfc().collect();
        let decomposed = self.decomposed.get(&composed).cloned();
        [name.to_owned(), composed].into_iter().chain(decomposed)
    }

    /// The first name that does not sort before `name`.
    fn first_from(&self, name: &str) -> Option<&str> {
        self.files.get(self.position(name)).map(|(name, _)| &**name)
    }

    fn position(&self, name: &str) -> usize {
        self.files.partition_point(|(other, _)| &**other < name)
    }
}
