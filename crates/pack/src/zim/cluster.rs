//! Clusters: the bytes of many files, compressed together or not at all.
//!
//! After a byte that says how, a cluster has a table with the offset of each blob and of the end of the
//! last, and then the blobs. Offsets count from the start of the table.

use std::io::Read;
use std::ops::Range;

use lzma_rust2::XzReader;

use super::ZimError;
use super::directory::Directory;
use super::parts::Parts;

/// The most that a compressed cluster may expand to. Writers aim at 1 or 2 MiB.
const EXPANDED_BYTES: u64 = 512 << 20;

/// The most memory for an xz decoder. The strongest preset needs half of it.
const XZ_KIB: u32 = 130 << 10;

/// In a cluster's first byte, the bits that name its compression.
const COMPRESSION: u8 = 0x0f;
/// The bit that makes its offsets 8 bytes wide, in place of 4.
const EXTENDED: u8 = 0x10;

const BAD_TABLE: ZimError = ZimError::Damaged("a cluster has a wrong table of offsets");

pub(super) struct Cluster<'a> {
    body: Body<'a>,
    /// The bytes in one offset.
    width: u64,
}

/// The table and the blobs.
enum Body<'a> {
    /// In the archive, from this offset. They may be too large for the memory.
    Plain(&'a Parts, u64),
    Expanded(Vec<u8>),
}

impl<'a> Cluster<'a> {
    pub(super) fn read(directory: &'a Directory, number: u32) -> Result<Self, ZimError> {
        let parts = &directory.parts;
        let offset = directory.header.clusters.get(parts, number)?;
        let mut reader = parts.reader(offset);
        let [info] = reader.array()?;
        let width = if info & EXTENDED == 0 { 4 } else { 8 };
        let body = match info & COMPRESSION {
            0 | 1 => Body::Plain(parts, offset + 1),
            4 => Body::Expanded(expand(XzReader::new_mem_limit(reader, false, XZ_KIB), width)?),
            5 => {
                let decoder = zstd::Decoder::with_buffer(reader).map_err(ZimError::Decompress)?;
                Body::Expanded(expand(decoder.single_frame(), width)?)
            }
            other => return Err(ZimError::Compression(other)),
        };
        Ok(Self { body, width })
    }

    /// Where the blob of this number is, which is within the cluster.
    pub(super) fn blob(&self, number: u32) -> Result<Range<u64>, ZimError> {
        let number = u64::from(number);
        let table_bytes = self.offset(0)?;
        if number + 1 >= table_bytes / self.width {
            return Err(ZimError::Damaged("an entry refers to a blob that its cluster lacks"));
        }
        let (start, end) = (self.offset(number)?, self.offset(number + 1)?);
        if start < table_bytes || end < start || end > self.length() {
            return Err(BAD_TABLE);
        }
        Ok(start..end)
    }

    pub(super) fn fill(&self, offset: u64, buffer: &mut [u8]) -> Result<(), ZimError> {
        match &self.body {
            Body::Plain(parts, start) => parts.fill(start + offset, buffer),
            Body::Expanded(bytes) => {
                let mut rest = bytes.get(offset as usize..).ok_or(BAD_TABLE)?;
                rest.read_exact(buffer).map_err(|_| BAD_TABLE)
            }
        }
    }

    fn offset(&self, number: u64) -> Result<u64, ZimError> {
        let mut bytes = [0; 8];
        self.fill(number * self.width, &mut bytes[..self.width as usize])?;
        Ok(u64::from_le_bytes(bytes))
    }

    /// No blob ends after this.
    fn length(&self) -> u64 {
        match &self.body {
            Body::Plain(parts, start) => parts.length() - start,
            Body::Expanded(bytes) => bytes.len() as u64,
        }
    }
}

/// Decompresses the first offset, which is the table's length, then the table, whose last offset is the
/// length of the whole, and then the blobs.
fn expand(mut decoder: impl Read, width: u64) -> Result<Vec<u8>, ZimError> {
    let mut bytes = Vec::new();
    expand_to(&mut decoder, &mut bytes, width)?;
    let table_bytes = last_offset(&bytes, width);
    expand_to(&mut decoder, &mut bytes, table_bytes)?;
    let length = last_offset(&bytes, width);
    expand_to(&mut decoder, &mut bytes, length)?;
    Ok(bytes)
}

fn last_offset(table: &[u8], width: u64) -> u64 {
    let mut bytes = [0; 8];
    bytes[..width as usize].copy_from_slice(&table[table.len() - width as usize..]);
    u64::from_le_bytes(bytes)
}

fn expand_to(decoder: impl Read, bytes: &mut Vec<u8>, length: u64) -> Result<(), ZimError> {
    if length > EXPANDED_BYTES {
        return Err(ZimError::ClusterTooLarge { found: length, limit: EXPANDED_BYTES });
    }
    let more = length.checked_sub(bytes.len() as u64).ok_or(BAD_TABLE)?;
    decoder.take(more).read_to_end(bytes).map_err(ZimError::Decompress)?;
    if (bytes.len() as u64) < length {
        return Err(ZimError::Damaged("a cluster is shorter than its table says"));
    }
    Ok(())
}
