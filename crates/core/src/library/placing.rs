//! Placing files in messages, afresh. The places follow from the names and sizes alone.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::library::class::ClassSize;
use crate::library::entry::Entry;
use crate::library::format::Format;
use crate::library::widths::CLASS_FILES;

/// A new class starts at a file this many times smaller than the largest of the class before.
const CLASS_RATIO: u64 = 4;
/// A class of messages this small takes all the smaller files. Less would save nothing on the wire.
const SMALLEST_CLASS_BYTES: u64 = 4096;

/// A file to be placed.
#[derive(Clone)]
pub struct Unplaced {
    /// Its name in the library.
    pub name: String,
    /// Its size in bytes.
    pub length: u64,
}

/// Where the files of one class lie.
pub struct Placement {
    /// Its messages.
    pub size: ClassSize,
    /// What the library may use. It is the same in every class.
    pub format: Format,
    /// By message and offset.
    pub entries: Vec<Entry>,
}

/// Places `files` in one class, or in `size_classes`. No files give no class.
pub fn place(mut files: Vec<Unplaced>, size_classes: bool) -> Vec<Placement> {
    sort_largest_first(&mut files);
    let mut classes: Vec<Placement> = Vec::new();
    while !files.is_empty() {
        let rest = files.split_off(if size_classes { first_class(&files) } else { files.len() });
        classes.push(place_class(std::mem::replace(&mut files, rest), classes.len() as u32));
    }
    classes
}

/// Ties go by name.
pub(crate) fn sort_largest_first(files: &mut [Unplaced]) {
    files.sort_by(|a, b| (Reverse(a.length), &a.name).cmp(&(Reverse(b.length), &b.name)));
}

/// Each of `files`, which come largest first, goes into the fullest message that has room. A message
/// is as long as the largest.
pub(crate) fn place_class(files: Vec<Unplaced>, class: u32) -> Placement {
    let message_bytes = files[0].length;
    // The free bytes of each message, with its number.
    let mut room: BTreeSet<(u64, u32)> = BTreeSet::new();
    let mut entries = Vec::with_capacity(files.len());
    for Unplaced { name, length } in files {
        let fit = room.range((length, 0)..).next().copied();
        let (free, message) = fit.unwrap_or((message_bytes, room.len() as u32));
        room.remove(&(free, message));
        room.insert((free - length, message));
        entries.push(Entry::new(name, class, message, message_bytes - free, length));
    }
    entries.sort_by_key(|entry| (entry.message, entry.offset));
    Placement {
        size: ClassSize { messages: room.len() as u32, message_bytes },
        format: Format::default(),
        entries,
    }
}

/// How many of `files`, which come largest first, form the first class.
fn first_class(files: &[Unplaced]) -> usize {
    let largest = files[0].length;
    let end = files.partition_point(|file| file.length > largest / CLASS_RATIO).max(CLASS_FILES);
    let splits = largest > SMALLEST_CLASS_BYTES && end + CLASS_FILES <= files.len();
    if splits { end } else { files.len() }
}
