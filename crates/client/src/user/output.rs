//! Files that get their name only once they are whole.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::error::{Error, OutputError};
use crate::user::names;

/// Where a retrieved file goes. Missing folders are made.
#[derive(Clone)]
#[non_exhaustive]
pub enum Target {
    /// To this path.
    File(PathBuf),
    /// Into this folder, under the last part of its name.
    Folder(PathBuf),
    /// Below this folder, under its whole name.
    Tree(PathBuf),
}

/// A file being written under a hidden name. Dropping it removes it.
pub struct Output {
    file: NamedTempFile,
    pub(crate) path: PathBuf,
    overwrite: bool,
}

impl Target {
    /// The same path, as a folder for whole names.
    pub(crate) fn tree(&self) -> Self {
        let (Self::File(path) | Self::Folder(path) | Self::Tree(path)) = self;
        Self::Tree(path.clone())
    }

    /// `name` comes from a manifest entry, so it cannot lead outside a folder.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        match self {
            Self::File(path) => path.clone(),
            Self::Folder(folder) => folder.join(names::last(name)),
            Self::Tree(folder) => folder.join(name),
        }
    }
}

impl Output {
    /// Fails at once if `path` could not be given to the file later.
    pub fn create(path: &Path, overwrite: bool) -> Result<Self, Error> {
        Self::with_mode(path, overwrite, 0o666)
    }

    /// [`Self::create`], readable by its owner only.
    pub fn secret(path: &Path, overwrite: bool) -> Result<Self, Error> {
        Self::with_mode(path, overwrite, 0o600)
    }

    fn with_mode(path: &Path, overwrite: bool, mode: u32) -> Result<Self, Error> {
        check(path, overwrite)?;
        let file = tempfile::Builder::new()
            .prefix(".mupir-")
            .suffix(".partial")
            .permissions(Permissions::from_mode(mode))
            .tempfile_in(nearest_folder(path))
            .map_err(|error| failed(path, error.kind().into()))?;
        Ok(Self { file, path: path.into(), overwrite })
    }

    /// [`Self::create`], which also replaces an earlier file that starts with `magic`.
    pub fn replacing(path: &Path, overwrite: bool, magic: &[u8]) -> Result<Self, Error> {
        Self::create(path, overwrite || starts_with(path, magic))
    }

    /// The file to write.
    pub fn file(&self) -> &File {
        self.file.as_file()
    }

    /// The error for a write to it that failed.
    pub fn failed(&self, error: io::Error) -> Error {
        failed(&self.path, error)
    }

    /// Gives the file its name, in one step.
    pub fn commit(self) -> Result<(), Error> {
        let Self { file, path, overwrite } = self;
        make_folder(&path)?;
        let named = if overwrite { file.persist(&path) } else { file.persist_noclobber(&path) };
        named.map(drop).map_err(|error| failed(&path, error.error))
    }
}

/// A file with no name, on the disk that `path` will be on.
pub(crate) fn nameless(path: &Path) -> io::Result<File> {
    tempfile::tempfile_in(nearest_folder(path))
}

/// Folders are made only on success, so that a failure leaves nothing.
fn nearest_folder(path: &Path) -> &Path {
    path.ancestors().skip(1).find(|folder| folder.exists()).unwrap_or(Path::new("."))
}

/// Refuses to replace a file by surprise, and a folder, link or device ever.
pub(crate) fn check(path: &Path, overwrite: bool) -> Result<(), Error> {
    let named = path.file_name().is_some() && !path.as_os_str().as_encoded_bytes().ends_with(b"/");
    let fault = match fs::symlink_metadata(path) {
        Ok(metadata) if metadata.is_file() && overwrite => return Ok(()),
        Ok(metadata) if metadata.is_file() => OutputError::Exists,
        Err(error) if error.kind() != io::ErrorKind::NotFound => error.into(),
        Err(_) if named => return Ok(()),
        _ => OutputError::NotAFile,
    };
    Err(Error::Output(path.into(), fault))
}

/// Whether `path` is a file of ours, going by its first bytes. An empty file holds nothing to lose.
pub(crate) fn starts_with(path: &Path, magic: &[u8]) -> bool {
    use io::Read;
    let mut start = Vec::new();
    let mut read = || File::open(path)?.take(magic.len() as u64).read_to_end(&mut start);
    path.is_file() && read().is_ok() && (start.is_empty() || start == magic)
}

pub(crate) fn make_folder(path: &Path) -> Result<(), Error> {
    path.parent().map_or(Ok(()), fs::create_dir_all).map_err(|error| failed(path, error))
}

pub(crate) fn failed(path: &Path, error: io::Error) -> Error {
    let exists = error.kind() == io::ErrorKind::AlreadyExists && path.exists();
    Error::Output(path.into(), if exists { OutputError::Exists } else { error.into() })
}
