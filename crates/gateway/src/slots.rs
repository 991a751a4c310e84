//! Bounds on what is in progress at once, which bound the memory.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

const SMALL_READS: usize = 64;
/// Each has several calls on their way, and these leave a coordinator's queue room for small files.
const LARGE_READS: usize = 6;
const SMALL_BYTES: u64 = 1 << 20;

/// The right to one connection or one read, until it is dropped.
pub(crate) type Slot = OwnedSemaphorePermit;

/// Slots of one kind, which are given out in the order of asking.
pub(crate) struct Slots {
    free: Arc<Semaphore>,
    /// How many wait for one.
    waiting: watch::Sender<usize>,
}

/// The slots for reads. Small ones never wait for large ones.
pub(crate) struct ReadSlots {
    small: Slots,
    large: Slots,
}

/// Counts as one that waits, until it is dropped.
struct Waiter<'a>(&'a watch::Sender<usize>);

impl Slots {
    pub(crate) fn new(count: usize) -> Self {
        Self { free: Semaphore::new(count).into(), waiting: watch::Sender::new(0) }
    }

    pub(crate) async fn take(&self) -> Slot {
        if let Ok(slot) = self.free.clone().try_acquire_owned() {
            return slot;
        }
        self.waiting.send_modify(|count| *count += 1);
        let _waiter = Waiter(&self.waiting);
        self.free.clone().acquire_owned().await.expect("it is never closed")
    }

    pub(crate) fn is_anyone_waiting(&self) -> bool {
        *self.waiting.borrow() > 0
    }

    pub(crate) async fn until_anyone_waits(&self) {
        let _ = self.waiting.subscribe().wait_for(|&count| count > 0).await;
    }
}

impl ReadSlots {
    pub(crate) fn new() -> Self {
        Self { small: Slots::new(SMALL_READS), large: Slots::new(LARGE_READS) }
    }

    pub(crate) async fn for_read(&self, bytes: u64) -> Slot {
        if bytes <= SMALL_BYTES { self.small.take().await } else { self.large.take().await }
    }

    pub(crate) fn is_anyone_waiting(&self) -> bool {
        self.small.is_anyone_waiting() || self.large.is_anyone_waiting()
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}
