//! The files of an archive, read as one run of bytes.

use std::borrow::Cow;
use std::fs::{self, File};
use std::io::{self, BufRead, Read};
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::ZimError;
use crate::error::PackError;

const OUTSIDE: ZimError = ZimError::Damaged("an offset points past its end");

/// The most bytes in a path, a title or a media type.
const TEXT_BYTES: u64 = 1 << 16;

/// Where the bytes of an archive are.
pub(super) struct Files {
    /// At least one, in order.
    pub(super) paths: Vec<PathBuf>,
    /// Of a split archive, the first part that is not there.
    next: Option<PathBuf>,
}

impl Files {
    /// `x.zim` stands for itself or else for `x.zimaa`, `x.zimab` and so on. So does each of those.
    pub(super) fn find(path: &Path) -> Result<Self, ZimError> {
        let whole = Self { paths: vec![path.to_owned()], next: None };
        let is_absent = has_whole_name(path) && !path.exists();
        if !is_absent && !has_part_name(path) {
            return Ok(whole);
        }
        let mut paths = Vec::new();
        let mut next = None;
        for part in part_names(path) {
            match (part.exists(), &next) {
                (true, None) => paths.push(part),
                (true, Some(missing)) => return Err(ZimError::MissingPart(PathBuf::from(missing))),
                (false, None) => next = Some(part),
                (false, Some(_)) => {}
            }
        }
        Ok(if paths.is_empty() { whole } else { Self { paths, next } })
    }

    pub(super) fn map(&self) -> Result<Parts, PackError> {
        let mut maps = Vec::new();
        for path in &self.paths {
            maps.push(map(path).map_err(|error| PackError::Read(path.clone(), error))?);
        }
        Ok(Parts::new(maps))
    }

    /// Names the part that may be missing, if `error` is that there are too few bytes.
    pub(super) fn explain(&self, error: ZimError) -> ZimError {
        match (error, &self.next) {
            (ZimError::Truncated { found, needed }, Some(next)) => {
                ZimError::ShortParts { found, needed, next: next.clone() }
            }
            (error, _) => error,
        }
    }
}

fn map(path: &Path) -> io::Result<Bytes> {
    // Opening a named pipe would wait for its writer.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    mupir_wire::internal::map(&File::open(path)?)
}

pub(super) fn has_whole_name(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("zim"))
}

pub(super) fn has_part_name(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default().as_encoded_bytes();
    matches!(extension, [b'z', b'i', b'm', b'a'..=b'z', b'a'..=b'z'])
}

fn part_names(path: &Path) -> impl Iterator<Item = PathBuf> {
    ('a'..='z').flat_map(move |first| {
        ('a'..='z').map(move |second| path.with_extension(format!("zim{first}{second}")))
    })
}

/// The bytes of an archive. Anything in it may lie across two parts.
pub(super) struct Parts {
    /// Each with the offset just past its end.
    parts: Vec<(u64, Bytes)>,
}

impl Parts {
    pub(super) fn new(maps: Vec<Bytes>) -> Self {
        let mut end = 0;
        let mut parts = Vec::new();
        for map in maps {
            end += map.len() as u64;
            parts.push((end, map));
        }
        Self { parts }
    }

    pub(super) fn length(&self) -> u64 {
        self.parts.last().map_or(0, |(end, _)| *end)
    }

    /// The bytes from `offset` to the end of its part. There are none past the end of the archive.
    pub(super) fn rest_of_part(&self, offset: u64) -> &[u8] {
        match self.parts.get(self.parts.partition_point(|(end, _)| *end <= offset)) {
            Some((end, part)) => &part[part.len() - (end - offset) as usize..],
            None => &[],
        }
    }

    pub(super) fn reader(&self, offset: u64) -> Reader<'_> {
        Reader { parts: self, offset }
    }

    pub(super) fn fill(&self, offset: u64, buffer: &mut [u8]) -> Result<(), ZimError> {
        self.reader(offset).read_exact(buffer).map_err(|_| OUTSIDE)
    }
}

/// Reads on from an offset. Numbers are little-endian.
pub(super) struct Reader<'a> {
    parts: &'a Parts,
    offset: u64,
}

impl<'a> Reader<'a> {
    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N], ZimError> {
        let mut bytes = [0; N];
        self.read_exact(&mut bytes).map_err(|_| OUTSIDE)?;
        Ok(bytes)
    }

    pub(super) fn u16(&mut self) -> Result<u16, ZimError> {
        self.array().map(u16::from_le_bytes)
    }

    pub(super) fn u32(&mut self) -> Result<u32, ZimError> {
        self.array().map(u32::from_le_bytes)
    }

    pub(super) fn u64(&mut self) -> Result<u64, ZimError> {
        self.array().map(u64::from_le_bytes)
    }

    /// The bytes before the next zero, which is passed over.
    pub(super) fn text(&mut self) -> Result<Cow<'a, [u8]>, ZimError> {
        let rest = self.parts.rest_of_part(self.offset);
        if let Some(length) = rest.iter().take(TEXT_BYTES as usize).position(|byte| *byte == 0) {
            self.consume(length + 1);
            return Ok(Cow::Borrowed(&rest[..length]));
        }
        let mut text = Vec::new();
        self.take(TEXT_BYTES).read_until(0, &mut text).map_err(|_| OUTSIDE)?;
        match text.pop() {
            Some(0) => Ok(Cow::Owned(text)),
            _ => Err(ZimError::Damaged("a path, title or media type has no end")),
        }
    }
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}

impl BufRead for Reader<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        Ok(self.parts.rest_of_part(self.offset))
    }

    fn consume(&mut self, length: usize) {
        self.offset += length as u64;
    }
}
