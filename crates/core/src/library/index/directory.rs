//! The directory: where each page of an indexed library is, and its hash.

use std::ops::Range;

use bytes::Bytes;

use crate::library::error::ManifestError;
use crate::library::index::outline::Outline;
use crate::library::index::page::{Page, PageReader};
use crate::limits;
use crate::reader::Reader;

/// What a page holds. Its number is the first byte of its key in the directory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PageKind {
    /// Some of the zstd dictionary.
    Dictionary = 1,
    /// The hashes of consecutive messages.
    Hashes = 2,
    /// The numbers of the messages that the public order starts with.
    Order = 3,
    /// Entries.
    Index = 4,
}

/// The pages of each kind, in order.
#[derive(Default)]
pub struct Directory {
    /// They hold the dictionary end to end.
    pub dictionary: Vec<Page>,
    /// Any message past the last that they cover is a page, or is zeros.
    pub hashes: Vec<Page>,
    /// They hold 4 bytes for each message.
    pub order: Vec<Page>,
    /// Each comes with a key that sorts after all keys of the page before, and not after any of its own.
    pub index: Vec<(Box<[u8]>, Page)>,
    /// The first key and the message of each of its own parts.
    pub parts: Vec<(Vec<u8>, u32)>,
    /// All of those pages and parts, by their messages.
    by_message: Vec<Page>,
}

impl PageKind {
    /// The key in the directory of a page of this kind. Index pages have their own key as the `rest`, and
    /// others their number in 4 bytes, the highest first.
    pub fn key(self, rest: &[u8]) -> Vec<u8> {
        [&[self as u8], rest].concat()
    }
}

impl Directory {
    /// Reads the `parts` that `outline` lists, and checks them.
    pub(crate) fn parse(outline: &Outline, parts: &[Bytes]) -> Result<Self, ManifestError> {
        let mut directory = Self { by_message: outline.parts.clone(), ..Self::default() };
        let mut last_key: Vec<u8> = Vec::new();
        let mut key_bytes: u64 = 0;
        for (part, bytes) in outline.parts.iter().zip(parts) {
            if !part.matches(bytes) {
                return Err(ManifestError::Index(
                    "a part of the directory does not match the root",
                ));
            }
            let mut reader = PageReader::new(bytes);
            let mut value = reader.advance()?;
            if reader.key() <= &last_key[..] {
                return Err(ManifestError::Index("the directory is out of order"));
            }
            directory.parts.push((reader.key().to_vec(), part.message));
            while let Some(page) = value {
                key_bytes += reader.key().len() as u64;
                if key_bytes > limits::DIRECTORY_BYTES {
                    return Err(ManifestError::Index("the directory's keys pass their limit"));
                }
                directory
                    .add(reader.key(), page)
                    .ok_or(ManifestError::Index("a bad page number"))?;
                value = reader.advance()?;
            }
            last_key = reader.key().to_vec();
        }
        directory.by_message.sort_unstable_by_key(|page| page.message);
        directory.check(outline)?;
        Ok(directory)
    }

    /// Every page and part, by their messages.
    pub fn pages(&self) -> &[Page] {
        &self.by_message
    }

    /// The first of those among `messages`.
    pub fn page_among(&self, messages: Range<u32>) -> Option<Page> {
        let place = self.by_message.partition_point(|page| page.message < messages.start);
        self.by_message.get(place).copied().filter(|page| page.message < messages.end)
    }

    /// The place among the index pages of the one that would have `key`.
    pub(crate) fn place_of(&self, key: &[u8]) -> usize {
        self.index.partition_point(|(first, _)| **first <= *key) - 1
    }

    fn add(&mut self, key: &[u8], value: &[u8]) -> Option<()> {
        let page = Page::read(&mut Reader(value))?;
        self.by_message.push(page);
        let (&kind, rest) = key.split_first()?;
        if kind == PageKind::Index as u8 {
            self.index.push((rest.into(), page));
            return Some(());
        }
        let lists = [
            (PageKind::Dictionary, &mut self.dictionary),
            (PageKind::Hashes, &mut self.hashes),
            (PageKind::Order, &mut self.order),
        ];
        let (_, list) = lists.into_iter().find(|(known, _)| *known as u8 == kind)?;
        if rest != (list.len() as u32).to_be_bytes() {
            return None;
        }
        list.push(page);
        Some(())
    }

    fn check(&self, outline: &Outline) -> Result<(), ManifestError> {
        let size = outline.size;
        let numbers_per_page = size.message_bytes / size_of::<u32>() as u64;
        let fault = if !self.by_message.is_sorted_by(|a, b| a.message < b.message) {
            "two pages overlap"
        } else if self.page_among(size.messages..u32::MAX).is_some() {
            "a page lies past the last message"
        } else if self.index.first().is_none_or(|(first, _)| !first.is_empty()) {
            "the first index page is missing"
        } else if self.dictionary.len() as u64
            != outline.dictionary_bytes.div_ceil(size.message_bytes)
        {
            "the dictionary has another length than the root states"
        } else if self.order.len() as u64 != u64::from(outline.ordered).div_ceil(numbers_per_page) {
            "the public order has another length than the root states"
        } else {
            return Ok(());
        };
        Err(ManifestError::Index(fault))
    }
}
