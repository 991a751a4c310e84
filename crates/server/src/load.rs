//! Opening what an operator names: a packed library, or a folder to pack first.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use mupir_core::Manifest;
use mupir_core::internal::Shard;
use mupir_wire::internal::map;

use crate::error::PackError;
use crate::folder::Skipped;
use crate::library::{Library, LibraryError, PackFile, Preamble};
use crate::pack::{MessageSize, Packing, pack};
use crate::scan::{Omit, scan};

/// Why a path gave no library.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum LoadError {
    #[error(transparent)]
    Pack(#[from] PackError),
    #[error(
        "cannot pack the folder into a temporary file in {folder:?}: {0}; set TMPDIR to a folder \
         with free space, or give a file made by `mupir pack`",
        folder = std::env::temp_dir()
    )]
    Temporary(io::Error),
    #[error("library {0:?}: {1}")]
    Library(PathBuf, LibraryError),
}

impl Library {
    /// Maps and checks the library at `path`, or one `shard` of it. A folder is packed into a temporary file first, and
    /// `warn` is told of all that is left out. It blocks.
    pub fn load(
        path: &Path,
        shard: Option<Shard>,
        warn: &dyn Fn(&Skipped),
        progress: &(dyn Fn(u64, u64) + Sync),
    ) -> Result<Self, LoadError> {
        let (bytes, file) = if path.is_dir() {
            let file = tempfile::tempfile().map_err(LoadError::Temporary)?;
            let folder = scan(path, &Omit::default())?;
            folder.skipped.iter().for_each(warn);
            let packing = Packing::Fresh { message_size: MessageSize::Largest, compress: false };
            match pack(&folder, packing, &file, &std::env::temp_dir(), progress) {
                Err(PackError::Write(error)) => return Err(LoadError::Temporary(error)),
                packed => packed?,
            };
            (map(&file).map_err(LoadError::Temporary)?, file)
        } else {
            map_path(path)?
        };
        Self::open_shard(&bytes, shard, Some(file), progress)
            .map_err(|error| LoadError::Library(path.into(), error))
    }
}

impl PackFile {
    /// Maps the packed library at `path`, and checks all but its messages.
    pub fn load(path: &Path) -> Result<Self, LoadError> {
        Self::parse(&map_path(path)?.0).map_err(|error| LoadError::Library(path.into(), error))
    }
}

/// The manifest of the packed library at `path`. The messages are not read.
pub fn read_manifest(path: &Path) -> Result<Manifest, LoadError> {
    let read = Preamble::parse(&map_path(path)?.0);
    read.map(|preamble| preamble.manifest).map_err(|error| LoadError::Library(path.into(), error))
}

fn map_path(path: &Path) -> Result<(Bytes, File), LoadError> {
    let unreadable = |error: io::Error| PackError::Read(path.into(), error);
    // Opening a pipe would wait for a writer.
    if !path.metadata().map_err(unreadable)?.is_file() {
        return Err(LoadError::Library(path.into(), LibraryError::Foreign));
    }
    Ok(File::open(path).and_then(|file| Ok((map(&file)?, file))).map_err(unreadable)?)
}
