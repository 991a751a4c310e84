//! What follows the packets in the cache of an indexed library: its pages, and each small update since.
//!
//! An amendment is added at the end of the file, so an update takes a time that follows the change, and whoever
//! has the file mapped sees none of it. One that is not whole counts as not there.
//!
//! The first has the pages that the cache holds, and each other has a small update. After 256 of them, or once
//! they are a quarter of the file, an update writes the file anew.
//!
//! | Bytes | Field of an amendment |
//! |---|---|
//! | 8 + length | Its head. That has a cache's fields as far as the manifest; 4 bytes that are 0 if it holds the directory, 1 with the hash pages, or 2 with the index pages too; the messages that are its pages, and those that have changed, each as a count and numbers of 4 bytes; and the hash of its packets. |
//! | 32 | The hash of the head |
//! | the rest | Its pages, and then the packets of each changed message |

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use mupir_core::Manifest;
use mupir_core::internal::{Holding, Reader};

use crate::cache::header::Header;

const HOLDINGS: [Holding; 3] = [Holding::Directory, Holding::Hashes, Holding::Index];

/// A cache's library from here on, and what it needs beside all that came before.
pub(crate) struct Amendment {
    pub(crate) header: Header,
    /// Only its root is stored.
    pub(crate) manifest: Manifest,
    pub(crate) holding: Holding,
    /// Whole messages, by their numbers.
    pub(crate) pages: Vec<(u32, Bytes)>,
    /// The messages whose packets are new.
    pub(crate) changed: Vec<u32>,
    /// For each of those, its packets of each part of the plan.
    pub(crate) packets: Bytes,
    pub(crate) packets_hash: blake3::Hash,
}

impl Amendment {
    /// The one that `bytes` start with, if it is whole. They then lose it.
    pub(crate) fn take(bytes: &mut Bytes) -> Option<Self> {
        let mut reader = Reader(bytes);
        let head_bytes = reader.u64()?;
        let mut head = Reader(reader.take(head_bytes)?);
        if blake3::hash(head.0) != reader.array::<{ blake3::OUT_LEN }>()? {
            return None;
        }
        let (header, root_bytes) = Header::read(&mut head).ok()?;
        let manifest = Manifest::open(bytes.slice_ref(head.take(root_bytes)?)).ok()?;
        let holding = *HOLDINGS.get(head.u32()? as usize)?;
        let (numbers, changed) = (read_numbers(&mut head)?, read_numbers(&mut head)?);
        let mut pages = Vec::new();
        for number in numbers {
            pages.push((number, bytes.slice_ref(reader.take(manifest.message_bytes())?)));
        }
        let each: u64 = header.parts().map(|part| part.segment().cached_bytes()).sum();
        let packets = bytes.slice_ref(reader.take(each.checked_mul(changed.len() as u64)?)?);
        let packets_hash = head.array()?.into();
        *bytes = bytes.slice(bytes.len() - reader.0.len()..);
        Some(Self { header, manifest, holding, pages, changed, packets, packets_hash })
    }

    /// Writes it into `file` at `start`, which must be the end. Its head goes last, and makes it count.
    pub(crate) fn write(&self, file: &File, start: u64) -> io::Result<()> {
        let mut head = self.header.to_bytes(&self.manifest);
        head.extend_from_slice(self.manifest.bytes());
        let holding = HOLDINGS.iter().position(|&known| known == self.holding).unwrap_or(0);
        head.extend((holding as u32).to_le_bytes());
        let numbers: Vec<u32> = self.pages.iter().map(|&(number, _)| number).collect();
        for list in [&numbers, &self.changed] {
            head.extend((list.len() as u32).to_le_bytes());
            head.extend(list.iter().flat_map(|number| number.to_le_bytes()));
        }
        head.extend(self.packets_hash.as_bytes());
        let head = [&(head.len() as u64).to_le_bytes()[..], &head, blake3::hash(&head).as_bytes()]
            .concat();

        let mut end = start + head.len() as u64;
        for bytes in self.pages.iter().map(|(_, bytes)| bytes).chain([&self.packets]) {
            file.write_all_at(bytes, end)?;
            end += bytes.len() as u64;
        }
        file.sync_data()?;
        file.write_all_at(&head, start)?;
        file.sync_data()
    }

    /// The first one of a cache that has all its packets. It has every page that `manifest` holds.
    pub(crate) fn first(header: &Header, manifest: &Manifest) -> Option<Self> {
        let pages = manifest.index()?.all_held().into_iter();
        Some(Self {
            header: header.clone(),
            manifest: manifest.clone(),
            holding: manifest.holding(),
            pages: pages.map(|(page, bytes)| (page.message, bytes.clone())).collect(),
            changed: Vec::new(),
            packets: Bytes::new(),
            packets_hash: blake3::hash(&[]),
        })
    }
}

fn read_numbers(reader: &mut Reader<'_>) -> Option<Vec<u32>> {
    let count = reader.u32()?;
    (0..count).map(|_| reader.u32()).collect()
}
