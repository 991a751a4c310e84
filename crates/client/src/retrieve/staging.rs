//! Where decoded messages wait until they are checked and read.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use mupir_wire::internal::lock;

use crate::cache::output::{Output, failed, nameless};
use crate::error::Error;

/// Up to this many bytes stay in memory.
const MEMORY_BYTES: u64 = 64 << 10;
/// The most bytes that are read at a time.
pub(crate) const READ_BYTES: u64 = 256 << 10;

/// Bytes in memory, or in a file. All its methods block.
pub(crate) enum Staging {
    Memory(Mutex<Vec<u8>>),
    /// With the path that an error names.
    File(File, PathBuf),
}

/// Some consecutive bytes of a [`Staging`], to read.
#[derive(Clone)]
pub(crate) struct Region {
    staging: Arc<Staging>,
    range: Range<u64>,
}

impl Staging {
    /// Room for `bytes` that goes when it is dropped, on the disk of `near` or in the temporary folder.
    pub(crate) fn temporary(bytes: u64, near: Option<&Path>) -> Result<Self, Error> {
        if bytes <= MEMORY_BYTES {
            return Ok(Self::Memory(vec![0; bytes as usize].into()));
        }
        let path = near.map_or_else(|| std::env::temp_dir().join("mupir"), Path::to_owned);
        Ok(Self::File(nameless(&path).map_err(|error| failed(&path, error))?, path))
    }

    /// The unfinished file of `output`.
    pub(crate) fn of(output: &Output) -> Result<Self, Error> {
        let file = output.file().try_clone().map_err(|error| output.failed(error))?;
        Ok(Self::File(file, output.path.clone()))
    }

    /// The path of the file that it is for, if it is on a disk.
    pub(crate) fn path(&self) -> Option<&Path> {
        let Self::File(_, path) = self else { return None };
        Some(path)
    }

    pub(crate) fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        match self {
            Self::Memory(memory) => {
                lock(memory)[offset as usize..][..bytes.len()].copy_from_slice(bytes)
            }
            Self::File(file, path) => {
                file.write_all_at(bytes, offset).map_err(|error| failed(path, error))?
            }
        }
        Ok(())
    }

    pub(crate) fn region(self: &Arc<Self>, range: Range<u64>) -> Region {
        Region { staging: self.clone(), range }
    }
}

impl Region {
    /// Where it starts in its staging.
    pub(crate) fn start(&self) -> u64 {
        self.range.start
    }

    pub(crate) fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Those of its bytes that lie in `range`, which counts from its own start.
    pub(crate) fn slice(&self, range: Range<u64>) -> Self {
        let Range { start, end } = self.range;
        self.staging.region(end.min(start + range.start)..end.min(start + range.end))
    }

    /// The same bytes, in parts that take bounded memory to read.
    pub(crate) fn parts(self) -> impl Iterator<Item = Self> + Send {
        split(self.range, READ_BYTES).map(move |part| self.staging.region(part))
    }

    /// It blocks.
    pub(crate) fn read(&self) -> Result<Bytes, Error> {
        let Range { start, end } = self.range;
        match &*self.staging {
            Staging::Memory(memory) => {
                Ok(lock(memory)[start as usize..end as usize].to_vec().into())
            }
            Staging::File(file, path) => {
                let mut bytes = vec![0; (end - start) as usize];
                file.read_exact_at(&mut bytes, start).map_err(|error| failed(path, error))?;
                Ok(bytes.into())
            }
        }
    }
}

impl From<Vec<u8>> for Region {
    fn from(bytes: Vec<u8>) -> Self {
        Self { range: 0..bytes.len() as u64, staging: Staging::Memory(bytes.into()).into() }
    }
}

/// `range` in parts of `size`, the last of which may be shorter.
pub(crate) fn split(range: Range<u64>, size: u64) -> impl Iterator<Item = Range<u64>> + Send {
    let end = range.end;
    range.step_by(size as usize).map(move |start| start..end.min(start + size))
}
