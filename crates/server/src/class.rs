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
        let disk = self.disk.as_ref()?;
        let is_in_memory =
            (0..PROBES).filter_map(|index| self.probe(index)).all(|bytes| disk.has(bytes));
        if is_in_memory { None } else { Some(disk.clone()) }
    }

    /// Whether each message that it serves has its hash, as a message of `class`. It works on all cores.
    pub(crate) fn matches(&self, hashes: &Hashes, class: u32, progress: &Progress<'_>) -> bool {
        let size = self.messages.size;
        let held = (CHECKED_BYTES / size.message_bytes.max(1)).max(1) as u32;
        let step = held.saturating_mul(self.messages.served.count());
        let runs: Vec<u32> = (0..size.messages).step_by(step as usize).collect();
        let disk = self.cold_disk();
        let checked = parallel::map(&runs, |buffer: &mut Buffer, &first| {
            let run = first..first.saturating_add(step);
            if let Some(disk) = &disk {
                disk.load(self.served(run.clone()).map(|(_, bytes)| bytes), buffer);
            }
            for (message, bytes) in self.served(run) {
                if !hashes.matches(class, message, blake3::hash(buffer.get(bytes))) {
                    return Err(message);
                }
                progress.add(size.message_bytes);
            }
            Ok(())
        });
        checked.is_ok()
    }

    /// Some bytes that it serves, about `index` parts in `PROBES` into the class and into their message.
    fn probe(&self, index: u64) -> Option<&[u8]> {
        let size = self.messages.size;
        let first = (index * u64::from(size.messages) / PROBES) as u32;
        let (_, message) = self.served(first..size.messages).next()?;
        message
            .get((index * size.message_bytes / PROBES) as usize..)
            .filter(|rest| !rest.is_empty())
    }

    /// Those of `messages` that it serves, each with its number.
    fn served(&self, messages: Range<u32>) -> impl Iterator<Item = (u32, &[u8])> {
        let known = messages.start..messages.end.min(self.messages.size.messages);
        known.filter_map(|message| Some((message, self.messages.get(message)?)))
    }
}
