//! Files that get their name only once they are whole.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use mupir_core::internal::is_safe_name;
use mupir_wire::internal::UNFINISHED;
use tempfile::NamedTempFile;

use crate::error::{Error, OutputError};

/// The most bytes in a file's name, on the usual file systems.
const NAME_BYTES: usize = 255;
pub(crate) const OWNER_ONLY: u32 = 0o600;
const GROUP_BITS: u32 = 0o070;
const ACCESS_BITS: u32 = 0o777;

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

    /// Where the file `name` goes, unless that name would not stay below the folder.
    pub(crate) fn path(&self, name: &str) -> Option<PathBuf> {
        let (folder, name) = match self {
            Self::File(path) => return Some(path.clone()),
            Self::Folder(folder) => (folder, name.rsplit('/').next().unwrap_or(name)),
            Self::Tree(folder) => (folder, name),
        };
        is_safe_name(name).then(|| folder.join(name))
    }
}

impl Output {
    /// Fails at once if `path` could not be given to the file later. A file that replaces another
    /// takes its mode.
    pub fn create(path: &Path, overwrite: bool) -> Result<Self, Error> {
        let mode = if path.exists() { OWNER_ONLY } else { 0o666 };
        let output = Self::with_mode(path, overwrite, mode)?;
        inherit(output.file(), path, 0);
        Ok(output)
    }

    /// [`Self::create`], readable by its owner only.
    pub fn secret(path: &Path, overwrite: bool) -> Result<Self, Error> {
        Self::with_mode(path, overwrite, OWNER_ONLY)
    }

    fn with_mode(path: &Path, overwrite: bool, mode: u32) -> Result<Self, Error> {
        check(path, overwrite)?;
        Ok(Self { file: hidden(path, mode)?, path: path.into(), overwrite })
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

    /// Gives the file its name, in one step that outlasts a power cut.
    pub fn commit(self) -> Result<(), Error> {
        self.file().sync_all().map_err(|error| self.failed(error))?;
        let path = self.path.clone();
        self.commit_unsynced()?;
        sync_folder(&path)
    }

    /// [`Self::commit`], for a file that costs less to make again than to wait for.
    pub fn commit_unsynced(self) -> Result<(), Error> {
        let Self { file, path, overwrite } = self;
        make_folder(&path)?;
        let named = if overwrite { file.persist(&path) } else { file.persist_noclobber(&path) };
        named.map(drop).map_err(|error| failed(&path, error.error))
    }
}

/// A file with a hidden name, on the disk that `path` will be on.
pub(crate) fn hidden(path: &Path, mode: u32) -> Result<NamedTempFile, Error> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(UNFINISHED.0).suffix(UNFINISHED.1).permissions(Permissions::from_mode(mode));
    let nearest = std::path::absolute(nearest_folder(path)).map_err(|error| failed(path, error))?;
    let mut folder = nearest.as_path();
    loop {
        let fault = match builder.tempfile_in(folder) {
            Ok(file) => return Ok(file),
            Err(error) => error.kind(),
        };
        // The hidden name can pass the limit on a path's length where the file's own does not.
        match folder.parent().filter(|_| fault == io::ErrorKind::InvalidFilename) {
            Some(parent) => folder = parent,
            None => {
                let cause = format!("no file can be made in the folder {folder:?} ({fault})");
                return Err(failed(path, io::Error::new(fault, cause)));
            }
        }
    }
}

/// `path` with `suffix`, or if that is too long a name, a short one that stands for it.
pub fn beside(path: &Path, suffix: &str) -> PathBuf {
    let long = PathBuf::from([path.as_os_str(), suffix.as_ref()].join("".as_ref()));
    let name = path.file_name().unwrap_or_default().as_encoded_bytes();
    let is_refused =
        long.metadata().is_err_and(|error| error.kind() == io::ErrorKind::InvalidFilename);
    if name.len() + suffix.len() <= NAME_BYTES && !is_refused {
        return long;
    }
    path.with_file_name(format!("{}{:.12}{suffix}", UNFINISHED.0, blake3::hash(name).to_hex()))
}

/// Gives `file` the owners and the mode of the file at `path`, if there is one, and `more` bits. Some
/// file systems have neither, so it cannot fail.
pub(crate) fn inherit(file: &File, path: &Path, more: u32) {
    let Ok(old) = path.metadata() else { return };
    let has_group = fchown(file, None, Some(old.gid())).is_ok();
    // Another group must not get what the old one had.
    let kept = if has_group { ACCESS_BITS } else { ACCESS_BITS & !GROUP_BITS };
    let _ = file.set_permissions(Permissions::from_mode(old.mode() & kept | more));
    let _ = fchown(file, Some(old.uid()), None);
}

/// Makes the name `path` last, where its folder can be read and its file system can do that.
pub(crate) fn sync_folder(path: &Path) -> Result<(), Error> {
    use io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    match File::open(nearest_folder(path)).and_then(|folder| folder.sync_all()) {
        Err(error) if matches!(error.kind(), InvalidInput | PermissionDenied | Unsupported) => {
            Ok(())
        }
        synced => synced.map_err(|error| failed(path, error)),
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
    let nearest = path.ancestors().skip(1).find(|folder| folder.symlink_metadata().is_ok());
    if let Some(file) = nearest.filter(|nearest| !nearest.is_dir()) {
        return Err(Error::Output(path.into(), OutputError::Blocked(file.into())));
    }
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
pub fn starts_with(path: &Path, magic: &[u8]) -> bool {
    if !path.is_file() {
        return false;
    }
    let Ok(file) = File::open(path) else { return false };
    let mut start = Vec::new();
    file.take(magic.len() as u64).read_to_end(&mut start).is_ok()
        && (start.is_empty() || start == magic)
}

/// Makes the folders that lead to `path`, so that they last.
pub(crate) fn make_folder(path: &Path) -> Result<(), Error> {
    let Some(folder) = path.parent() else { return Ok(()) };
    if folder.as_os_str().is_empty() || folder.is_dir() {
        return Ok(());
    }
    make_folder(folder)?;
    match fs::create_dir(folder) {
        // Another process may have made it meanwhile.
        Err(error) if !folder.is_dir() => Err(Error::Output(folder.into(), error.into())),
        _ => sync_folder(folder),
    }
}

pub(crate) fn failed(path: &Path, error: io::Error) -> Error {
    let exists = error.kind() == io::ErrorKind::AlreadyExists && path.exists();
    Error::Output(path.into(), if exists { OutputError::Exists } else { error.into() })
}
