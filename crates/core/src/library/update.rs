//! Placing a changed folder so that few messages change, since caches fetch only those again.

use std::collections::{BTreeSet, HashMap, HashSet};

use crate::library::class::ClassSize;
use crate::library::entry::Entry;
use crate::library::error::ManifestError;
use crate::library::format::Format;
use crate::library::gaps::Gaps;
use crate::library::manifest::Manifest;
use crate::library::placing::{
    Placement, Unplaced, by_folder, place_class, place_together, sort_largest_first,
};

/// Places `files` in the classes of `old`, around those that are `kept`. These are entries of `old`,
/// under any name, and no two of them share a place.
///
/// A file with an old name and size takes the old place, if that is free. Any other goes to the
/// smallest class that can hold it. Without pieces, a file that is larger than any message makes the
/// largest class grow, and that class is placed afresh. A class of its own would show who asks for it.
pub fn update(
    old: &Manifest,
    mut kept: Vec<Entry>,
    mut files: Vec<Unplaced>,
) -> Result<Vec<Placement>, ManifestError> {
    let old_entries = old.catalog().entries_by_place()?;
    let root = old.root();
    let mut taken: HashSet<(u32, u32, u64)> = kept.iter().map(Entry::place).collect();
    let mut free: HashMap<&str, &Entry> = HashMap::new();
    for entry in &old_entries {
        if entry.stored_length == 0 || !taken.contains(&entry.place()) {
            free.insert(&entry.name, entry);
        }
    }

    let mut classes: Vec<Change> = root.sizes().iter().copied().map(Change::new).collect();
    sort_largest_first(&mut files);
    for file in files {
        if let Some(&before) = free.get(file.name.as_str())
            && before.stored_length == file.length
            && (file.length == 0 || !taken.contains(&before.place()))
        {
            if file.length > 0 {
                taken.insert(before.place());
            }
            kept.push(before.clone());
        } else {
            let smallest =
                classes.iter().rposition(|class| class.size.message_bytes >= file.length);
            classes[smallest.unwrap_or(0)].added.push(file);
        }
    }
    for gone in free.values().filter(|old| old.stored_length > 0 && !taken.contains(&old.place())) {
        classes[gone.class as usize].changed.extend(root.pieces(gone));
    }
    for entry in kept {
        classes[entry.class as usize].kept.push(entry);
    }

    let in_use = classes.into_iter().filter(|class| class.kept.len() + class.added.len() > 0);
    Ok(in_use.zip(0..).map(|(class, index)| class.place(index, root.format())).collect())
}

/// What happens to one class.
struct Change {
    size: ClassSize,
    kept: Vec<Entry>,
    /// Largest first.
    added: Vec<Unplaced>,
    /// The messages that lose a file.
    changed: BTreeSet<u32>,
}

impl Change {
    fn new(size: ClassSize) -> Self {
        Self { size, kept: Vec::new(), added: Vec::new(), changed: BTreeSet::new() }
    }

    fn place(self, class: u32, format: Format) -> Placement {
        let Self { size, kept: mut entries, mut added, changed } = self;
        let is_outgrown = added.first().is_some_and(|largest| largest.length > size.message_bytes);
        if is_outgrown && !format.has_pieces {
            added.extend(entries.into_iter().map(Unplaced::from));
            sort_largest_first(&mut added);
            return Placement { format, ..place_class(added, class) };
        }

        entries.sort_by_key(Entry::place);
        for entry in &mut entries {
            entry.class = class;
        }
        let mut gaps = Gaps::around(&entries, size);
        for message in changed {
            gaps.prefer(message);
        }
        if format.has_pieces {
            for folder in by_folder(added) {
                place_together(folder, &mut gaps, &mut entries);
            }
            drop_empty_messages(&mut entries, size.message_bytes);
        } else {
            for Unplaced { name, length } in added {
                let (message, offset) = gaps.take(length, 0);
                entries.push(Entry::new(name, class, message, offset, length));
            }
        }
        Placement::new(entries, size.message_bytes, format)
    }
}

/// A cache finds a message by its hash, so a new number costs it nothing. It would have to fetch a
/// message that was left behind as zeros.
fn drop_empty_messages(entries: &mut [Entry], message_bytes: u64) {
    entries.sort_by_key(Entry::place);
    let mut end = 0;
    let mut dropped = 0;
    for entry in entries {
        if entry.stored_length == 0 {
            entry.message = 0;
            continue;
        }
        dropped += entry.message.saturating_sub(end);
        end = entry.pieces(message_bytes).end;
        entry.message -= dropped;
    }
}
