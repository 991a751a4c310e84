//! The start of a library's public order, on disk. It never holds what was read, so it shows nothing of that.

pub(crate) mod order;
pub(crate) mod slots;

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use mupir_wire::internal::lock;

use crate::cache::output::make_folder;
use crate::error::Error;
use crate::store::slots::Slots;

/// A client's folder for what every client of its size would keep.
pub(crate) struct Store {
    /// Where a client that was given no cache keeps the one of a lone user, for its pages.
    pub(crate) cache: PathBuf,
    /// The most bytes of messages.
    pub(crate) bytes: u64,
    pub(crate) slots: Slots,
    status: Mutex<StoreStatus>,
}

/// How full a client's store is, and how much use it has been since the client was made.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreStatus {
    /// The bytes of messages that it has.
    pub stored_bytes: u64,
    /// Those that it has once it is full.
    pub wanted_bytes: u64,
    /// How many reads there have been under steady rounds.
    pub reads: u64,
    /// How many of those it has served with no round.
    pub served: u64,
}

impl Store {
    /// Opens or makes the store in `folder`. It blocks.
    pub(crate) fn open(folder: &Path, bytes: u64) -> Result<Self, Error> {
        let cache = folder.join("mupir-store.cache");
        make_folder(&cache)?;
        Ok(Self { cache, bytes, slots: Slots::open(folder)?, status: Mutex::default() })
    }

    pub(crate) fn status(&self) -> StoreStatus {
        StoreStatus { stored_bytes: self.slots.bytes(), ..*lock(&self.status) }
    }

    pub(crate) fn set_wanted(&self, bytes: u64) {
        lock(&self.status).wanted_bytes = bytes;
    }

    pub(crate) fn count_read(&self, is_served: bool) {
        let mut status = lock(&self.status);
        status.reads += 1;
        status.served += u64::from(is_served);
    }
}
