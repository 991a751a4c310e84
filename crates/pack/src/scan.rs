//! Finding the files of a folder, and saying what is left out.

use std::fs::{self, DirEntry, Metadata};
use std::io;
use std::path::{Path, PathBuf};

use mupir_core::limits::{self, within};
use mupir_wire::internal::{is_same_file, is_unfinished};

use crate::error::PackError;
use crate::exclude::Exclude;
use crate::folder::{Folder, Skipped, Stamp};
use crate::source::SourceFile;

/// Links can make a small folder look endless, so a scan gives up after so many names for each file that it may take.
const NAMES_PER_FILE: u64 = 4;

/// What a scan leaves out, besides what cannot be packed.
#[derive(Default)]
pub struct Omit {
    /// The packs that are written or updated, with their signatures and key, in case they lie in the folder.
    pub packs: Vec<PathBuf>,
    /// The values of `--exclude`.
    pub typed: Vec<String>,
    /// The excludes of the pack that is updated.
    pub remembered: Vec<Exclude>,
}

/// Walks `root`. A symbolic link is followed only while it stays inside and leads to nothing that is
/// excluded, so that packing never publishes a file from elsewhere, or one that is withheld.
pub fn scan(root: &Path, omit: &Omit) -> Result<Folder, PackError> {
    scan_up_to(root, omit, limits::FILES)
}

/// The same, for a library that may have `most_files`.
pub(crate) fn scan_up_to(root: &Path, omit: &Omit, most_files: u64) -> Result<Folder, PackError> {
    let real_root = fs::canonicalize(root).map_err(|error| PackError::Read(root.into(), error))?;
    if !real_root.is_dir() {
        return Err(PackError::NotAFolder(root.into()));
    }
    let packs: Vec<Metadata> = omit.packs.iter().flat_map(fs::metadata).collect();
    let mut typed: Vec<Exclude> =
        omit.typed.iter().flat_map(|text| Exclude::read(text, &real_root)).collect();
    let mut walk = Walk::new(root, &real_root, &packs, most_files);
    walk.run(&typed, &omit.remembered)?;

    // An exact name wins over a pattern, and only a walk shows that there is one.
    if typed.iter().any(|exclude| walk.exact.contains(exclude)) {
        for exclude in typed.iter_mut().filter(|exclude| walk.exact.contains(exclude)) {
            *exclude = Exclude::new(exclude.text(), true);
        }
        walk = Walk::new(root, &real_root, &packs, most_files);
        walk.run(&typed, &omit.remembered)?;
    }
    Ok(walk.into_folder())
}

struct Walk<'a> {
    root: &'a Path,
    real_root: &'a Path,
    packs: &'a [Metadata],
    most_files: u64,
    files: Vec<(SourceFile, Stamp)>,
    skipped: Vec<Skipped>,
    /// Each exclude, with how many files it left out.
    excluded: Vec<(Exclude, u64)>,
    /// The excludes that look like patterns, and are the name of something.
    exact: Vec<Exclude>,
}

/// A file or a folder. Both paths start from the root.
#[derive(Default)]
struct Node {
    name: PathBuf,
    /// The path that has no symbolic link in it.
    real_name: PathBuf,
    is_link: bool,
}

impl<'a> Walk<'a> {
    fn new(root: &'a Path, real_root: &'a Path, packs: &'a [Metadata], most_files: u64) -> Self {
        Self {
            root,
            real_root,
            packs,
            most_files,
            files: Vec::new(),
            skipped: Vec::new(),
            excluded: Vec::new(),
            exact: Vec::new(),
        }
    }

    fn run(&mut self, typed: &[Exclude], remembered: &[Exclude]) -> Result<(), PackError> {
        for exclude in typed.iter().chain(remembered) {
            if self.excluded.iter().all(|(other, _)| other != exclude) {
                self.excluded.push((exclude.clone(), 0));
            }
        }
        // The real names of the folder that is being read, and of those that the walk came through.
        let mut parents: Vec<PathBuf> = Vec::new();
        let mut pending = vec![(Node::default(), 0)];
        let mut seen = 0;
        while let Some((node, depth)) = pending.pop() {
            parents.truncate(depth);
            parents.push(node.real_name.clone());
            let entries = fs::read_dir(self.root.join(&node.name));
            let entries = match entries.and_then(Iterator::collect::<io::Result<Vec<DirEntry>>>) {
                Ok(entries) => entries,
                Err(_) if self.exclude_of(&node).is_some() => continue,
                Err(error) => return Err(self.unreadable(&node, error)),
            };
            seen = within(
                "the number of files and folders",
                seen + entries.len() as u64,
                NAMES_PER_FILE * self.most_files,
            )?;
            for entry in entries {
                if let Some(folder) = self.visit(&node, &entry, &parents)? {
                    pending.push((folder, depth + 1));
                }
            }
        }
        Ok(())
    }

