//! Describing a library, and what its packing costs its users.

use std::fmt;
use std::path::PathBuf;

use anyhow::Result;
use mupir_core::internal::{
    CLASS_FILES, Holding, Index, PieceCounts, Placement, Root, Shard, Unplaced, Widths,
    auto_message_bytes, place, place_in_pieces,
};
use mupir_core::{Entry, Manifest};
use serde::Serialize;

use crate::show;
use crate::table::table;

/// The largest file is worth a warning past this size and this multiple of the median.
const COSTLY_BYTES: u64 = 64 << 10;
const COSTLY_RATIO: u64 = 16;
/// Size classes or pieces are worth suggesting if they cut the mean download by this factor.
const WORTHWHILE_SAVING: f64 = 4.0;
/// A library is worth packing in another way once it is this much larger than it would be.
const WORTHWHILE_SHRINKING: f64 = 1.3;
/// An indexed library may have this much empty room in any case.
const EMPTY_BYTES: u64 = 1 << 20;
/// Without a cache, a lone request to two databases downloads at most this many messages.
const LONE_LOAD: u64 = 2;

/// A packed library to read, which may be named with or without the flag.
#[derive(clap::Args)]
#[group(id = "pack", multiple = false)]
pub(crate) struct PackFlag {
    /// A packed library
    #[arg(value_name = "FILE.pack")]
    file: Option<PathBuf>,
    /// The same, as a flag
    #[arg(long, value_name = "FILE.pack")]
    library: Option<PathBuf>,
}

#[derive(Serialize)]
pub(crate) struct Summary {
    library_id: String,
    file_count: u32,
    messages: u32,
    message_bytes: u64,
    classes: Vec<ClassSummary>,
    /// It is empty for a library without pieces.
    widths: Vec<WidthSummary>,
    compressed: bool,
    /// The sizes of the files, added up.
    file_bytes: u64,
    /// What they take in the library, where equal files may count once.
    stored_bytes: u64,
    index: Option<IndexSummary>,
}

#[derive(Serialize)]
struct IndexSummary {
    redirect_count: u32,
    /// With the dictionary. Every client fetches this much.
    directory_bytes: u64,
    /// What a cache holds beside that.
    hash_bytes: u64,
    /// What a client on demand holds beside both.
    index_bytes: u64,
}

#[derive(Serialize)]
struct ClassSummary {
    file_count: u32,
    messages: u32,
    message_bytes: u64,
}

#[derive(Serialize)]
struct WidthSummary {
    width: u32,
    file_count: u32,
}

impl PackFlag {
    pub(crate) fn manifest(&self) -> Result<Option<Manifest>> {
        let path = self.file.as_ref().or(self.library.as_ref());
        Ok(path.map(|path| mupir_pack::read_manifest(path)).transpose()?)
    }
}

impl Summary {
    /// Reads and checks every entry, unless the root has counted them.
    pub(crate) fn new(manifest: &Manifest) -> Result<Self> {
        let root = manifest.root();
        let (pieces, file_bytes, stored_bytes) = match root.outline() {
            Some(outline) => (outline.pieces.clone(), outline.file_bytes, outline.stored_bytes),
            None => {
                let entries = manifest.catalog().entries_by_place()?;
                let mut pieces = PieceCounts::default();
                entries.iter().for_each(|entry| pieces.add(root.pieces(entry).len() as u32));
                let file_bytes = entries.iter().map(|entry| entry.length).sum();
                (pieces, file_bytes, stored_once(entries).iter().map(|file| file.length).sum())
            }
        };
        Ok(Self {
            library_id: root.id().to_string(),
            file_count: root.files(),
            messages: root.messages(),
            message_bytes: root.message_bytes(),
            classes: class_summaries(root),
            widths: width_summaries(root, &pieces),
            compressed: root.format().has_compression,
            file_bytes,
            stored_bytes,
            index: manifest.index().map(IndexSummary::new),
        })
    }

    /// How many files have this class and width.
    pub(crate) fn files_like(&self, class: u32, width: u32) -> u32 {
        let of_width = self.widths.iter().find(|summary| summary.width == width);
        of_width.map_or(self.classes[class as usize].file_count, |summary| summary.file_count)
    }

