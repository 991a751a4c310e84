//! A library: which files lie where in its messages, and its size classes.

pub(crate) mod catalog;
pub(crate) mod children;
pub(crate) mod class;
pub(crate) mod class_table;
pub(crate) mod entry;
pub(crate) mod error;
pub(crate) mod format;
pub(crate) mod gaps;
pub(crate) mod hashes;
pub(crate) mod id;
pub(crate) mod index;
pub(crate) mod manifest;
pub(crate) mod messages;
pub(crate) mod name;
pub(crate) mod names;
pub(crate) mod pattern;
pub(crate) mod placing;
pub(crate) mod root;
pub(crate) mod shard;
pub(crate) mod spelling;
pub(crate) mod succession;
pub(crate) mod suggest;
pub(crate) mod update;
pub(crate) mod widths;
