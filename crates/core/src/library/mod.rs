//! A library: which files lie where in its messages, and its size classes.

pub(crate) mod class;
pub(crate) mod entry;
pub(crate) mod error;
pub(crate) mod format;
pub(crate) mod id;
pub(crate) mod manifest;
pub(crate) mod messages;
pub(crate) mod pattern;
pub(crate) mod placing;
pub(crate) mod room;
pub(crate) mod shard;
pub(crate) mod update;
pub(crate) mod widths;
