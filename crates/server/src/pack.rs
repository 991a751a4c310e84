//! Writing a folder as one packed library. Equal folders give equal bytes.
//!
//! The steps are to find the bytes that need no new place, compress the rest, place them, and write.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use mupir_core::internal::{
    Format, Placement, Unplaced, auto_message_bytes, place, place_in_pieces, update,
};
use mupir_core::limits::{self, within};
use mupir_core::{Entry, Manifest};

use crate::compress::compress;
use crate::contents::{Source, find_sources};
use crate::error::PackError;
use crate::folder::Folder;
use crate::library::{self, PackFile};
use crate::parallel::{self, Progress, Report};
use crate::write::{Extent, write_class};

/// How a folder is packed.
#[derive(Clone, Copy)]
pub enum Packing<'a> {
    /// The files are placed afresh.
    Fresh {
        /// How the size of the messages is chosen.
        message_size: MessageSize,
        /// Whether files are stored as zstd frames where that saves enough.
        compress: bool,
    },
    /// An earlier pack gives the settings, and the places of the files that it has.
    Update(&'a PackFile),
}

/// How large the messages of a new pack are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MessageSize {
    /// They are as large as the largest file.
    Largest,
    /// There are size classes, and in each they are as large as its largest file.
    Classes,
    /// They have this size, which is not 0, and larger files are in pieces.
    Fixed(u64),
    /// The size follows from that of the library, and larger files are in pieces.
    Auto,
}

/// Writes the files of `folder` into the empty file `output`. Compressed files wait in a nameless file
/// in `spool_folder`. For each step, it tells `progress` the bytes done and in all.
pub fn pack(
    folder: &Folder,
    packing: Packing,
    output: &File,
    spool_folder: &Path,
    progress: &(dyn Fn(u64, u64) + Sync),
) -> Result<Manifest, PackError> {
    if folder.files.is_empty() {
        return Err(PackError::Empty(folder.root.clone()));
    }
    let format = packing.format();
    // Earlier releases store equal files twice, and operators must agree with them on the bytes.
    let sources = find_sources(folder, packing.earlier(), !format.is_plain(), progress)?;
    let mut packer = Packer { folder, packing, sources, spool: None };
    if format.has_compression {
        packer.compress(tempfile::tempfile_in(spool_folder)?, progress)?;
    }
    let mut classes = packer.place()?;
    let extents: Vec<Vec<Extent>> =
        classes.iter_mut().map(|class| packer.describe(class)).collect();
    packer.add_equal_files(&mut classes);
    packer.write(&classes, &extents, output, progress)
}

impl<'a> Packing<'a> {
    fn format(self) -> Format {
        match self {
            Self::Fresh { message_size, compress } => Format {
                has_pieces: matches!(message_size, MessageSize::Fixed(_) | MessageSize::Auto),
                has_compression: compress,
            },
            Self::Update(earlier) => earlier.manifest().root().format(),
        }
    }

    fn earlier(self) -> Option<&'a PackFile> {
        match self {
            Self::Fresh { .. } => None,
            Self::Update(earlier) => Some(earlier),
        }
    }
}

struct Packer<'a> {
    folder: &'a Folder,
    packing: Packing<'a>,
    /// One for each file of the folder.
    sources: Vec<Source<'a>>,
    spool: Option<File>,
}

