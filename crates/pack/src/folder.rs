//! The files of a folder as a scan found them, and reading them as long as they stay so.

use std::fmt;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::error::PackError;
use crate::exclude::Exclude;
use crate::source::{Source, SourceFile};

/// The files that will be packed from a folder.
pub struct Folder {
    pub(crate) root: PathBuf,
    /// By name.
    pub(crate) files: Vec<SourceFile>,
    /// One for each of those.
    pub(crate) stamps: Vec<Stamp>,
    /// What will not be packed. The caller must show it.
    pub skipped: Vec<Skipped>,
    /// Each exclude, with how many files it left out.
    pub excluded: Vec<(Exclude, u64)>,
}

/// Something in a folder that is left out.
pub struct Skipped {
    pub(crate) path: PathBuf,
    /// What it is, as in "a broken symbolic link".
    pub(crate) reason: &'static str,
}

/// What shows, beside its length, that a file has been replaced or written to.
#[derive(PartialEq)]
pub(crate) struct Stamp {
    inode: u64,
    modified: (i64, i64),
}

impl Source for Folder {
    fn path(&self) -> &Path {
        &self.root
    }

    fn files(&self) -> &[SourceFile] {
        &self.files
    }

    fn read(&self, index: usize, offset: u64, buffer: &mut [u8]) -> Result<(), PackError> {
        let file = &self.files[index];
        let path = self.root.join(&file.name);
        // This check also keeps it from opening a pipe that has taken the file's name.
        if !self.is_unchanged(index, &path) {
            return Err(PackError::Changed(path));
        }
        match read_within(&path, file.length, offset, buffer) {
            Ok(()) if self.is_unchanged(index, &path) => Ok(()),
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                Err(PackError::Read(path, error))
            }
            _ => Err(PackError::Changed(path)),
        }
    }

    fn excludes(&self) -> Vec<&Exclude> {
        self.excluded.iter().map(|(exclude, _)| exclude).collect()
    }
}

impl Folder {
    /// Whether the file at `path` is the one that the scan found at `index`.
    fn is_unchanged(&self, index: usize, path: &Path) -> bool {
        let Ok(metadata) = path.metadata() else { return false };
        metadata.len() == self.files[index].length && Stamp::of(&metadata) == self.stamps[index]
    }
}

impl Stamp {
    pub(crate) fn of(metadata: &Metadata) -> Self {
        Self { inode: metadata.ino(), modified: (metadata.mtime(), metadata.mtime_nsec()) }
    }

    /// When the file was last written, in seconds since 1970.
    pub(crate) fn date(&self) -> u64 {
        self.modified.0.try_into().unwrap_or(0)
    }
}

/// Fills `buffer` from a file of `length` bytes. An end anywhere else is `UnexpectedEof`, since some file
/// systems give a size that is not that of the contents.
fn read_within(path: &Path, length: u64, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
    let file = File::open(path)?;
    file.read_exact_at(buffer, offset)?;
    let is_last = offset + buffer.len() as u64 == length;
    if is_last && file.read_at(&mut [0], length)? > 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(())
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "left out {:?}: it is {}", self.path, self.reason)
    }
}
