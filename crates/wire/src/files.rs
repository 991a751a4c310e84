//! What the client and the server both know about files.

use std::ffi::OsStr;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

/// How the hidden name of a file starts and ends, until the file is whole.
pub const UNFINISHED: (&str, &str) = (".mupir-", ".partial");

/// Whether `name` is such a hidden name.
pub fn is_unfinished(name: &OsStr) -> bool {
    name.to_str().is_some_and(|name| name.starts_with(UNFINISHED.0) && name.ends_with(UNFINISHED.1))
}

/// Whether two paths, however they are spelled, lead to one file.
pub fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}
