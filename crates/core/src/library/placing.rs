//! Placing files in messages, afresh. The places follow from the names and sizes alone.

use std::cmp::Reverse;

use crate::library::class::ClassSize;
use crate::library::entry::Entry;
use crate::library::format::Format;
use crate::library::gaps::Gaps;
use crate::library::widths::CLASS_FILES;

/// A new class starts at a file this many times smaller than the largest of the class before.
const CLASS_RATIO: u64 = 4;
/// Messages smaller than this would save nothing on the wire, so none are chosen.
const SMALL_MESSAGE_BYTES: u64 = 4096;

/// A file to be placed.
#[derive(Clone)]
pub struct Unplaced {
    /// Its name in the library.
    pub name: String,
    /// How many bytes it takes there.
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

/// Places whole `files` in one class, or in `size_classes`. No files give no class.
pub fn place(mut files: Vec<Unplaced>, size_classes: bool) -> Vec<Placement> {
    sort_largest_first(&mut files);
    let mut classes: Vec<Placement> = Vec::new();
    while !files.is_empty() {
        let count = if size_classes { first_class(&files) } else { files.len() };
        let rest = files.split_off(count);
        classes.push(place_class(files, classes.len() as u32));
        files = rest;
    }
    classes
}

/// Places `files` in one class with messages of the given size, which is not 0. A larger file runs on
/// through several, and the smaller files of one folder share messages where they can.
pub fn place_in_pieces(files: Vec<Unplaced>, message_bytes: u64) -> Placement {
    let mut gaps = Gaps::new(message_bytes);
    let mut entries = Vec::with_capacity(files.len());
    for folder in by_folder(files) {
        place_together(folder, &mut gaps, &mut entries);
        gaps.prefer_none();
    }
    Placement::new(entries, message_bytes, Format { has_pieces: true, ..Format::default() })
}

/// The smallest power of two, from 4 KiB, whose square is at least `stored_bytes`. The selectors of a
/// request are then at most an eighth of a message.
pub fn auto_message_bytes(stored_bytes: u64) -> u64 {
    let root = stored_bytes.saturating_sub(1).isqrt() + 1;
    root.next_power_of_two().max(SMALL_MESSAGE_BYTES)
}

impl Placement {
    /// The class ends with the last message that one of `entries` is in.
    pub(crate) fn new(mut entries: Vec<Entry>, message_bytes: u64, format: Format) -> Self {
        entries.sort_by_key(|entry| (entry.message, entry.offset));
        let messages = entries.iter().map(|entry| entry.pieces(message_bytes).end).max();
        Self { size: ClassSize { messages: messages.unwrap_or(0), message_bytes }, format, entries }
    }
}

impl From<Entry> for Unplaced {
    fn from(entry: Entry) -> Self {
        Self { name: entry.name, length: entry.stored_length }
    }
}

/// Ties go by name.
pub(crate) fn sort_largest_first(files: &mut [Unplaced]) {
    files.sort_by(|a, b| (Reverse(a.length), &a.name).cmp(&(Reverse(b.length), &b.name)));
}

/// Each of `files`, which come largest first, goes into the fullest message that has room. A message
/// is as long as the largest.
pub(crate) fn place_class(files: Vec<Unplaced>, class: u32) -> Placement {
    let message_bytes = files[0].length;
    let mut gaps = Gaps::new(message_bytes);
    let mut entries = Vec::with_capacity(files.len());
    for Unplaced { name, length } in files {
        // The first message is the fullest, so an empty file goes at its end.
        let (message, offset) = if length == 0 { (0, message_bytes) } else { gaps.take(length, 0) };
        entries.push(Entry::new(name, class, message, offset, length));
    }
    Placement::new(entries, message_bytes, Format::default())
}

/// The files of each folder, largest first.
pub(crate) fn by_folder(mut files: Vec<Unplaced>) -> Vec<Vec<Unplaced>> {
    fn folder(file: &Unplaced) -> &str {
        file.name.rsplit_once('/').map_or("", |(folder, _)| folder)
    }
    files.sort_by(|a, b| folder(a).cmp(folder(b)));
    let mut folders: Vec<Vec<Unplaced>> = Vec::new();
    for file in files {
        match folders.last_mut() {
            Some(last) if folder(&last[0]) == folder(&file) => last.push(file),
            _ => folders.push(vec![file]),
        }
    }
    for files in &mut folders {
        sort_largest_first(files);
    }
    folders
}

/// Adds the `files` of one folder to `entries`. They go into the gap of another folder only once all
/// that are left fit there.
pub(crate) fn place_together(files: Vec<Unplaced>, gaps: &mut Gaps, entries: &mut Vec<Entry>) {
    let mut left: u64 = files.iter().map(|file| file.length).sum();
    for Unplaced { name, length } in files {
        left -= length;
        let (message, offset) = gaps.take(length, left);
        entries.push(Entry::new(name, 0, message, offset, length));
    }
}

/// How many of `files`, which come largest first, form the first class.
fn first_class(files: &[Unplaced]) -> usize {
    let largest = files[0].length;
    let end = files.partition_point(|file| file.length > largest / CLASS_RATIO).max(CLASS_FILES);
    let splits = largest > SMALL_MESSAGE_BYTES && end + CLASS_FILES <= files.len();
    if splits { end } else { files.len() }
}
