//! Opening what an operator names: a packed library, or a folder to pack first.

use std::fs::File;
use std::io;
use std::path::Path;

use bytes::Bytes;
use mupir_core::Manifest;
use mupir_wire::internal::map;

use crate::error::{LibraryError, LoadError, PackError};
use crate::file::PackFile;
use crate::folder::Skipped;
use crate::index::packer::{Indexing, pack_index};
use crate::pack::{MessageSize, Packing, pack};
use crate::parallel::OnProgress;
use crate::preamble::Preamble;
use crate::scan::{Omit, scan};
use crate::sources::Sources;
use crate::zim;

impl PackFile {
    /// Maps the packed library at `path`, and checks all but its messages.
    pub fn load(path: &Path) -> Result<Self, LoadError> {
        let (bytes, _) = map_path(path)?;
        Self::parse(&bytes).map_err(|error| LoadError::Library(path.into(), error))
    }
}

/// The manifest of the packed library at `path`. The messages are not read.
pub fn read_manifest(path: &Path) -> Result<Manifest, LoadError> {
    let (bytes, _) = map_path(path)?;
    let read = || match Preamble::parse(&bytes)?.manifest {
        root if root.root().is_indexed() => {
            Ok(PackFile::parse_but_entries(&bytes)?.manifest().clone())
        }
        whole => Ok(whole),
    };
    read().map_err(|error| LoadError::Library(path.into(), error))
}

/// The unchecked bytes at `path`, and the file that they are mapped from. A folder or an archive is packed into a
/// temporary file first, and `warn` is told of all that is left out. It blocks.
pub fn map_or_pack(
    path: &Path,
    warn: &dyn Fn(&Skipped),
    on_progress: OnProgress<'_>,
) -> Result<(Bytes, File), LoadError> {
    if !path.is_dir() && !zim::is_archive(path) {
        return map_path(path);
    }
    let file = tempfile::tempfile().map_err(LoadError::Temporary)?;
    let packed = if path.is_dir() {
        let folder = scan(path, &Omit::default())?;
        folder.skipped.iter().for_each(warn);
        let packing = Packing::Fresh { message_size: MessageSize::Largest, compress: false };
        pack(&folder, packing, &file, &std::env::temp_dir(), on_progress).map(drop)
    } else {
        pack_with_index(path, &file, warn, on_progress)
    };
    match packed {
        Ok(()) => Ok((map(&file).map_err(LoadError::Temporary)?, file)),
        Err(PackError::Write(error)) => Err(LoadError::Temporary(error)),
        Err(error) => Err(error.into()),
    }
}

/// Packs the folder or archive at `path` into `output` as an indexed library, with the usual settings. It blocks.
pub fn pack_with_index(
    path: &Path,
    output: &File,
    warn: &dyn Fn(&Skipped),
    on_progress: OnProgress<'_>,
) -> Result<(), PackError> {
    let sources = Sources::open(&[path.to_owned()], &Omit::default(), on_progress)?;
    sources.skipped.iter().for_each(warn);
    pack_index(&sources, Indexing::default(), output, &std::env::temp_dir(), on_progress).map(drop)
}

fn map_path(path: &Path) -> Result<(Bytes, File), LoadError> {
    let unreadable = |error: io::Error| PackError::Read(path.into(), error);
    // Opening a pipe would wait for a writer.
    if !path.metadata().map_err(unreadable)?.is_file() {
        return Err(LoadError::Library(path.into(), LibraryError::Foreign));
    }
    let file = File::open(path).map_err(unreadable)?;
    Ok((map(&file).map_err(unreadable)?, file))
}