    fn class_table(&self) -> String {
        let mut rows = Vec::new();
        for (number, class) in (1_u32..).zip(&self.classes) {
            rows.push([
                number.to_string(),
                class.file_count.to_string(),
                class.messages.to_string(),
                show::size(class.message_bytes),
                show::size(LONE_LOAD * class.message_bytes),
            ]);
        }
        table(&["class", "files", "messages", "of", "cost of a file"], 0, rows)
    }

    fn width_table(&self) -> String {
        let mut rows = Vec::new();
        for &WidthSummary { width, file_count } in &self.widths {
            let cost = LONE_LOAD * u64::from(width) * self.message_bytes;
            rows.push([width.to_string(), file_count.to_string(), show::size(cost)]);
        }
        table(&["width", "files", "cost of a file"], 0, rows)
    }
}

impl IndexSummary {
    fn new(index: &Index) -> Self {
        let [directory, with_hashes, all] = [Holding::Directory, Holding::Hashes, Holding::Index]
            .map(|holding| index.bytes_for(holding));
        Self {
            redirect_count: index.outline().redirects,
            directory_bytes: directory,
            hash_bytes: with_hashes - directory,
            index_bytes: all - with_hashes,
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "library {:.12}: {} in ", self.library_id, show::count(self.file_count, "file"))?;
        if self.classes.len() > 1 {
            write!(f, "{} size classes", self.classes.len())?;
        } else {
            let messages = show::count(self.messages, "message");
            write!(f, "{messages} of {}", show::size(self.message_bytes))?;
        }
        if self.stored_bytes < self.file_bytes {
            let files = show::size(self.file_bytes);
            write!(f, "\nIt stores {files} of files in {}.", show::size(self.stored_bytes))?;
        }
        if let Some(IndexSummary { redirect_count, directory_bytes, hash_bytes, index_bytes }) =
            self.index
        {
            let pages = show::size(index_bytes + hash_bytes);
            write!(
                f,
                "\nIts index has {}, and takes {pages}.",
                show::count(redirect_count, "redirect")
            )?;
            write!(f, "\nA client of steady rounds starts with {}.", show::size(directory_bytes))?;
        }
        if self.classes.len() > 1 {
            write!(f, "\n\n{}\n\n", self.class_table())?;
        } else if !self.widths.is_empty() {
            write!(f, "\n\n{}\n\n", self.width_table())?;
            f.write_str("The databases see the width, so a file hides among those of its row.\n")?;
        } else {
            return Ok(());
        }
        f.write_str("The cost is at most that for one request to two databases, with no cache.")
    }
}

fn class_summaries(root: &Root) -> Vec<ClassSummary> {
    let mut classes = Vec::new();
    for (size, &file_count) in root.sizes().iter().zip(root.files_by_class()) {
        classes.push(ClassSummary {
            file_count,
            messages: size.messages,
            message_bytes: size.message_bytes,
        });
    }
    classes
}

fn width_summaries(root: &Root, pieces: &PieceCounts) -> Vec<WidthSummary> {
    if !root.has_pieces() {
        return Vec::new();
    }
    let mut widths = Vec::new();
    for &width in root.widths() {
        let alike = pieces.iter().filter(|&(power, _)| root.width_for(power) == width);
        widths.push(WidthSummary { width, file_count: alike.map(|(_, files)| files).sum() });
    }
    widths
}

/// In one class of whole files, every retrieval costs as much as the largest file's, or its size would
/// show the demand. This warns if that is far more than a usual file's, and says what would help.
pub(crate) fn warn_of_cost(manifest: &Manifest) -> Result<()> {
    if manifest.root().has_classes() || manifest.root().has_pieces() {
        return Ok(());
    }
    let mut files: Vec<Unplaced> =
        manifest.entries().map(|entry| entry.map(Unplaced::from)).collect::<Result<_, _>>()?;
    let middle = (files.len() - 1) / 2;
    let median = files.select_nth_unstable_by_key(middle, |file| file.length).1.length;
    let largest = files.iter().max_by_key(|file| file.length).expect("a library has a file");
    let size = manifest.message_bytes();
    let warning = format!(
        "warning: every retrieval costs as much as the largest file, {:?} ({}), though the median \
         file has {}",
        largest.name,
        show::size(size),
        show::size(median),
    );

    let saving = size as f64 / mean_message(&place(files, true)).max(1.0);
    if saving >= WORTHWHILE_SAVING {
        show::note(format!(
            "{warning}. `pack --size-classes` would make the mean download {saving:.0} times smaller, \
             and show the databases each file's class"
        ));
    } else if size >= COSTLY_BYTES && size > COSTLY_RATIO * median {
        show::note(format!("{warning}; split large files, or pack them as their own library"));
    }
    Ok(())
}

