//! ZIM archives, in which Kiwix publishes Wikipedia and other sites, read as openZIM's "ZIM file format"
//! describes them.

// Each module depends only on those above it.
mod error;
mod parts;

mod header;

mod directory;

mod cluster;

mod metadata;

use std::fs::{self, File};
use std::io::Read;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;

use self::cluster::Cluster;
use self::directory::{Directory, Entry, Target};
pub use self::error::ZimError;
use self::header::{Header, MAGIC};
use self::metadata::Metadata;
use self::parts::{Files, Parts};
use crate::collection::{About, Collection, Contents, Item, ItemKind, Put};
use crate::error::PackError;
use crate::parallel::OnProgress;

const REDIRECTS_IN_A_BATCH: usize = 4096;

/// Whether `path` is meant as an archive, by its name or its first bytes. A folder never is.
pub fn is_archive(path: &Path) -> bool {
    if parts::has_whole_name(path) || parts::has_part_name(path) {
        return !path.is_dir();
    }
    let mut start = [0; MAGIC.len()];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == MAGIC
}

/// An open archive. It is mapped, and takes four bytes of memory for each entry.
pub struct Archive {
    /// For errors.
    path: PathBuf,
    directory: Directory,
    about: About,
    /// That of every file.
    date: u64,
    /// For each cluster, the entries to publish from it. Each list is a batch.
    files: Vec<Vec<u32>>,
    /// The entries that are redirects. Their batches follow those of the files.
    redirects: Vec<u32>,
}

impl Archive {
    /// Opens an archive and checks its checksum. For a split one, `path` is any part, or `x.zim` for
    /// `x.zimaa`, `x.zimab` and so on.
    pub fn open(path: &Path, on_progress: OnProgress) -> Result<Self, PackError> {
        let fail = |error| PackError::Zim(path.to_owned(), error);
        let files = Files::find(path).map_err(fail)?;
        let parts = files.map()?;
        let header = Header::parse(&parts).map_err(|error| fail(files.explain(error)))?;
        header.check(&parts, on_progress).map_err(fail)?;
        let first = &files.paths[0];
        let status = fs::metadata(first).map_err(|error| PackError::Read(first.clone(), error))?;
        let modified = u64::try_from(status.mtime()).unwrap_or(0);
        Self::new(path, parts, header, modified).map_err(fail)
    }

    /// Opens an archive in memory, and does not check its checksum.
    pub fn parse(bytes: Bytes) -> Result<Self, ZimError> {
        let parts = Parts::new(vec![bytes]);
        let header = Header::parse(&parts)?;
        Self::new(Path::new(""), parts, header, 0)
    }

    fn new(path: &Path, parts: Parts, header: Header, modified: u64) -> Result<Self, ZimError> {
        let directory = Directory::new(parts, header)?;
        let Metadata { about, date, added_icon } = Metadata::read(&directory)?;
        let mut archive = Self {
            path: path.to_owned(),
            about,
            date: date.unwrap_or(modified),
            files: vec![Vec::new(); directory.header.clusters.count as usize],
            redirects: Vec::new(),
            directory,
        };
        archive.sort_into_batches(added_icon)?;
        Ok(archive)
    }

    fn sort_into_batches(&mut self, added_icon: Option<u32>) -> Result<(), ZimError> {
        let mut previous: Option<Entry> = None;
        for number in 0..self.directory.header.entries.count {
            let entry = self.directory.entry(number)?;
            if previous.is_some_and(|previous| previous.key() >= entry.key()) {
                return Err(ZimError::Damaged("its paths are out of order, or one comes twice"));
            }
            if self.directory.is_content(&entry) || added_icon == Some(number) {
                match entry.target {
                    Target::Blob(blob) => match self.files.get_mut(blob.cluster as usize) {
                        Some(files) => files.push(number),
                        None => return Err(ZimError::Damaged("an entry's cluster is missing")),
                    },
                    Target::Redirect(_) => self.redirects.push(number),
                    Target::Nothing => {}
                }
            }
            previous = Some(entry);
        }
        self.files.iter_mut().for_each(Vec::shrink_to_fit);
        self.redirects.shrink_to_fit();
        Ok(())
    }

    fn read_files(&self, cluster: u32, entries: &[u32], put: Put<'_>) -> Result<(), PackError> {
        // A cluster of search indexes is never decompressed.
        if entries.is_empty() {
            return Ok(());
        }
        let fail = |error| self.error(error);
        let cluster = Cluster::read(&self.directory, cluster).map_err(fail)?;
        for number in entries {
            let entry = self.directory.entry(*number).map_err(fail)?;
            let Target::Blob(blob) = entry.target else {
                return Err(PackError::Changed(self.path.clone()));
            };
            let name = if self.directory.is_content(&entry) {
                self.directory.name(&entry)
            } else {
                self.about.icon.as_str().into()
            };
            let range = cluster.blob(blob.number).map_err(fail)?;
            put(Item {
                name: &name,
                title: blob.is_page().then(|| entry.title()).as_deref(),
                kind: ItemKind::File {
                    media_type: Some(blob.media_type),
                    date: self.date,
                    contents: &BlobContents { archive: self, cluster: &cluster, range },
                },
            })?;
        }
        Ok(())
    }

    /// Each leads straight to a file. One that ends in a loop, or outside the content, is left out.
    fn read_redirects(&self, entries: &[u32], put: Put<'_>) -> Result<(), PackError> {
        let fail = |error| self.error(error);
        for number in entries {
            let entry = self.directory.entry(*number).map_err(fail)?;
            if let Some((file, blob)) = self.directory.follow(*number).map_err(fail)?
                && self.directory.is_content(&file)
            {
                put(Item {
                    name: &self.directory.name(&entry),
                    title: blob.is_page().then(|| entry.title()).as_deref(),
                    kind: ItemKind::Redirect(&self.directory.name(&file)),
                })?;
            }
        }
        Ok(())
    }

    fn error(&self, error: ZimError) -> PackError {
        PackError::Zim(self.path.clone(), error)
    }
}

impl Collection for Archive {
    fn about(&self) -> About {
        self.about.clone()
    }

    fn batches(&self) -> usize {
        self.files.len() + self.redirects.len().div_ceil(REDIRECTS_IN_A_BATCH)
    }

    fn read(&self, batch: usize, put: Put<'_>) -> Result<(), PackError> {
        if let Some(entries) = self.files.get(batch) {
            return self.read_files(batch as u32, entries, put);
        }
        let entries = self.redirects.chunks(REDIRECTS_IN_A_BATCH).nth(batch - self.files.len());
        self.read_redirects(entries.unwrap_or_default(), put)
    }
}

struct BlobContents<'a> {
    archive: &'a Archive,
    cluster: &'a Cluster<'a>,
    range: Range<u64>,
}

impl Contents for BlobContents<'_> {
    fn length(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), PackError> {
        let result = self.cluster.fill(self.range.start + offset, buffer);
        result.map_err(|error| self.archive.error(error))
    }
}
