//! Cutting sorted keys into pages, and writing pages into messages.
//!
//! A page of the earlier library keeps its message and its range of keys, and splits only when it is full. So a
//! change to one key changes one page, or two.

use std::fs::File;
use std::iter::Peekable;
use std::os::unix::fs::FileExt;
use std::vec;

use mupir_core::internal::{Gaps, Page, PageReader, PageWriter, shared_start};
use mupir_core::limits::{self, within};

use crate::error::PackError;

/// A new page is left empty by this part, so that the first few changes do not split it.
const SPARE_DIVISOR: usize = 64;

/// Writes pages into a pack.
pub(super) struct PageOutput<'a> {
    pub(super) file: &'a File,
    /// Where the messages start in it.
    pub(super) start: u64,
    pub(super) gaps: Gaps,
}

/// A page's first key, or one that sorts between that and the last key of the page before.
pub(super) type Bound = Vec<u8>;

pub(super) struct Pager<'a, 'b> {
    output: &'a mut PageOutput<'b>,
    /// The earlier library's pages that are still to come.
    earlier: Peekable<vec::IntoIter<(Bound, u32)>>,
    /// The message of the earlier page for the present keys, until it is used.
    message: Option<u32>,
    /// The page before `open`, if that split off it. It waits to share their keys evenly.
    full: Option<(Bound, PageWriter)>,
    open: (Bound, PageWriter),
    written: Vec<(Bound, Page)>,
}

impl PageOutput<'_> {
    pub(super) fn page_bytes(&self) -> usize {
        self.gaps.size().message_bytes as usize
    }

    /// Writes `bytes` as a page, into `message` or else into an empty one.
    pub(super) fn write(&mut self, message: Option<u32>, bytes: &[u8]) -> Result<Page, PackError> {
        let page_bytes = self.page_bytes() as u64;
        let message = message.unwrap_or_else(|| self.gaps.take(page_bytes, 0).0);
        within("the number of messages", u64::from(message) + 1, limits::MESSAGES)
            .map_err(PackError::Messages)?;
        let mut page = bytes.to_vec();
        page.resize(self.page_bytes(), 0);
        self.file.write_all_at(&page, self.start + u64::from(message) * page_bytes)?;
        Ok(Page { message, hash: blake3::hash(&page).into() })
    }

    /// Writes `bytes` as consecutive pages, which take the messages of the `earlier` ones first.
    pub(super) fn write_all(
        &mut self,
        earlier: &[Page],
        bytes: &[u8],
    ) -> Result<Vec<Page>, PackError> {
        let mut pages = Vec::new();
        for (place, page) in bytes.chunks(self.page_bytes()).enumerate() {
            pages.push(self.write(earlier.get(place).map(|page| page.message), page)?);
        }
        Ok(pages)
    }
}

impl<'a, 'b> Pager<'a, 'b> {
    pub(super) fn new(output: &'a mut PageOutput<'b>, earlier: Vec<(Bound, u32)>) -> Self {
        let earlier = earlier.into_iter().peekable();
        Self {
            output,
            earlier,
            message: None,
            full: None,
            open: Default::default(),
            written: Vec::new(),
        }
    }

    /// Adds `key`, which sorts after the last.
    pub(super) fn add(&mut self, key: &[u8], value: &[u8]) -> Result<(), PackError> {
        while let Some((bound, message)) = self.earlier.next_if(|(bound, _)| bound[..] <= *key) {
            self.close()?;
            self.open.0 = bound;
            self.message = Some(message);
        }
        let page_bytes = self.output.page_bytes();
        let is_earlier_page = self.message.is_some() && self.full.is_none();
        let most =
            if is_earlier_page { page_bytes } else { page_bytes - page_bytes / SPARE_DIVISOR };
        if self.open.1.add(key, value, most) {
            return Ok(());
        }
        if !self.open.1.bytes().is_empty() {
            let next = (bound_between(self.open.1.last_key(), key), PageWriter::default());
            let full = std::mem::replace(&mut self.open, next);
            if let Some(page) = self.full.replace(full) {
                self.write(page)?;
            }
        }
        match self.open.1.add(key, value, page_bytes) {
            true => Ok(()),
            false => Err(PackError::PageSize(
                page_bytes as u64,
                PageWriter::most_bytes(key, value) as u64,
            )),
        }
    }

    /// Each page after its bound, of which the first is empty.
    pub(super) fn finish(mut self) -> Result<Vec<(Bound, Page)>, PackError> {
        self.close()?;
        if let Some((first, _)) = self.written.first_mut() {
            first.clear();
        }
        Ok(self.written)
    }

    /// Writes what is left of the present keys. If there are none, the page before takes their range.
    fn close(&mut self) -> Result<(), PackError> {
        let open = std::mem::take(&mut self.open);
        let pages = match self.full.take() {
            Some(full) => {
                Vec::from(evened(&full, &open.1, self.output.page_bytes()).unwrap_or([full, open]))
            }
            None => vec![open],
        };
        for page in pages.into_iter().filter(|(_, page)| !page.bytes().is_empty()) {
            self.write(page)?;
        }
        Ok(())
    }

    fn write(&mut self, (bound, page): (Bound, PageWriter)) -> Result<(), PackError> {
        self.written.push((bound, self.output.write(self.message.take(), page.bytes())?));
        Ok(())
    }
}

/// The keys of two neighbouring pages in two of about one size, if they fit.
fn evened(
    (bound, full): &(Bound, PageWriter),
    open: &PageWriter,
    page_bytes: usize,
) -> Option<[(Bound, PageWriter); 2]> {
    let half = (full.bytes().len() + open.bytes().len()) / 2;
    let mut first = PageWriter::default();
    let mut second: (Bound, PageWriter) = Default::default();
    for page in [full, open] {
        let mut reader = PageReader::new(page.bytes());
        while let Some(value) = reader.advance().ok()? {
            if second.1.bytes().is_empty() {
                if first.add(reader.key(), value, half) {
                    continue;
                }
                second.0 = bound_between(first.last_key(), reader.key());
            }
            if first.bytes().is_empty() || !second.1.add(reader.key(), value, page_bytes) {
                return None;
            }
        }
    }
    Some([(bound.clone(), first), second])
}

/// The shortest start of `next` that sorts after `last`.
fn bound_between(last: &[u8], next: &[u8]) -> Bound {
    next[..=shared_start(last, next)].to_vec()
}
