//! What the root of an indexed library holds.

use std::sync::Arc;

use crate::library::class::ClassSize;
use crate::library::index::page::Page;
use crate::library::widths::PieceCounts;
use crate::limits;
use crate::reader::{Reader, put_counted, put_varint};

/// The version of a manifest that is such a root.
pub(crate) const VERSION: u32 = 4;

/// What a library says of itself. A text that it lacks is empty, and all are untrusted.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct About {
    /// What its readers call it.
    pub title: String,
    /// A sentence or two on what it holds.
    pub description: String,
    /// The name to start reading at.
    pub main_page: String,
    /// The name of its icon.
    pub icon: String,
}

/// The root's fields.
#[derive(Clone)]
pub struct Outline {
    /// Its one class.
    pub size: ClassSize,
    /// How many files have how many pieces. The widths follow from that.
    pub pieces: PieceCounts,
    /// How many redirects there are.
    pub redirects: u32,
    /// The sizes of the files, added up.
    pub file_bytes: u64,
    /// What they take in the library, where equal files count once.
    pub stored_bytes: u64,
    /// The size of the zstd dictionary, which is 0 if there is none.
    pub dictionary_bytes: u64,
    /// How many messages the public order starts with.
    pub ordered: u32,
    /// Its own texts.
    pub about: About,
    /// An entry names its media type by its place here.
    pub media_types: Vec<Arc<str>>,
    /// The parts of the directory, in the order of their keys.
    pub parts: Vec<Page>,
}

impl Outline {
    /// How many files there are.
    pub fn files(&self) -> u32 {
        self.pieces.iter().fold(0, |sum, (_, files)| sum.saturating_add(files))
    }

    /// The stored form, whose hash is the library's id.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = VERSION.to_le_bytes().to_vec();
        let numbers = [
            self.size.messages.into(),
            self.size.message_bytes,
            self.redirects.into(),
            self.file_bytes,
            self.stored_bytes,
            self.dictionary_bytes,
            self.ordered.into(),
        ];
        for number in numbers.into_iter().chain(self.pieces.0.map(u64::from)) {
            put_varint(&mut bytes, number);
        }
        let About { title, description, main_page, icon } = &self.about;
        for text in [title, description, main_page, icon] {
            put_counted(&mut bytes, text.as_bytes());
        }
        put_varint(&mut bytes, self.media_types.len() as u64);
        for media_type in &self.media_types {
            put_counted(&mut bytes, media_type.as_bytes());
        }
        for part in &self.parts {
            part.put(&mut bytes);
        }
        bytes
    }

    /// Reads the stored form, and checks it against the limits.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        if bytes.len() as u64 > limits::ROOT_BYTES {
            return None;
        }
        let mut reader = Reader(bytes.get(size_of_val(&VERSION)..)?);
        let mut outline = Self {
            size: ClassSize { messages: reader.small_varint()?, message_bytes: reader.varint()? },
            redirects: reader.small_varint()?,
            file_bytes: reader.varint()?,
            stored_bytes: reader.varint()?,
            dictionary_bytes: reader.varint()?,
            ordered: reader.small_varint()?,
            pieces: PieceCounts::default(),
            about: About::default(),
            media_types: Vec::new(),
            parts: Vec::new(),
        };
        for files in &mut outline.pieces.0 {
            *files = reader.small_varint()?;
        }
        let About { title, description, main_page, icon } = &mut outline.about;
        for text in [title, description, main_page, icon] {
            *text = reader.text()?.to_owned();
        }
        for _ in 0..reader.varint()? {
            outline.media_types.push(reader.text()?.into());
        }
        while !reader.0.is_empty() {
            outline.parts.push(Page::read(&mut reader)?);
        }
        outline.is_within_limits().then_some(outline)
    }

    fn is_within_limits(&self) -> bool {
        let ClassSize { messages, message_bytes } = self.size;
        let files = u64::from(self.files());
        (1..=limits::MESSAGES).contains(&messages.into())
            && limits::PAGE_BYTES.contains(&message_bytes)
            && files > 0
            && files + u64::from(self.redirects) <= limits::ENTRIES
            && self.dictionary_bytes <= limits::DICTIONARY_BYTES
            && self.ordered <= messages
            && (1..=limits::DIRECTORY_BYTES).contains(&(self.parts.len() as u64 * message_bytes))
            && self.parts.iter().all(|part| part.message < messages)
    }
}
