//! What is remembered of a database from one round to the next.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use mupir_wire::internal::lock;

use crate::report::Fault;

/// How a database has behaved. None of it depends on a demand.
#[derive(Default)]
pub struct Standing {
    /// Whether it did not describe itself in time when it was last asked. A site with spare databases
    /// then asks it again, but does not wait for it.
    pub(crate) is_down: AtomicBool,
    /// Rounds in which it was down or too slow.
    pub silences: AtomicU64,
    /// Rounds in which it seemed to send something wrong.
    pub lies: AtomicU64,
    /// Whether it lied, if the last round did without it.
    last_fault: Mutex<Option<bool>>,
}

impl Standing {
    /// Counts the `fault` of a round, and warns if the round before had no such fault.
    pub(crate) fn note(&self, fault: Option<&Fault>) {
        let before = std::mem::replace(&mut *lock(&self.last_fault), fault.map(|fault| fault.lied));
        let Some(fault) = fault else { return };
        if fault.lied { &self.lies } else { &self.silences }.fetch_add(1, Relaxed);
        if before != Some(fault.lied) {
            tracing::warn!("{fault}");
        }
    }
}
