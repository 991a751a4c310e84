//! What is remembered of a database from one round to the next.

use std::fmt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use mupir_wire::internal::lock;

/// How a database has behaved. None of it depends on a demand.
#[derive(Default)]
pub struct Standing {
    is_down: AtomicBool,
    /// Rounds and tries to reach it, in which it was down or too slow.
    pub silences: AtomicU64,
    /// Rounds in which it seemed to send something wrong.
    pub lies: AtomicU64,
    /// Whether it lied, if the last round did without it.
    last_fault: Mutex<Option<bool>>,
}

/// Why a round did without a database.
#[derive(Clone)]
pub struct Fault {
    /// Where the database is.
    pub address: String,
    /// Whether it seems to have sent something wrong. If not, it was down, was too slow or refused.
    pub lied: bool,
    /// What happened, in words.
    pub reason: String,
}

impl Standing {
    /// Whether it did not describe itself in time when it was last asked. A site with spare databases
    /// then asks it again, but does not wait for it.
    pub(crate) fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    pub(crate) fn set_down(&self, is_down: bool) {
        self.is_down.store(is_down, Relaxed);
    }

    /// Counts the `fault` of a round, and warns if the round before had no such fault.
    pub(crate) fn note(&self, fault: Option<&Fault>) {
        let before = std::mem::replace(&mut *lock(&self.last_fault), fault.map(|fault| fault.lied));
        let Some(fault) = fault else { return };
        let count = if fault.lied { &self.lies } else { &self.silences };
        count.fetch_add(1, Relaxed);
        if before != Some(fault.lied) {
            tracing::warn!("{fault}");
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = if self.lied { "seems to have lied" } else { "gave no answer" };
        write!(f, "database {} {verb}, and the round did without it: {}", self.address, self.reason)
    }
}
