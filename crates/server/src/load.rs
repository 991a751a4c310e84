//! Opening what an operator names: a packed library, or a folder to pack first.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use mupir_wire::internal::map;

use crate::error::PackError;
use crate::folder::{Folder, Skipped};
use crate::library::{Library, LibraryError};
use crate::pack::pack;

/// Why a path gave no library.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum LoadError {
    #[error(transparent)]
    Pack(#[from] PackError),
    #[error("cannot make a temporary file: {0}; set TMPDIR")]
    Temporary(io::Error),
    #[error("library {0:?}: {1}")]
    Library(PathBuf, LibraryError),
}

impl Library {
    /// Maps and checks the library at `path`. A folder is packed into a temporary file first, and
    /// `warn` is told of all that is left out. It blocks.
    pub fn load(
        path: &Path,
        warn: &dyn Fn(&Skipped),
        progress: &dyn Fn(u64, u64),
    ) -> Result<Self, LoadError> {
        let unreadable = |error: io::Error| PackError::Read(path.into(), error);
        let metadata = path.metadata().map_err(unreadable)?;
        let file = if metadata.is_dir() {
            let file = tempfile::tempfile().map_err(LoadError::Temporary)?;
            let folder = Folder::scan(path, None)?;
            folder.skipped.iter().for_each(warn);
            pack(&folder, &file, progress)?;
            file
        } else if metadata.is_file() {
            File::open(path).map_err(unreadable)?
        } else {
            return Err(LoadError::Library(path.into(), LibraryError::Foreign));
        };
        Self::open(map(&file).map_err(unreadable)?, progress)
            .map_err(|error| LoadError::Library(path.into(), error))
    }
}
