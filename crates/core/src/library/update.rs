//! Placing a changed folder so that few messages change, since caches fetch only those again.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::library::class::ClassSize;
use crate::library::entry::Entry;
use crate::library::error::ManifestError;
use crate::library::manifest::Manifest;
use crate::library::placing::{Placement, Unplaced, place_class, sort_largest_first};

/// Places `files` in the classes of `old`. A file with its old name and size keeps its place, and
/// any other goes to the smallest class that can hold it.
///
/// A file that is larger than any message makes the largest class grow, and that class is placed
/// afresh. A class of its own would show who asks for it.
pub fn update(old: &Manifest, mut files: Vec<Unplaced>) -> Result<Vec<Placement>, ManifestError> {
    let mut gone: HashMap<String, Entry> = HashMap::new();
    for entry in old.entries() {
        let entry = entry?;
        gone.insert(entry.name.clone(), entry);
    }
    let mut classes: Vec<Change> = old.sizes().into_iter().map(Change::new).collect();
    sort_largest_first(&mut files);
    for file in files {
        if gone.get(&file.name).is_some_and(|entry| entry.length == file.length) {
            let entry = gone.remove(&file.name).expect("it was just found");
            classes[entry.class as usize].kept.push(entry);
        } else {
            let holding = classes.iter().rposition(|class| class.size.message_bytes >= file.length);
            classes[holding.unwrap_or(0)].added.push(file);
        }
    }
    for entry in gone.values().filter(|entry| entry.length > 0) {
        classes[entry.class as usize].changed.insert(entry.message);
    }
    let in_use = classes.into_iter().filter(|class| class.kept.len() + class.added.len() > 0);
    in_use.zip(0..).map(|(class, index)| class.place(index)).collect()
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

/// Free bytes in a message. They are ordered by size, so the first that is large enough fits best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Gap {
    length: u64,
    message: u32,
    offset: u64,
}

/// The gaps of a class.
#[derive(Default)]
struct Room {
    /// In messages that change anyway, where a file costs caches nothing more.
    in_changed: BTreeSet<Gap>,
    in_others: BTreeSet<Gap>,
    /// The gaps of `in_others`, by message.
    of_message: BTreeMap<u32, Vec<Gap>>,
}

impl Change {
    fn new(size: ClassSize) -> Self {
        Self { size, kept: Vec::new(), added: Vec::new(), changed: BTreeSet::new() }
    }

    fn place(mut self, class: u32) -> Result<Placement, ManifestError> {
        let ClassSize { mut messages, message_bytes } = self.size;
        if self.added.first().is_some_and(|largest| largest.length > message_bytes) {
            let unplace = |Entry { name, length, .. }: Entry| Unplaced { name, length };
            self.added.extend(self.kept.into_iter().map(unplace));
            sort_largest_first(&mut self.added);
            return Ok(place_class(self.added, class));
        }

        self.kept.sort_by_key(|entry| (entry.message, entry.offset));
        let mut room = Room::around(&self.kept, self.size)?;
        self.changed.iter().for_each(|&message| room.change(message));
        let mut entries = self.kept;
        for Unplaced { name, length } in self.added {
            let Gap { message, offset, .. } = room.take(length).unwrap_or_else(|| {
                messages += 1;
                room.fill(Gap { length: message_bytes, message: messages - 1, offset: 0 }, length)
            });
            entries.push(Entry::new(name, class, message, offset, length));
        }
        entries.iter_mut().for_each(|entry| entry.class = class);
        entries.sort_by_key(|entry| (entry.message, entry.offset));
        // Empty messages at the end are dropped.
        let messages = entries.last().map_or(0, |last| last.message + 1);
        Ok(Placement {
            size: ClassSize { messages, message_bytes },
            format: Default::default(),
            entries,
        })
    }
}

impl Room {
    /// The gaps between `entries`, which come by message and offset.
    fn around(entries: &[Entry], size: ClassSize) -> Result<Self, ManifestError> {
        let mut room = Self::default();
        let mut entries = entries.iter().filter(|entry| entry.length > 0).peekable();
        for message in 0..size.messages {
            let mut offset = 0;
            while let Some(entry) = entries.next_if(|entry| entry.message == message) {
                let length = entry.offset.checked_sub(offset).ok_or(ManifestError::Malformed)?;
                room.add(Gap { length, message, offset });
                offset = entry.offset + entry.length;
            }
            room.add(Gap { length: size.message_bytes - offset, message, offset });
        }
        Ok(room)
    }

    fn add(&mut self, gap: Gap) {
        if gap.length > 0 {
            self.in_others.insert(gap);
            self.of_message.entry(gap.message).or_default().push(gap);
        }
    }

    fn change(&mut self, message: u32) {
        for gap in self.of_message.remove(&message).unwrap_or_default() {
            self.in_others.remove(&gap);
            self.in_changed.insert(gap);
        }
    }

    /// Uses up `length` bytes of the best gap, if one is large enough.
    fn take(&mut self, length: u64) -> Option<Gap> {
        let smallest = Gap { length, message: 0, offset: 0 };
        if length == 0 {
            return Some(smallest);
        }
        let gap =
            *self.in_changed.range(smallest..).chain(self.in_others.range(smallest..)).next()?;
        self.change(gap.message);
        self.in_changed.remove(&gap);
        Some(self.fill(gap, length))
    }

    /// Uses up the first `length` bytes of `gap`, whose message changes.
    fn fill(&mut self, gap: Gap, length: u64) -> Gap {
        self.in_changed.insert(Gap {
            length: gap.length - length,
            offset: gap.offset + length,
            ..gap
        });
        gap
    }
}
