//! Bounds on what is in progress at once, which bound the memory.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const CONNECTIONS: usize = 512;
const SMALL_READS: usize = 64;
/// Each has several calls on their way, and these leave a coordinator's queue room for small files.
const LARGE_READS: usize = 6;
const SMALL_BYTES: u64 = 1 << 20;

/// The right to one connection or one read, until it is dropped.
pub(crate) type Slot = OwnedSemaphorePermit;

/// Each kind is given out in the order of asking. Small reads never wait for large ones.
pub(crate) struct Slots {
    connections: Arc<Semaphore>,
    small_reads: Arc<Semaphore>,
    large_reads: Arc<Semaphore>,
    /// Whoever waits for a slot holds a clone.
    waiting: Arc<()>,
}

impl Slots {
    pub(crate) fn new() -> Self {
        Self {
            connections: Semaphore::new(CONNECTIONS).into(),
            small_reads: Semaphore::new(SMALL_READS).into(),
            large_reads: Semaphore::new(LARGE_READS).into(),
            waiting: Arc::default(),
        }
    }

    pub(crate) async fn for_connection(&self) -> Slot {
        self.take(&self.connections).await
    }

    pub(crate) async fn for_read(&self, bytes: u64) -> Slot {
        self.take(if bytes <= SMALL_BYTES { &self.small_reads } else { &self.large_reads }).await
    }

    pub(crate) fn is_anyone_waiting(&self) -> bool {
        Arc::strong_count(&self.waiting) > 1
    }

    async fn take(&self, slots: &Arc<Semaphore>) -> Slot {
        if let Ok(slot) = slots.clone().try_acquire_owned() {
            return slot;
        }
        let _waiting = self.waiting.clone();
        slots.clone().acquire_owned().await.expect("it is never closed")
    }
}
