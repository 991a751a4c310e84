//! Where a library's files lie.

pub(crate) mod manifest;
pub(crate) mod pattern;
