//! Noticing that a TLS file has changed.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// Some files, as they were just before they were read.
#[derive(Default)]
pub(crate) struct Stamps(Vec<(PathBuf, Option<Stamp>)>);

/// It follows links, since Kubernetes renews a secret by turning one.
#[derive(PartialEq)]
struct Stamp {
    inode: u64,
    bytes: u64,
    modified: SystemTime,
}

impl Stamps {
    pub(crate) fn of<'a>(paths: impl IntoIterator<Item = &'a PathBuf>) -> Self {
        Self(paths.into_iter().map(|path| (path.clone(), Stamp::of(path))).collect())
    }

    pub(crate) fn have_changed(&self) -> bool {
        self.0.iter().any(|(path, stamp)| Stamp::of(path) != *stamp)
    }
}

impl Stamp {
    /// A pipe has none, since it cannot be read again.
    fn of(path: &Path) -> Option<Self> {
        let file = path.metadata().ok().filter(|file| file.is_file())?;
        Some(Self { inode: file.ino(), bytes: file.len(), modified: file.modified().ok()? })
    }
}