/// Warns if some files would cost over 16 times their size on demand. None counts as smaller than a message
/// can usefully be, and in an indexed library none as smaller than its pieces.
pub(crate) fn warn_of_dear_files(manifest: &Manifest) -> Result<()> {
    let root = manifest.root();
    let (mut dear, mut worst): (u32, (u64, u64)) = (0, (1, 0));
    let mut count = |files: u32, size: u64, cost: u64| {
        let size = size.max(COSTLY_BYTES / COSTLY_RATIO);
        if cost > COSTLY_RATIO * size {
            dear += files;
            worst = if cost / size > worst.1 / worst.0 { (size, cost) } else { worst };
        }
    };
    let bytes = |class: u32, messages: u32| u64::from(messages) * root.size(class).message_bytes;
    match root.outline() {
        Some(outline) => outline.pieces.iter().for_each(|(power, files)| {
            count(files, bytes(0, power), bytes(0, root.width_for(power)))
        }),
        None => {
            for entry in manifest.entries() {
                let entry = entry?;
                count(
                    1,
                    entry.stored_length,
                    bytes(entry.class, root.width_for(root.pieces(&entry).len() as u32)),
                );
            }
        }
    }
    if dear > 0 {
        let cure = if root.has_pieces() {
            "Steady rounds or --show-size avoid that"
        } else {
            "`pack --index` avoids most of that"
        };
        show::note(format!(
            "warning: on demand, {} would cost over {COSTLY_RATIO} times their size, as when {} is asked for to get at most {}. {cure}",
            show::count(dear, "file"),
            show::size(worst.1),
            show::size(worst.0),
        ));
    }
    Ok(())
}

/// Says what pieces and compression would save on a plain library, if that is much. Compression is
/// thought to leave the part `ratio` of every file.
pub(crate) fn suggest_pieces(manifest: &Manifest, ratio: f64) -> Result<()> {
    let mut lengths: Vec<u64> = Vec::new();
    let mut download = 0.0;
    for entry in manifest.entries() {
        let entry = entry?;
        lengths.push((entry.length as f64 * ratio) as u64);
        download += manifest.root().size(entry.class).message_bytes as f64;
    }
    let stored_bytes: u64 = lengths.iter().sum();
    let message_bytes = auto_message_bytes(stored_bytes);
    let pieces: Vec<u32> =
        lengths.iter().map(|length| length.div_ceil(message_bytes).max(1) as u32).collect();
    let messages = stored_bytes.div_ceil(message_bytes).max(1);
    let widths = Widths::choose(pieces.iter().copied()).list(messages as u32);
    let mut new_download = 0.0;
    for count in pieces {
        if let Some(&width) = widths.iter().find(|&&width| width >= count) {
            new_download += f64::from(width) * message_bytes as f64;
        }
    }

    let new_bytes = messages * message_bytes;
    let bytes = manifest.root().bytes_of(Shard::WHOLE);
    let is_smaller = bytes as f64 > WORTHWHILE_SHRINKING * new_bytes as f64;
    if download >= WORTHWHILE_SAVING * new_download || (is_smaller && download > new_download) {
        let mean = |sum: f64| show::size(LONE_LOAD * (sum / lengths.len() as f64) as u64);
        show::note(format!(
            "note: by an estimate from samples, `pack --message-size auto --compress` would make \
             the library about {} in place of {}, and the mean cost of a file about {} in place \
             of {}. The databases would see roughly how large each file that is asked for is",
            show::size(new_bytes),
            show::size(bytes),
            mean(new_download),
            mean(download),
        ));
    }
    Ok(())
}

