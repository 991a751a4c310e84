//! The start of an archive, which says where the rest is, and the checksum at its end.

use md5::{Digest, Md5};

use super::ZimError;
use super::parts::Parts;
use crate::parallel::{OnProgress, Progress};

pub(super) const MAGIC: [u8; 4] = *b"ZIM\x04";
const HEADER_BYTES: u64 = 80;
const CHECKSUM_BYTES: u64 = 16;

/// How much is hashed between two reports of progress.
const STEP_BYTES: u64 = 4 << 20;

/// How an archive tells its content from the rest.
#[derive(Clone, Copy)]
pub(super) enum Namespaces {
    /// Articles are in `A`, pictures in `I`, and so on, and links hold those letters.
    Old,
    /// All content is in `C`, which links leave out.
    New,
}

/// A list of 64-bit offsets that lies within the archive.
#[derive(Clone, Copy)]
pub(super) struct Offsets {
    start: u64,
    pub(super) count: u32,
}

impl Offsets {
    fn new(parts: &Parts, start: u64, count: u32) -> Result<Self, ZimError> {
        if start.saturating_add(8 * u64::from(count)) > parts.length() {
            return Err(ZimError::Damaged("a list of entries or clusters runs past its end"));
        }
        Ok(Self { start, count })
    }

    pub(super) fn get(self, parts: &Parts, number: u32) -> Result<u64, ZimError> {
        if number >= self.count {
            return Err(ZimError::Damaged("it refers to an entry or cluster that it lacks"));
        }
        parts.reader(self.start + 8 * u64::from(number)).u64()
    }
}

pub(super) struct Header {
    pub(super) namespaces: Namespaces,
    /// In the order of their namespaces and paths.
    pub(super) entries: Offsets,
    pub(super) clusters: Offsets,
    pub(super) media_types_at: u64,
    pub(super) main_page: Option<u32>,
    checksum_at: Option<u64>,
}

impl Header {
    pub(super) fn parse(parts: &Parts) -> Result<Self, ZimError> {
        let found = parts.length();
        let mut reader = parts.reader(0);
        if reader.array().is_ok_and(|magic| magic != MAGIC) {
            return Err(ZimError::Foreign);
        }
        if found < HEADER_BYTES {
            return Err(ZimError::Truncated { found, needed: HEADER_BYTES });
        }
        let (major, minor) = (reader.u16()?, reader.u16()?);
        if !matches!(major, 5 | 6) {
            return Err(ZimError::Version(major));
        }
        let _uuid: [u8; 16] = reader.array()?;
        let (entries, clusters) = (reader.u32()?, reader.u32()?);
        let entries_at = reader.u64()?;
        let _titles_at = reader.u64()?;
        let clusters_at = reader.u64()?;
        let media_types_at = reader.u64()?;
        let main_page = reader.u32()?;
        let _layout_page = reader.u32()?;

        // The first archives had no checksum, and their media types start in place of its offset.
        let mut checksum_at = None;
        if media_types_at >= HEADER_BYTES {
            let offset = reader.u64()?;
            let needed = offset.saturating_add(CHECKSUM_BYTES);
            if found < needed {
                return Err(ZimError::Truncated { found, needed });
            }
            checksum_at = Some(offset);
        } else if media_types_at != HEADER_BYTES - 8 {
            return Err(ZimError::Damaged("its media types start inside its header"));
        }
        Ok(Self {
            namespaces: if minor == 0 { Namespaces::Old } else { Namespaces::New },
            entries: Offsets::new(parts, entries_at, entries)?,
            clusters: Offsets::new(parts, clusters_at, clusters)?,
            media_types_at,
            main_page: Some(main_page).filter(|number| *number != u32::MAX),
            checksum_at,
        })
    }

    /// Compares the checksum with the MD5 of all that comes before it.
    pub(super) fn check(&self, parts: &Parts, on_progress: OnProgress) -> Result<(), ZimError> {
        let Some(end) = self.checksum_at else { return Ok(()) };
        let progress = Progress::new(end, on_progress);
        let mut hasher = Md5::new();
        let mut offset = 0;
        while offset < end {
            let rest = parts.rest_of_part(offset);
            let step = STEP_BYTES.min(end - offset).min(rest.len() as u64);
            hasher.update(&rest[..step as usize]);
            progress.add(step);
            offset += step;
        }
        let checksum: [u8; CHECKSUM_BYTES as usize] = parts.reader(end).array()?;
        if hasher.finalize()[..] != checksum {
            return Err(ZimError::Checksum);
        }
        Ok(())
    }
}
