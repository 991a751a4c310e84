//! Where a library's files lie.

pub(crate) mod manifest;
