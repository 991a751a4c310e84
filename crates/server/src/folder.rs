//! The files of a folder as a scan found them, and reading them as long as they stay so.

use std::fmt;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use crate::error::PackError;
use crate::exclude::Exclude;

/// Files are read and written so many bytes at a time.
pub(crate) const BUFFER_BYTES: u64 = 1 << 20;

/// The files that will be packed.
pub struct Folder {
    pub(crate) root: PathBuf,
    /// By name.
    pub(crate) files: Vec<Scanned>,
    /// What will not be packed. The caller must show it.
    pub skipped: Vec<Skipped>,
    /// Each exclude, with how many files it left out.
    pub excluded: Vec<(Exclude, u64)>,
}

/// Something in a folder that is left out, and why.
pub struct Skipped(pub(crate) PathBuf, pub(crate) &'static str);

/// One file of a folder.
pub(crate) struct Scanned {
    pub(crate) name: String,
    pub(crate) length: u64,
    inode: u64,
    modified: (i64, i64),
}

impl Folder {
    /// Where the file called `name` is in `files`.
    pub(crate) fn index_of(&self, name: &str) -> usize {
        self.files.partition_point(|file| file.name.as_str() < name)
    }

    /// Fills `buffer` from `offset` in `file`, and checks that it is still the file that was scanned.
    pub(crate) fn read(
        &self,
        file: &Scanned,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<(), PackError> {
        let path = self.root.join(&file.name);
        let is_unchanged = || path.metadata().is_ok_and(|metadata| file.is(&metadata));
        let mut read = || {
            let open = File::open(&path)?;
            open.read_exact_at(buffer, offset)?;
            // Some file systems give a size that is not that of the contents.
            let is_last = offset + buffer.len() as u64 == file.length;
            io::Result::Ok(!is_last || open.read_at(&mut [0], file.length)? == 0)
        };
        // The first check also keeps it from opening a pipe that has taken the file's name.
        match is_unchanged().then(&mut read) {
            Some(Ok(true)) if is_unchanged() => Ok(()),
            Some(Err(error)) if error.kind() != io::ErrorKind::UnexpectedEof => {
                Err(PackError::Read(path, error))
            }
            _ => Err(PackError::Changed(path)),
        }
    }

    /// Hands all of `file` to `put`, a part at a time, by way of `buffer`.
    pub(crate) fn read_all(
        &self,
        file: &Scanned,
        buffer: &mut Vec<u8>,
        mut put: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> Result<(), PackError> {
        for offset in (0..file.length).step_by(BUFFER_BYTES as usize) {
            buffer.resize(BUFFER_BYTES.min(file.length - offset) as usize, 0);
            self.read(file, offset, buffer)?;
            put(buffer)?;
        }
        Ok(())
    }
}

impl Scanned {
    pub(crate) fn new(name: String, metadata: &Metadata) -> Self {
        Self { name, length: metadata.len(), inode: metadata.ino(), modified: modified(metadata) }
    }

    fn is(&self, metadata: &Metadata) -> bool {
        self.length == metadata.len()
            && self.inode == metadata.ino()
            && self.modified == modified(metadata)
    }
}

fn modified(metadata: &Metadata) -> (i64, i64) {
    (metadata.mtime(), metadata.mtime_nsec())
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "left out {:?}: it is {}", self.0, self.1)
    }
}
