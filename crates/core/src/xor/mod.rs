//! The byte work: a database's answer, a coordinator's folding, and a user's decoding.
//!
//! Each output packet is the XOR of a list of source packets, so all three share one kernel.

pub(crate) mod answer;
pub(crate) mod bundle;
pub(crate) mod decode;
pub(crate) mod fold;
pub(crate) mod gather;
pub(crate) mod job;
pub(crate) mod kernel;
#[cfg(target_arch = "x86_64")]
pub(crate) mod matrices;
pub(crate) mod multiply;
pub(crate) mod plane;
pub(crate) mod recipe;
pub(crate) mod russians;
pub(crate) mod scatter;
pub(crate) mod split;
pub(crate) mod vectors;
