//! How long work reports.

/// Told the steps done and in all, during long work.
pub type Progress<'a> = &'a (dyn Fn(u64, u64) + Sync);
