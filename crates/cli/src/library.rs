//! Describing a library, and what its packing costs its users.

use std::fmt;
use std::path::PathBuf;

use anyhow::Result;
use mupir_core::Manifest;
use mupir_core::internal::{CLASS_FILES, Class, Placement, Unplaced, place};
use serde::Serialize;

use crate::show;
use crate::table::table;

/// The largest file is worth a warning past this size and this multiple of the median.
const COSTLY_BYTES: u64 = 64 << 10;
const COSTLY_RATIO: u64 = 16;
/// Size classes are worth suggesting if they cut the mean download by this factor.
const WORTHWHILE_SAVING: f64 = 4.0;
/// An updated library is worth packing afresh once it is this much larger than a fresh one.
const WORTHWHILE_SHRINKING: f64 = 1.3;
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
}

#[derive(Serialize)]
struct ClassSummary {
    file_count: u32,
    messages: u32,
    message_bytes: u64,
}

impl PackFlag {
    pub(crate) fn manifest(&self) -> Result<Option<Manifest>> {
        let path = self.file.as_ref().or(self.library.as_ref());
        Ok(path.map(|path| mupir_server::read_manifest(path)).transpose()?)
    }
}

impl Summary {
    pub(crate) fn new(manifest: &Manifest) -> Self {
        let summarize = |class: &Class| ClassSummary {
            file_count: class.files(),
            messages: class.size().messages,
            message_bytes: class.size().message_bytes,
        };
        Self {
            library_id: manifest.id().to_string(),
            file_count: manifest.files(),
            messages: manifest.messages(),
            message_bytes: manifest.message_bytes(),
            classes: manifest.classes().iter().map(summarize).collect(),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "library {:.12}: {} in ", self.library_id, show::count(self.file_count, "file"))?;
        if self.classes.len() == 1 {
            let messages = show::count(self.messages, "message");
            return write!(f, "{messages} of {}", show::size(self.message_bytes));
        }
        let row = |(number, class): (u32, &ClassSummary)| {
            let [number, files, messages] =
                [number, class.file_count, class.messages].map(|count| count.to_string());
            [
                number,
                files,
                messages,
                show::size(class.message_bytes),
                show::size(LONE_LOAD * class.message_bytes),
            ]
        };
        let header = ["class", "files", "messages", "of", "cost of a file"];
        let rows = table(&header, 0, (1..).zip(&self.classes).map(row));
        write!(f, "{} size classes\n\n{rows}\n\n", self.classes.len())?;
        f.write_str("The cost is at most that for one request to two databases, with no cache.")
    }
}

/// In one class, every retrieval costs as much as the largest file's, or its size would show the
/// demand. This warns if that is far more than a usual file's, and says what would help.
pub(crate) fn warn_of_cost(manifest: &Manifest) -> Result<()> {
    if manifest.classes().len() > 1 {
        return Ok(());
    }
    let mut files = Vec::new();
    for entry in manifest.entries() {
        let entry = entry?;
        files.push(Unplaced { name: entry.name, length: entry.length });
    }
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

/// Says what an update from `old` to `new` costs caches, and whether it is time to start afresh, as
/// `fresh` would.
pub(crate) fn report_update(old: &Manifest, new: &Manifest, fresh: &[Placement]) -> u32 {
    if new.message_bytes() > old.message_bytes() {
        show::note(format!(
            "warning: a new file is larger than any message, so messages grow from {} to {}, and \
             caches must fetch all of that class again",
            show::size(old.message_bytes()),
            show::size(new.message_bytes()),
        ));
    }
    let bytes: u64 = new.sizes().iter().map(|size| size.bytes()).sum();
    let fresh_bytes: u64 = fresh.iter().map(|class| class.size.bytes()).sum();
    let is_thin = |class: &Class| (class.files() as usize) < CLASS_FILES / 2;
    let reason = if bytes as f64 > WORTHWHILE_SHRINKING * fresh_bytes as f64 {
        Some(format!("it would take {} in place of {}", show::size(fresh_bytes), show::size(bytes)))
    } else if new.classes().len() > 1 && new.classes().iter().any(is_thin) {
        Some("a size class has too few files left to hide them well".to_owned())
    } else if new.classes().len() == 1 && fresh.len() > 1 {
        Some("an update keeps the old library's one size class".to_owned())
    } else {
        None
    };
    if let Some(reason) = reason {
        show::note(format!(
            "warning: it is time to start afresh, without --from, since {reason}. \
             Every cache must then be filled again"
        ));
    }
    new.classes().iter().map(|class| changed_messages(class, old)).sum()
}

/// The messages of `class` that no cache of `old` has.
fn changed_messages(class: &Class, old: &Manifest) -> u32 {
    let before =
        old.classes().iter().find(|old| old.size().message_bytes == class.size().message_bytes);
    class.places_in(before).iter().filter(|place| place.is_none()).count() as u32
}

/// Over the files.
fn mean_message(classes: &[Placement]) -> f64 {
    let bytes =
        classes.iter().map(|class| class.size.message_bytes as f64 * class.entries.len() as f64);
    bytes.sum::<f64>() / classes.iter().map(|class| class.entries.len()).sum::<usize>() as f64
}
