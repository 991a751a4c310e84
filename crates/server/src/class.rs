//! One size class, as this host holds it.

use std::ops::Range;
use std::sync::Arc;

use mupir_core::internal::{Hashes, Messages};
use mupir_pack::parallel::{self, Progress};

use crate::disk::{Buffer, Disk};

/// Places that are tried to tell whether a class is in memory.
const PROBES: u64 = 32;
/// Messages are read and checked in runs of about this size.
const CHECKED_BYTES: u64 = 4 << 20;

/// The messages of a class, and the file that they are mapped from.
#[derive(Clone)]
pub(crate) struct Class {
    pub(crate) messages: Arc<Messages>,
    pub(crate) disk: Option<Arc<Disk>>,
}

impl Class {
    /// Its file, if some of its messages would have to be read from there.
    pub(crate) fn cold_disk(&self) -> Option<Arc<Disk>> {
        let size = self.messages.size;
        let probe = |index: u64| {
            let first = (index * u64::from(size.messages) / PROBES) as u32;
            let message = (first..size.messages).find_map(|message| self.messages.get(message))?;
            message
                .get((index * size.message_bytes / PROBES) as usize..)
                .filter(|rest| !rest.is_empty())
        };
        self.disk.clone().filter(|disk| (0..PROBES).filter_map(probe).any(|bytes| !disk.has(bytes)))
    }

    /// Whether each message that it serves has its hash, as a message of `class`. It works on all cores.
    pub(crate) fn matches(&self, hashes: &Hashes, class: u32, progress: &Progress<'_>) -> bool {
        let size = self.messages.size;
        let held = (CHECKED_BYTES / size.message_bytes.max(1)).max(1) as u32;
        let step = held.saturating_mul(self.messages.served.count());
        let runs: Vec<u32> = (0..size.messages).step_by(step as usize).collect();
        let disk = self.cold_disk();
        let check = |buffer: &mut Buffer, &first: &u32| {
            let end = first.saturating_add(step);
            if let Some(disk) = &disk {
                disk.load(self.served(first..end).map(|(_, bytes)| bytes), buffer);
            }
            self.served(first..end).try_for_each(|(message, bytes)| {
                let is_right = hashes.matches(class, message, blake3::hash(buffer.get(bytes)));
                progress.add(size.message_bytes);
                is_right.then_some(()).ok_or(())
            })
        };
        parallel::map(&runs, check).is_ok()
    }

    /// Those of `messages` that it serves, each with its number.
    pub(crate) fn served(&self, messages: Range<u32>) -> impl Iterator<Item = (u32, &[u8])> {
        let known = messages.start..messages.end.min(self.messages.size.messages);
        known.filter_map(|message| Some((message, self.messages.get(message)?)))
    }
}
