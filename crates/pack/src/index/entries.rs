//! Writing the index pages: the sorted keys, with each file's place and date.

use std::collections::HashMap;
use std::iter::Peekable;
use std::ops::Range;
use std::sync::Arc;

use mupir_core::internal::{FileValue, LAST_DATE, Page, PieceCounts};
use mupir_core::limits::{self, within};
use mupir_core::{Entry, ManifestError};

use crate::error::PackError;
use crate::index::contents::{PendingFile, UNRANKED};
use crate::index::earlier::Earlier;
use crate::index::paging::{Bound, PageOutput, Pager};
use crate::index::placing::Placed;
use crate::index::sorter::Sorted;

/// An update shows so many of the names that it adds.
const SHOWN_NAMES: usize = 3;

/// What the entries are made from.
pub(super) struct Entries<'a> {
    pub(super) keys: &'a Sorted,
    pub(super) placed: &'a Placed,
    /// The number of the first blob of each batch.
    pub(super) first_blobs: &'a [usize],
    pub(super) ranks: &'a HashMap<String, u32>,
    /// No file from a source has a later date.
    pub(super) latest_date: u64,
    pub(super) earlier: Option<&'a Earlier<'a>>,
}

/// The index pages, and what was counted on the way.
#[derive(Default)]
pub(super) struct Written {
    pub(super) pages: Vec<(Bound, Page)>,
    pub(super) pieces: PieceCounts,
    pub(super) redirects: u32,
    pub(super) file_bytes: u64,
    pub(super) media_types: Vec<Arc<str>>,
    pub(super) popular: Vec<PopularName>,
    pub(super) new_names: NewNames,
}

/// A popular name that the library has.
pub(super) struct PopularName {
    pub(super) rank: u32,
    pub(super) name: String,
    /// A redirect has none.
    pub(super) messages: Range<u32>,
}

/// The names that an update publishes.
#[derive(Default)]
pub struct NewNames {
    /// How many there are.
    pub count: u64,
    /// The first few.
    pub first: Vec<String>,
}

/// A name of the earlier library, with its file unless it is a redirect.
type EarlierName = Result<(String, Option<Entry>), ManifestError>;

impl NewNames {
    /// Counts one, which sorts after the last.
    pub fn add(&mut self, name: &str) {
        self.count += 1;
        if self.first.len() < SHOWN_NAMES {
            self.first.push(name.to_owned());
        }
    }
}

impl Entries<'_> {
    pub(super) fn write(&self, output: &mut PageOutput<'_>) -> Result<Written, PackError> {
        let message_bytes = output.page_bytes() as u64;
        let mut written = Written::default();
        let mut earlier_pages = Vec::new();
        if let Some(earlier) = self.earlier {
            // The types keep their numbers, so that the entries keep their bytes.
            written.media_types = earlier.index.outline().media_types.clone();
            let pages = earlier.directory.index.iter();
            earlier_pages.extend(pages.map(|(bound, page)| (bound.to_vec(), page.message)));
        }
        let mut earlier_names = self.earlier.into_iter().flat_map(Earlier::names).peekable();
        let mut pager = Pager::new(output, earlier_pages);
        let mut last: &[u8] = &[];
        let mut file_value = Vec::new();
        let mut names = 0;
        for (key, mut value) in self.keys.iter() {
            let name = if key.contains(&0) { None } else { str::from_utf8(key).ok() };
            if key == std::mem::replace(&mut last, key) {
                // A page may have the same words twice in its title, or several such redirects.
                let Some(name) = name else { continue };
                return Err(PackError::Twice(name.to_owned()));
            }
            if let Some(name) = name {
                names = within("the number of files and redirects", names + 1, limits::ENTRIES)?;
                let before = find_earlier(&mut earlier_names, name, &mut written.new_names)?;
                match PendingFile::read(key, value) {
                    Some(file) => {
                        file_value.clear();
                        self.file(name, &file, before, message_bytes, &mut written)
                            .put(&mut file_value);
                        value = &file_value;
                    }
                    None => self.count_redirect(name, &mut written),
                }
            }
            pager.add(key, value)?;
        }
        written.pages = pager.finish()?;
        Ok(written)
    }

    /// The value of the file `name`, which was the file `before` in the earlier library.
    fn file(
        &self,
        name: &str,
        file: &PendingFile<'_>,
        before: Option<Entry>,
        message_bytes: u64,
        written: &mut Written,
    ) -> FileValue {
        let number = self.first_blobs[file.batch] + file.blob;
        let (blob, start) = (&self.placed.blobs[number], self.placed.starts[number]);
        let (message, offset) = ((start / message_bytes) as u32, start % message_bytes);
        let pieces = (offset + blob.stored_length).div_ceil(message_bytes) as u32;
        written.pieces.add(pieces.max(1));
        written.file_bytes += blob.length;
        if blob.rank != UNRANKED {
            let messages = message..message + pieces;
            written.popular.push(PopularName { rank: blob.rank, name: name.to_owned(), messages });
        }

        let own_date = file.date.min(self.latest_date);
        let date = match self.earlier.zip(before) {
            Some((earlier, before)) => {
                let place = earlier.place(&before);
                let is_unchanged = blob.length == place.length
                    && (blob.length == 0 || (blob.is_kept && start == place.start));
                let date = before.date().unwrap_or(0);
                if is_unchanged { date } else { own_date.max(date + 1) }
            }
            None => own_date,
        };
        let known = written.media_types.iter().position(|known| **known == *file.media_type);
        let media_type = known.unwrap_or_else(|| {
            written.media_types.push(file.media_type.into());
            written.media_types.len() - 1
        });
        FileValue {
            is_compressed: blob.is_compressed,
            message,
            offset,
            length: blob.length,
            stored_length: blob.stored_length,
            media_type: media_type as u32,
            date: date.min(LAST_DATE),
            tag: blob.tag(),
        }
    }

    fn count_redirect(&self, name: &str, written: &mut Written) {
        written.redirects += 1;
        if let Some(&rank) = self.ranks.get(name) {
            written.popular.push(PopularName { rank, name: name.to_owned(), messages: 0..0 });
        }
    }
}

/// Moves `earlier` past `name`, and gives the file that had it. A name that it lacks is one of the `new`.
fn find_earlier(
    earlier: &mut Peekable<impl Iterator<Item = EarlierName>>,
    name: &str,
    new: &mut NewNames,
) -> Result<Option<Entry>, ManifestError> {
    let is_reached =
        |next: &EarlierName| next.as_ref().ok().is_none_or(|(other, _)| **other <= *name);
    while let Some((other, file)) = earlier.next_if(is_reached).transpose()? {
        if other == name {
            return Ok(file);
        }
    }
    new.add(name);
    Ok(None)
}
