//! Replaying a workload through real clients and real databases.

// Each module depends only on those above it.
pub(crate) mod workload;

mod recorded;
mod rows;

mod ranks;
pub(crate) mod zipf;

pub(crate) mod outcome;
mod plot;

pub(crate) mod site;

pub(crate) mod run;