/// Warns if an update from `old` to `new` costs caches much, or if it is time to start afresh.
pub(crate) fn report_update(
    old: &Manifest,
    new: &Manifest,
    size_classes: bool,
) -> Result<UpdateCost> {
    if let Some(index) = new.index() {
        let (bytes, used) = (
            new.root().bytes_of(Shard::WHOLE),
            index.outline().stored_bytes + index.bytes_for(Holding::Index),
        );
        if bytes as f64 > WORTHWHILE_SHRINKING * (used + EMPTY_BYTES) as f64 {
            advise_fresh_start(&format!(
                "it would take about {} in place of {}",
                show::size(used),
                show::size(bytes)
            ));
        }
        return Ok(UpdateCost::new(old, new));
    }
    let files = stored_once(new.catalog().entries_by_place()?);
    let largest = files.iter().max_by_key(|file| file.length);
    if let Some(largest) = largest.filter(|_| new.message_bytes() > old.message_bytes()) {
        show::note(format!(
            "warning: {:?} is larger than any message, so messages grow from {} to {} bytes, and \
             caches must fetch all of that class again. A library that is packed with \
             --message-size avoids this",
            largest.name,
            old.message_bytes(),
            new.message_bytes(),
        ));
    }
    let fresh = if new.root().has_pieces() {
        vec![place_in_pieces(files, new.message_bytes())]
    } else {
        place(files, size_classes || old.root().has_classes())
    };
    if let Some(reason) = reason_to_start_afresh(new.root(), &fresh) {
        advise_fresh_start(&reason);
    }
    Ok(UpdateCost::new(old, new))
}

fn advise_fresh_start(reason: &str) {
    show::note(format!(
        "warning: it is time to start afresh, without --from, since {reason}. \
         Give any --exclude again then, and fill every cache again"
    ));
}

fn reason_to_start_afresh(updated: &Root, fresh: &[Placement]) -> Option<String> {
    let bytes = updated.bytes_of(Shard::WHOLE);
    let fresh_bytes: u64 = fresh.iter().map(|class| class.size.bytes()).sum();
    let has_thin_class =
        updated.files_by_class().iter().any(|&files| (files as usize) < CLASS_FILES / 2);
    if bytes as f64 > WORTHWHILE_SHRINKING * fresh_bytes as f64 {
        Some(format!("it would take {} in place of {}", show::size(fresh_bytes), show::size(bytes)))
    } else if updated.has_classes() && has_thin_class {
        Some("a size class has too few files left to hide them well".to_owned())
    } else if !updated.has_classes() && fresh.len() > 1 {
        Some("an update keeps the old library's one size class".to_owned())
    } else {
        None
    }
}

/// What an update makes each site fetch.
pub(crate) struct UpdateCost {
    /// Those that no cache of the old library has.
    pub(crate) messages: u32,
    pub(crate) message_bytes: u64,
    /// What every client fetches: the whole manifest, or a root and the parts of its directory that have changed.
    pub(crate) manifest_bytes: u64,
}

impl UpdateCost {
    fn new(old: &Manifest, new: &Manifest) -> Self {
        let manifest_bytes = if new.id() == old.id() { 0 } else { new.bytes().len() as u64 };
        let mut cost = Self { messages: 0, message_bytes: 0, manifest_bytes };
        let parts = new.root().outline().map_or(&[][..], |outline| &outline.parts);
        for (mut changed, size) in new.changed_since(old).into_iter().zip(new.root().sizes()) {
            let of_directory =
                changed.extract_if(.., |message| parts.iter().any(|part| part.message == *message));
            cost.manifest_bytes += of_directory.count() as u64 * size.message_bytes;
            cost.messages += changed.len() as u32;
            cost.message_bytes += changed.len() as u64 * size.message_bytes;
        }
        cost
    }
}

/// One file for each place that `entries` have bytes in. They come in the order of their places.
fn stored_once(mut entries: Vec<Entry>) -> Vec<Unplaced> {
    entries.dedup_by_key(|entry| (entry.place(), entry.stored_length));
    entries.into_iter().map(Unplaced::from).collect()
}

/// Over the files.
fn mean_message(classes: &[Placement]) -> f64 {
    let bytes =
        classes.iter().map(|class| class.size.message_bytes as f64 * class.entries.len() as f64);
    bytes.sum::<f64>() / classes.iter().map(|class| class.entries.len()).sum::<usize>() as f64
}
