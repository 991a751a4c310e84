//! Where decoded messages wait until they are checked.

use std::fs::File;
use std::io;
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
pub(crate) enum Store {
    Memory(Mutex<Vec<u8>>),
    /// With the path that an error names.
    File(File, PathBuf),
}

impl Store {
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
        Ok(Self::File(
            output.file().try_clone().map_err(|error| output.failed(error))?,
            output.path.clone(),
        ))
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

    pub(crate) fn read(&self, range: Range<u64>) -> Result<Bytes, Error> {
        match self {
            Self::Memory(memory) => {
                Ok(lock(memory)[range.start as usize..range.end as usize].to_vec().into())
            }
            Self::File(file, path) => {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                let read: io::Result<()> = file.read_exact_at(&mut bytes, range.start);
                read.map(|()| bytes.into()).map_err(|error| failed(path, error))
            }
        }
    }

    /// The bytes of `range`, a bounded part at a time.
    pub(crate) fn parts(
        self: &Arc<Self>,
        range: Range<u64>,
    ) -> impl Iterator<Item = Result<Bytes, Error>> + use<> {
        let store = self.clone();
        split(range, READ_BYTES).map(move |part| store.read(part))
    }
}

/// `range` in parts of `size`, the last of which may be shorter.
pub(crate) fn split(range: Range<u64>, size: u64) -> impl Iterator<Item = Range<u64>> + Send {
    let end = range.end;
    range.step_by(size as usize).map(move |start| start..end.min(start + size))
}
