//! What an operator names to be packed with an index: folders and archives, as one collection.

use std::fs;
use std::path::{Path, PathBuf};

use mupir_core::limits;

use crate::collection::{About, Collection, Contents, Item, ItemKind, Put};
use crate::error::PackError;
use crate::exclude::Exclude;
use crate::folder::{Folder, Skipped};
use crate::parallel::OnProgress;
use crate::scan::{Omit, scan_up_to};
use crate::source::Source;
use crate::zim::{self, Archive};

/// A batch of a folder has so many files.
const BATCH_FILES: usize = 64;

/// One source at the top of a library, or several that go each under its own name.
pub struct Sources {
    /// Each after what its names get in front.
    parts: Vec<(String, Box<dyn Collection + Send>)>,
    /// What will not be packed. The caller must show it.
    pub skipped: Vec<Skipped>,
    /// Each exclude, with how many files of the folders it left out.
    pub excluded: Vec<(Exclude, u64)>,
}

/// One file of a folder.
struct InFolder<'a>(&'a Folder, usize);

impl Sources {
    /// Scans the folders among `paths`, and checks the archives.
    pub fn open(
        paths: &[PathBuf],
        omit: &Omit,
        on_progress: OnProgress<'_>,
    ) -> Result<Self, PackError> {
        let mut sources = Self { parts: Vec::new(), skipped: Vec::new(), excluded: Vec::new() };
        for path in paths {
            let prefix = if paths.len() > 1 { own_name(path)? + "/" } else { String::new() };
            if sources.parts.iter().any(|(other, _)| *other == prefix) {
                return Err(PackError::SameName(prefix));
            }
            if zim::is_archive(path) {
                let typed = omit.typed.iter().map(|text| Exclude::new(text, false));
                sources.count(
                    typed.chain(omit.remembered.clone()).map(|exclude| (exclude, 0)).collect(),
                );
                sources.parts.push((prefix, Box::new(Archive::open(path, on_progress)?)));
            } else {
                let mut folder = scan_up_to(path, omit, limits::ENTRIES)?;
                sources.skipped.append(&mut folder.skipped);
                sources.count(std::mem::take(&mut folder.excluded));
                sources.parts.push((prefix, Box::new(folder)));
            }
        }
        Ok(sources)
    }

    fn count(&mut self, excluded: Vec<(Exclude, u64)>) {
        for (exclude, files) in excluded {
            match self.excluded.iter_mut().find(|(other, _)| *other == exclude) {
                Some((_, sum)) => *sum += files,
                None => self.excluded.push((exclude, files)),
            }
        }
    }
}

impl Collection for Sources {
    fn about(&self) -> About {
        match &self.parts[..] {
            [(_, only)] => only.about(),
            _ => About::default(),
        }
    }

    fn batches(&self) -> usize {
        self.parts.iter().map(|(_, part)| part.batches()).sum()
    }

    fn read(&self, mut batch: usize, put: Put<'_>) -> Result<(), PackError> {
        for (prefix, part) in &self.parts {
            if batch >= part.batches() {
                batch -= part.batches();
            } else if prefix.is_empty() {
                return part.read(batch, put);
            } else {
                return read_under(prefix, &**part, batch, put);
            }
        }
        Ok(())
    }
}

impl Collection for Folder {
    fn batches(&self) -> usize {
        self.files.len().div_ceil(BATCH_FILES)
    }

    fn read(&self, batch: usize, put: Put<'_>) -> Result<(), PackError> {
        for index in (batch * BATCH_FILES..self.files.len()).take(BATCH_FILES) {
            let contents = &InFolder(self, index);
            let kind =
                ItemKind::File { media_type: None, date: self.stamps[index].date(), contents };
            put(Item { name: &self.files[index].name, title: None, kind })?;
        }
        Ok(())
    }
}

impl Contents for InFolder<'_> {
    fn length(&self) -> u64 {
        self.0.files[self.1].length
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), PackError> {
        Source::read(self.0, self.1, offset, buffer)
    }
}

/// Reads a `batch` of `part` with `prefix` before its names. The folder itself then leads to any main page.
fn read_under(
    prefix: &str,
    part: &dyn Collection,
    batch: usize,
    put: Put<'_>,
) -> Result<(), PackError> {
    let About { main_page, title, .. } = if batch == 0 { part.about() } else { About::default() };
    if !main_page.is_empty() {
        let kind = ItemKind::Redirect(&format!("{prefix}{main_page}"));
        put(Item { name: prefix, title: Some(&title), kind })?;
    }
    part.read(batch, &mut |Item { name, title, kind }| {
        let name = &format!("{prefix}{name}");
        match kind {
            ItemKind::Redirect(target) => {
                put(Item { name, title, kind: ItemKind::Redirect(&format!("{prefix}{target}")) })
            }
            kind => put(Item { name, title, kind }),
        }
    })
}

/// The last part of `path`, without the extension of an archive.
fn own_name(path: &Path) -> Result<String, PackError> {
    let named = match path.file_name() {
        Some(_) => path.to_owned(),
        None => fs::canonicalize(path).map_err(|error| PackError::Read(path.into(), error))?,
    };
    let name = if zim::is_archive(path) { named.file_stem() } else { named.file_name() };
    Ok(name.and_then(|name| name.to_str()).ok_or_else(|| PackError::Name(path.into()))?.to_owned())
}