impl Packer<'_> {
    fn compress(&mut self, spool: File, report: Report) -> Result<(), PackError> {
        let (files, sources): (Vec<_>, Vec<_>) = (self.folder.files.iter().zip(&mut self.sources))
            .filter(|(file, source)| file.length > 0 && matches!(source, Source::Folder))
            .unzip();
        let frames = compress(self.folder, &files, &spool, report)?;
        for (source, frame) in sources.into_iter().zip(frames) {
            *source = frame.map_or(Source::Folder, Source::Spool);
        }
        self.spool = Some(spool);
        Ok(())
    }

    /// Places every file that has bytes of its own, by its stored length.
    fn place(&self) -> Result<Vec<Placement>, PackError> {
        let mut kept: Vec<Entry> = Vec::new();
        let mut files: Vec<Unplaced> = Vec::new();
        for (file, source) in self.folder.files.iter().zip(&self.sources) {
            let name = file.name.clone();
            match source {
                Source::Folder => files.push(Unplaced { name, length: file.length }),
                Source::Spool(frame) => {
                    files.push(Unplaced { name, length: frame.end - frame.start })
                }
                Source::Earlier(entry) => {
                    let mut entry = Entry::clone(entry);
                    entry.name = name;
                    kept.push(entry);
                }
                Source::SameAs(_) => {}
            }
        }

        let new_bytes: u64 = files.iter().map(|file| file.length).sum();
        let check_messages = |count| {
            within("the number of messages", count, limits::FILES).map_err(PackError::Messages)
        };
        let in_pieces = |files, message_bytes| {
            check_messages(new_bytes / message_bytes)?;
            Ok::<_, PackError>(vec![place_in_pieces(files, message_bytes)])
        };
        let classes = match self.packing {
            Packing::Fresh { message_size, .. } => match message_size {
                MessageSize::Largest => place(files, false),
                MessageSize::Classes => place(files, true),
                MessageSize::Fixed(message_bytes) => in_pieces(files, message_bytes)?,
                MessageSize::Auto => in_pieces(files, auto_message_bytes(new_bytes))?,
            },
            Packing::Update(earlier) => {
                let manifest = earlier.manifest();
                if manifest.root().has_pieces() {
                    check_messages(new_bytes / manifest.message_bytes())?;
                }
                update(manifest, kept, files)?
            }
        };
        for class in &classes {
            check_messages(class.size.messages.into())?;
        }
        Ok(classes)
    }

    /// Completes `class` with what placing does not know, and gives what is to be written into it.
    fn describe(&self, class: &mut Placement) -> Vec<Extent> {
        class.format = self.packing.format();
        let mut extents = Vec::new();
        for entry in class.entries.iter_mut().filter(|entry| entry.stored_length > 0) {
            let file = self.folder.index_of(&entry.name);
            entry.length = self.folder.files[file].length;
            entry.is_compressed = entry.length != entry.stored_length;
            let start = class.size.start_of(entry);
            extents.push(Extent { bytes: start..start + entry.stored_length, file });
        }
        extents
    }

    fn add_equal_files(&self, classes: &mut [Placement]) {
        let mut copies: HashMap<&str, Vec<&str>> = HashMap::new();
        for (file, source) in self.folder.files.iter().zip(&self.sources) {
            if let Source::SameAs(first) = *source {
                copies.entry(&self.folder.files[first].name).or_default().push(&file.name);
            }
        }
        for class in classes {
            for entry in std::mem::take(&mut class.entries) {
                for &name in copies.get(entry.name.as_str()).into_iter().flatten() {
                    let mut copy = entry.clone();
                    copy.name = name.to_owned();
                    class.entries.push(copy);
                }
                class.entries.push(entry);
            }
        }
    }

    fn write(
        &self,
        classes: &[Placement],
        extents: &[Vec<Extent>],
        output: &File,
        report: Report,
    ) -> Result<Manifest, PackError> {
        let sizes: Vec<_> = classes.iter().map(|class| class.size).collect();
        let mut hashes: Vec<_> =
            sizes.iter().map(|size| vec![[0; 32]; size.messages as usize]).collect();
        let manifest_bytes = Manifest::encode(classes, &hashes).len();
        within("the bytes in the manifest", manifest_bytes as u64, limits::MANIFEST_BYTES)?;

        // An empty file takes no bytes, but it must be readable and unchanged like any other.
        let empty: Vec<_> = self.folder.files.iter().filter(|file| file.length == 0).collect();
        parallel::map(&empty, |(), file| self.folder.read(file, 0, &mut []))?;

        let progress = Progress::new(sizes.iter().map(|size| size.bytes()).sum(), report);
        let read = |file, offset, buffer: &mut [u8]| self.read(file, offset, buffer);
        let mut end = 0;
        for (index, range) in library::class_ranges(manifest_bytes, &sizes).iter().enumerate() {
            hashes[index] =
                write_class(sizes[index], &extents[index], read, output, range.start, &progress)?;
            end = range.end;
        }
        output.set_len(end)?;

        let manifest = Manifest::open(Manifest::encode(classes, &hashes).into())?;
        let excludes = self.folder.excluded.iter().map(|(exclude, _)| exclude).collect();
        let (preamble, trailer) = library::preamble_and_trailer(&manifest, excludes);
        output.write_all_at(&trailer, end)?;
        output.write_all_at(&preamble, 0)?;
        Ok(manifest)
    }

    /// Fills `buffer` with stored bytes of the file with this `index`.
    fn read(&self, index: usize, offset: u64, buffer: &mut [u8]) -> Result<(), PackError> {
        match (&self.sources[index], &self.spool, self.packing) {
            (Source::Spool(frame), Some(spool), _) => {
                Ok(spool.read_exact_at(buffer, frame.start + offset)?)
            }
            (Source::Earlier(entry), _, Packing::Update(earlier)) => {
                buffer.copy_from_slice(&earlier.stored(entry)[offset as usize..][..buffer.len()]);
                Ok(())
            }
            _ => self.folder.read(&self.folder.files[index], offset, buffer),
        }
    }
}