    fn into_folder(mut self) -> Folder {
        self.files.sort_by(|(a, _), (b, _)| a.name.cmp(&b.name));
        self.skipped.sort_by(|a, b| a.path.cmp(&b.path));
        let (files, stamps) = self.files.into_iter().unzip();
        Folder {
            root: self.root.into(),
            files,
            stamps,
            skipped: self.skipped,
            excluded: self.excluded,
        }
    }

    /// Adds, counts or skips one entry of `parent`. It gives back a folder that is still to be read.
    fn visit(
        &mut self,
        parent: &Node,
        entry: &DirEntry,
        parents: &[PathBuf],
    ) -> Result<Option<Node>, PackError> {
        let path = entry.path();
        let mut node = Node {
            name: parent.name.join(entry.file_name()),
            real_name: parent.real_name.join(entry.file_name()),
            is_link: entry.file_type().map_or_else(|_| path.is_symlink(), |kind| kind.is_symlink()),
        };
        // A link is excluded by its own names, and also by that of its target.
        let mut exclude = self.exclude_of(&node);
        let mut is_inside = true;
        if node.is_link {
            let target = fs::canonicalize(&path).unwrap_or_default();
            match target.strip_prefix(self.real_root) {
                Ok(real_name) => node.real_name = real_name.into(),
                Err(_) => is_inside = false,
            }
            exclude = exclude.or(self.exclude_of(&node));
        }
        let metadata = if node.is_link { fs::metadata(&path) } else { entry.metadata() };
        if let Some(index) = exclude {
            let Ok(metadata) = metadata else { return Ok(None) };
            self.excluded[index].1 += u64::from(metadata.is_file());
            // An excluded folder is read only to count its files.
            return Ok((metadata.is_dir() && !node.is_link).then_some(node));
        }

        let reason = match metadata {
            Err(error) if !node.is_link || error.kind() == io::ErrorKind::PermissionDenied => {
                return Err(self.unreadable(&node, error));
            }
            Err(_) => "a broken symbolic link",
            Ok(_) if !is_inside => {
                "a symbolic link that leaves the folder (copy its target in to publish it)"
            }
            Ok(_) if parents.contains(&node.real_name) && node.is_link => {
                "a symbolic link that loops"
            }
            Ok(metadata) if metadata.is_dir() => return Ok(Some(node)),
            Ok(metadata) if !metadata.is_file() => "a device, pipe or socket",
            Ok(metadata) if self.packs.iter().any(|pack| is_same_file(pack, &metadata)) => {
                "the output file, or the one that is updated, or their signature or key"
            }
            Ok(_) if is_unfinished(&entry.file_name()) => {
                "an unfinished file that mupir left (it can be deleted)"
            }
            Ok(metadata) => {
                let name = node.name.to_str().ok_or(PackError::Name(path))?;
                self.add(name, &metadata)?;
                return Ok(None);
            }
        };
        self.skipped.push(Skipped { path, reason });
        Ok(None)
    }

    /// The index of the first exclude that withholds `node`.
    fn exclude_of(&mut self, node: &Node) -> Option<usize> {
        let names = [&node.name, &node.real_name].map(|name| name.to_string_lossy());
        let names = if names[0] == names[1] { &names[..1] } else { &names };
        for (exclude, _) in &self.excluded {
            if names.iter().any(|name| exclude.is_named_by(name)) && !self.exact.contains(exclude) {
                self.exact.push(exclude.clone());
            }
        }
        self.excluded.iter().position(|(exclude, _)| names.iter().any(|name| exclude.matches(name)))
    }

    fn add(&mut self, name: &str, metadata: &Metadata) -> Result<(), PackError> {
        within("the bytes in a name", name.len() as u64, limits::NAME_BYTES)?;
        within("the bytes in a file", metadata.len(), limits::MESSAGE_BYTES)?;
        within("the number of files", self.files.len() as u64 + 1, self.most_files)?;
        let file = SourceFile { name: name.to_owned(), length: metadata.len() };
        self.files.push((file, Stamp::of(metadata)));
        Ok(())
    }

    fn unreadable(&self, node: &Node, error: io::Error) -> PackError {
        let path = self.root.join(&node.name);
        match fs::read_link(&path) {
            Ok(target) if node.is_link => PackError::Link { link: path, target, error },
            _ => PackError::Read(path, error),
        }
    }
}
