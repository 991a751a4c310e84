//! What has moved on one of a client's connections.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::socket::Observer;

/// The signs of life on one connection.
#[derive(Default)]
pub(crate) struct Progress {
    received: AtomicU64,
    /// Bytes that were written once the socket had been full. Any others may lie in this host's buffer.
    drained: AtomicU64,
    is_full: AtomicBool,
    is_silent: AtomicBool,
}

impl Progress {
    pub(crate) fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    /// The bytes that show that the other end is there.
    pub(crate) fn moved(&self) -> u64 {
        self.received() + self.drained.load(Relaxed)
    }

    /// Whether a call has waited in vain for any byte at all, and none has come since.
    pub(crate) fn is_silent(&self) -> bool {
        self.is_silent.load(Relaxed)
    }

    /// Notes such a call, and says whether it is the first.
    pub(crate) fn note_silence(&self) -> bool {
        !self.is_silent.swap(true, Relaxed)
    }
}

impl Observer for Arc<Progress> {
    fn read(&self, result: Result<usize, &io::Error>) {
        self.received.fetch_add(result.unwrap_or(0) as u64, Relaxed);
        self.is_silent.store(false, Relaxed);
    }

    fn wrote(&self, bytes: usize) {
        if self.is_full.swap(false, Relaxed) {
            self.drained.fetch_add(bytes as u64, Relaxed);
        }
    }

    fn blocked(&self) {
        self.is_full.store(true, Relaxed);
    }
}
