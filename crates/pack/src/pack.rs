//! Writing a source as one packed library. Equal sources give equal bytes.
//!
//! The steps are to find the bytes that need no new place, compress the rest, place them, and write.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use mupir_core::internal::{
    Format, Placement, Shard, Unplaced, auto_message_bytes, place, place_in_pieces, update,
};
use mupir_core::limits::{self, within};
use mupir_core::{Entry, Manifest};

use crate::compress::compress;
use crate::error::PackError;
use crate::file::PackFile;
use crate::origin::{Origin, find_origins};
use crate::parallel::{self, OnProgress, Progress};
use crate::preamble::{Body, HEADER_BYTES, Preamble, class_ranges};
use crate::source::Source;
use crate::trailer::Trailer;
use crate::write::{ClassWriter, Extent};

/// How a source is packed.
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

/// Writes the files of `source` into the empty file `output`. Compressed files wait in a nameless file
/// in `spool_folder`. For each step, it tells `on_progress` the bytes done and in all.
pub fn pack(
    source: &dyn Source,
    packing: Packing,
    output: &File,
    spool_folder: &Path,
    on_progress: OnProgress<'_>,
) -> Result<Manifest, PackError> {
    if source.files().is_empty() {
        return Err(PackError::Empty(source.path().into()));
    }
    let format = packing.format();
    // Earlier releases store equal files twice, and operators must agree with them on the bytes.
    let origins = find_origins(source, packing.earlier(), !format.is_plain(), on_progress)?;
    let mut packer = Packer { source, packing, origins, spool: None };
    if format.has_compression {
        packer.compress(tempfile::tempfile_in(spool_folder)?, on_progress)?;
    }
    let mut classes = packer.place()?;
    let extents: Vec<Vec<Extent>> =
        classes.iter_mut().map(|class| packer.describe(class)).collect();
    packer.add_equal_files(&mut classes);
    packer.write(&classes, &extents, output, on_progress)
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
    source: &'a dyn Source,
    packing: Packing<'a>,
    /// One for each file of the source.
    origins: Vec<Origin<'a>>,
    spool: Option<File>,
}

