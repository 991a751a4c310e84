//! Finding the files of a folder, and saying what is left out.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use mupir_core::internal::{Pattern, Unplaced};
use mupir_core::limits::{self, within};
use mupir_wire::internal::{is_same_file, is_unfinished};
use walkdir::WalkDir;

use crate::error::PackError;

/// The files that will be packed.
pub struct Folder {
    pub(crate) root: PathBuf,
    /// By name.
    pub(crate) files: Vec<(String, Stamp)>,
    /// What will not be packed. The caller must show it.
    pub skipped: Vec<Skipped>,
    /// How many files each pattern left out.
    pub excluded: Vec<u64>,
}

/// Something in a folder that is left out, and why.
pub struct Skipped(PathBuf, &'static str);

/// Changes whenever a file does.
#[derive(PartialEq, Eq)]
pub(crate) struct Stamp {
    pub(crate) length: u64,
    inode: u64,
    modified: (i64, i64),
}

impl Folder {
    /// Walks `root`. A symbolic link is followed only while it stays inside, so that packing never
    /// publishes a file from elsewhere. The `packs` that are written or updated are left out if they
    /// lie inside, and so are mupir's unfinished files and all that `exclude` matches.
    pub fn scan(root: &Path, packs: &[PathBuf], exclude: &[Pattern]) -> Result<Self, PackError> {
        let unreadable = |path: &Path, error: io::Error| PackError::Read(path.into(), error);
        let real_root = fs::canonicalize(root).map_err(|error| unreadable(root, error))?;
        if !real_root.is_dir() {
            return Err(PackError::NotAFolder(root.into()));
        }
        let packs: Vec<Metadata> = packs.iter().flat_map(fs::metadata).collect();
        let mut folder = Self {
            root: root.into(),
            files: Vec::new(),
            skipped: Vec::new(),
            excluded: vec![0; exclude.len()],
        };
        let mut walk = WalkDir::new(root).min_depth(1).follow_links(true).into_iter();
        let mut seen: u64 = 0;
        while let Some(entry) = walk.next() {
            // Links can make a small folder look endless.
            seen = within("the number of files and folders", seen + 1, 4 * limits::FILES)?;
            let path = entry.as_ref().map_or_else(|error| error.path(), |entry| Some(entry.path()));
            let name =
                path.and_then(|path| path.strip_prefix(root).ok()).map(Path::to_string_lossy);
            if let Some(index) =
                name.and_then(|name| exclude.iter().position(|pattern| pattern.matches(&name)))
            {
                match entry {
                    Ok(entry) if entry.file_type().is_file() => folder.excluded[index] += 1,
                    Ok(entry) if entry.file_type().is_dir() && entry.path_is_symlink() => {
                        walk.skip_current_dir()
                    }
                    _ => {}
                }
                continue;
            }
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    let path = error.path().unwrap_or(root).to_owned();
                    let reason = match error.into_io_error() {
                        None => "a symbolic link that loops",
                        Some(_) if path.is_symlink() && !path.exists() => "a broken symbolic link",
                        Some(error) => return Err(unreadable(&path, error)),
                    };
                    folder.skipped.push(Skipped(path, reason));
                    continue;
                }
            };
            let path = entry.path();
            let metadata = fs::metadata(path).map_err(|error| unreadable(path, error))?;
            let inside = || fs::canonicalize(path).is_ok_and(|real| real.starts_with(&real_root));
            let reason = if entry.path_is_symlink() && !inside() {
                if metadata.is_dir() {
                    walk.skip_current_dir();
                }
                "a symbolic link that leaves the folder (copy its target in to publish it)"
            } else if metadata.is_dir() {
                continue;
            } else if !metadata.is_file() {
                "a device, pipe or socket"
            } else if packs.iter().any(|pack| is_same_file(pack, &metadata)) {
                "the output file, or the one that is updated"
            } else if is_unfinished(entry.file_name()) {
                "an unfinished file that mupir left (it can be deleted)"
            } else {
                folder.add(path, &metadata)?;
                continue;
            };
            folder.skipped.push(Skipped(path.into(), reason));
        }
        folder.files.sort_by(|a, b| a.0.cmp(&b.0));
        folder.skipped.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(folder)
    }

    /// Each file's name and size.
    pub fn files(&self) -> Vec<Unplaced> {
        let unplaced =
            |(name, stamp): &(String, Stamp)| Unplaced { name: name.clone(), length: stamp.length };
        self.files.iter().map(unplaced).collect()
    }

    fn add(&mut self, path: &Path, metadata: &Metadata) -> Result<(), PackError> {
        let name = path.strip_prefix(&self.root).ok().and_then(Path::to_str);
        let name = name.ok_or_else(|| PackError::Name(path.into()))?;
        within("the bytes in a name", name.len() as u64, limits::NAME_BYTES)?;
        within("the bytes in a file", metadata.len(), limits::MESSAGE_BYTES)?;
        within("the number of files", self.files.len() as u64 + 1, limits::FILES)?;
        self.files.push((name.to_owned(), Stamp::of(metadata)));
        Ok(())
    }
}

impl Stamp {
    pub(crate) fn of(metadata: &Metadata) -> Self {
        let modified = (metadata.mtime(), metadata.mtime_nsec());
        Self { length: metadata.len(), inode: metadata.ino(), modified }
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "left out {:?}: it is {}", self.0, self.1)
    }
}
