//! The entries of an archive: their paths and titles, and where each leads.

use std::borrow::Cow;
use std::cmp::Ordering;

use super::ZimError;
use super::header::{Header, Namespaces};
use super::parts::Parts;

/// In place of a media type's number, this marks a redirect.
const REDIRECT: u16 = 0xffff;
/// So do this and the next for two obsolete kinds of entry, which lead nowhere.
const DELETED: u16 = 0xfffd;
const LINK_TARGET: u16 = 0xfffe;

/// A longer chain of redirects is taken for a loop.
const REDIRECTS: usize = 50;

/// The most bytes in all media types together.
const MEDIA_TYPES_BYTES: usize = 16 << 20;

pub(super) struct Entry<'a> {
    pub(super) number: u32,
    pub(super) target: Target<'a>,
    namespace: u8,
    path: Cow<'a, [u8]>,
    title: Cow<'a, [u8]>,
}

#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    Blob(Blob<'a>),
    /// The entry of this number.
    Redirect(u32),
    Nothing,
}

/// The bytes of a file.
#[derive(Clone, Copy)]
pub(super) struct Blob<'a> {
    pub(super) media_type: &'a str,
    pub(super) cluster: u32,
    /// Its place in the cluster.
    pub(super) number: u32,
}

impl Blob<'_> {
    pub(super) fn is_page(&self) -> bool {
        let essence = self.media_type.split(';').next().unwrap_or_default().trim();
        ["text/html", "application/xhtml+xml"].iter().any(|page| essence.eq_ignore_ascii_case(page))
    }
}

impl Entry<'_> {
    /// What entries are sorted by.
    pub(super) fn key(&self) -> (u8, &[u8]) {
        (self.namespace, &self.path)
    }

    /// An archive leaves out a title that equals the path.
    pub(super) fn title(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(if self.title.is_empty() { &self.path } else { &self.title })
    }
}

pub(super) struct Directory {
    pub(super) parts: Parts,
    pub(super) header: Header,
    media_types: Vec<String>,
}

impl Directory {
    pub(super) fn new(parts: Parts, header: Header) -> Result<Self, ZimError> {
        let mut media_types = Vec::new();
        let mut bytes = 0;
        let mut reader = parts.reader(header.media_types_at);
        loop {
            let text = reader.text()?;
            if text.is_empty() {
                return Ok(Self { parts, header, media_types });
            }
            bytes += text.len();
            if bytes > MEDIA_TYPES_BYTES || media_types.len() == usize::from(DELETED) {
                return Err(ZimError::Damaged("its list of media types has no end"));
            }
            media_types.push(String::from_utf8_lossy(&text).into_owned());
        }
    }

    pub(super) fn entry(&self, number: u32) -> Result<Entry<'_>, ZimError> {
        let mut reader = self.parts.reader(self.header.entries.get(&self.parts, number)?);
        let kind = reader.u16()?;
        let [_parameter_bytes, namespace] = reader.array()?;
        let _revision = reader.u32()?;
        let target = match kind {
            REDIRECT => Target::Redirect(reader.u32()?),
            DELETED | LINK_TARGET => Target::Nothing,
            _ => {
                let Some(media_type) = self.media_types.get(usize::from(kind)) else {
                    return Err(ZimError::Damaged("an entry has a media type that is not listed"));
                };
                Target::Blob(Blob { media_type, cluster: reader.u32()?, number: reader.u32()? })
            }
        };
        Ok(Entry { number, target, namespace, path: reader.text()?, title: reader.text()? })
    }

    pub(super) fn find(&self, namespace: u8, path: &str) -> Result<Option<u32>, ZimError> {
        let (mut low, mut high) = (0, self.header.entries.count);
        while low < high {
            let middle = low.midpoint(high);
            match self.entry(middle)?.key().cmp(&(namespace, path.as_bytes())) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(Some(middle)),
                Ordering::Greater => high = middle,
            }
        }
        Ok(None)
    }

    /// The file that an entry is, or that its redirects end at.
    pub(super) fn follow(
        &self,
        mut number: u32,
    ) -> Result<Option<(Entry<'_>, Blob<'_>)>, ZimError> {
        for _ in 0..=REDIRECTS {
            let entry = self.entry(number)?;
            match entry.target {
                Target::Blob(blob) => return Ok(Some((entry, blob))),
                Target::Redirect(next) => number = next,
                Target::Nothing => break,
            }
        }
        Ok(None)
    }

    /// Whether an entry is for readers, unlike metadata and search indexes.
    pub(super) fn is_content(&self, entry: &Entry) -> bool {
        match self.header.namespaces {
            Namespaces::Old => !matches!(entry.namespace, b'M' | b'X' | b'Z'),
            Namespaces::New => entry.namespace == b'C',
        }
    }

    /// What the archive's own links call a content entry.
    pub(super) fn name<'a>(&self, entry: &'a Entry) -> Cow<'a, str> {
        let path = String::from_utf8_lossy(&entry.path);
        match self.header.namespaces {
            Namespaces::Old => format!("{}/{path}", char::from(entry.namespace)).into(),
            Namespaces::New => path,
        }
    }
}