impl Packer<'_> {
    fn compress(&mut self, spool: File, on_progress: OnProgress) -> Result<(), PackError> {
        let mut indices = Vec::new();
        for (index, file) in self.source.files().iter().enumerate() {
            if file.length > 0 && matches!(self.origins[index], Origin::Source) {
                indices.push(index);
            }
        }
        let frames = compress(self.source, &indices, &spool, on_progress)?;
        for (index, frame) in indices.into_iter().zip(frames) {
            if let Some(frame) = frame {
                self.origins[index] = Origin::Spool(frame);
            }
        }
        self.spool = Some(spool);
        Ok(())
    }

    /// Places every file that has bytes of its own, by its stored length.
    fn place(&self) -> Result<Vec<Placement>, PackError> {
        let mut kept: Vec<Entry> = Vec::new();
        let mut files: Vec<Unplaced> = Vec::new();
        for (file, origin) in self.source.files().iter().zip(&self.origins) {
            let name = file.name.clone();
            match origin {
                Origin::Source => files.push(Unplaced { name, length: file.length }),
                Origin::Spool(frame) => {
                    files.push(Unplaced { name, length: frame.end - frame.start })
                }
                Origin::Earlier(entry) => {
                    let mut entry = Entry::clone(entry);
                    entry.name = name;
                    kept.push(entry);
                }
                Origin::SameAs(_) => {}
            }
        }

        let new_bytes: u64 = files.iter().map(|file| file.length).sum();
        let classes = match self.packing {
            Packing::Fresh { message_size, .. } => match message_size {
                MessageSize::Largest => place(files, false),
                MessageSize::Classes => place(files, true),
                MessageSize::Fixed(message_bytes) => in_pieces(files, new_bytes, message_bytes)?,
                MessageSize::Auto => in_pieces(files, new_bytes, auto_message_bytes(new_bytes))?,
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
            let file = self.source.files().partition_point(|file| file.name < entry.name);
            entry.length = self.source.files()[file].length;
            entry.is_compressed = entry.length != entry.stored_length;
            let start = class.size.start_of(entry);
            extents.push(Extent { bytes: start..start + entry.stored_length, file });
        }
        extents
    }

    fn add_equal_files(&self, classes: &mut [Placement]) {
        let mut copies: HashMap<&str, Vec<&str>> = HashMap::new();
        for (file, origin) in self.source.files().iter().zip(&self.origins) {
            if let Origin::SameAs(first) = *origin {
                copies.entry(&self.source.files()[first].name).or_default().push(&file.name);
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
        on_progress: OnProgress,
    ) -> Result<Manifest, PackError> {
        let sizes: Vec<_> = classes.iter().map(|class| class.size).collect();
        let mut hashes: Vec<_> =
            sizes.iter().map(|size| vec![[0; 32]; size.messages as usize]).collect();
        let manifest_bytes = Manifest::encode(classes, &hashes).len();
        within("the bytes in the manifest", manifest_bytes as u64, limits::MANIFEST_BYTES)?;

        // An empty file takes no bytes, but it must be readable and unchanged like any other.
        let files = self.source.files();
        let empty: Vec<usize> =
            (0..files.len()).filter(|&index| files[index].length == 0).collect();
        parallel::map(&empty, |(), &index| self.source.read(index, 0, &mut []))?;

        let progress = Progress::new(sizes.iter().map(|size| size.bytes()).sum(), on_progress);
        let ranges = class_ranges(HEADER_BYTES + manifest_bytes, Shard::WHOLE, &sizes);
        let mut end = 0;
        for (index, range) in ranges.into_iter().enumerate() {
            let writer = ClassWriter {
                size: sizes[index],
                extents: &extents[index],
                read: &|file, offset, buffer| self.read(file, offset, buffer),
                output,
                start: range.start,
                progress: &progress,
            };
            hashes[index] = writer.write()?;
            end = range.end;
        }
        output.set_len(end)?;

        let manifest = Manifest::open(Manifest::encode(classes, &hashes).into())?;
        let excludes: Vec<_> = self.source.excludes().into_iter().cloned().collect();
        let body = Body::of_pack(&manifest, !excludes.is_empty());
        if body == Body::MessagesAndTrailer {
            output.write_all_at(
                &Trailer { excludes, popular: Vec::new() }.encode(manifest.id()),
                end,
            )?;
        }
        output.write_all_at(&Preamble::encode(body, &manifest), 0)?;
        Ok(manifest)
    }

    /// Fills `buffer` with stored bytes of the file with this `index`.
    fn read(&self, index: usize, offset: u64, buffer: &mut [u8]) -> Result<(), PackError> {
        match (&self.origins[index], &self.spool, self.packing) {
            (Origin::Spool(frame), Some(spool), _) => {
                Ok(spool.read_exact_at(buffer, frame.start + offset)?)
            }
            (Origin::Earlier(entry), _, Packing::Update(earlier)) => {
                buffer.copy_from_slice(&earlier.stored(entry)[offset as usize..][..buffer.len()]);
                Ok(())
            }
            _ => self.source.read(index, offset, buffer),
        }
    }
}

/// Places `files`, which have so many `bytes` in all, unless they would need too many messages.
fn in_pieces(
    files: Vec<Unplaced>,
    bytes: u64,
    message_bytes: u64,
) -> Result<Vec<Placement>, PackError> {
    check_messages(bytes / message_bytes)?;
    Ok(vec![place_in_pieces(files, message_bytes)])
}

fn check_messages(count: u64) -> Result<(), PackError> {
    within("the number of messages", count, limits::FILES).map_err(PackError::Messages)?;
    Ok(())
}
