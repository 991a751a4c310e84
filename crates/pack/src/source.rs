//! What is packed: contents with names, wherever they are kept.

use std::io;
use std::path::Path;

use crate::error::PackError;
use crate::exclude::Exclude;

/// Files are read and written so many bytes at a time.
pub(crate) const BUFFER_BYTES: u64 = 1 << 20;

/// Files to pack. Several threads read them at once, in any order, and some more than once.
pub trait Source: Sync {
    /// What errors call it.
    fn path(&self) -> &Path;

    /// The files, in the byte order of their names. No name comes twice.
    fn files(&self) -> &[SourceFile];

    /// Fills `buffer` from `offset` in the file with this `index`. It fails if the file has changed,
    /// even for an empty buffer.
    fn read(&self, index: usize, offset: u64, buffer: &mut [u8]) -> Result<(), PackError>;

    /// What it withholds, for the pack to remember.
    fn excludes(&self) -> Vec<&Exclude>;
}

/// One file of a source.
pub struct SourceFile {
    /// Its name in the library.
    pub name: String,
    /// Its size in bytes.
    pub length: u64,
}

/// Hands all of the file with this `index` to `put`, a part at a time, by way of `buffer`.
pub(crate) fn read_all(
    source: &dyn Source,
    index: usize,
    buffer: &mut Vec<u8>,
    mut put: impl FnMut(&[u8]) -> io::Result<()>,
) -> Result<(), PackError> {
    let length = source.files()[index].length;
    for offset in (0..length).step_by(BUFFER_BYTES as usize) {
        buffer.resize(BUFFER_BYTES.min(length - offset) as usize, 0);
        source.read(index, offset, buffer)?;
        put(buffer)?;
    }
    Ok(())
}
