//! The memory map, which keeps libraries and caches out of anonymous memory.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;

use bytes::Bytes;

/// The whole of a packed library, a cache file or a spool.
pub fn map(file: &File) -> io::Result<Bytes> {
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    // SAFETY: the map is sound while no one writes to the file. mupir writes each of these files
    // once and replaces it only by a rename, and the docs ask operators to do the same. A spool has no
    // name and never shrinks, and each of its bytes is written once, before anyone reads it.
    let map = unsafe { memmap2::Mmap::map(file)? };
    Ok(Bytes::from_owner(map))
}

/// A file that is written in place as memory.
pub type Scratch = memmap2::MmapMut;

/// The whole of `file`, which must have no name.
pub fn map_scratch(file: File) -> io::Result<Scratch> {
    // SAFETY: no one else can reach a file with no name, and its only handle ends here.
    unsafe { Scratch::map_mut(&file) }
}
