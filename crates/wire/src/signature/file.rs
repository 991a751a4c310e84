//! Reading the small files of signatures and keys. Each function blocks.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

/// No file of a signature or of some keys is longer.
const MOST_BYTES: u64 = 1 << 20;

/// Where the signature of the library at `pack` lies.
pub fn signature_path(pack: &Path) -> PathBuf {
    let mut path = pack.components().as_path().as_os_str().to_owned();
    path.push(".sig");
    path.into()
}

/// The bytes at `path`, unchecked, unless there is no such file.
pub fn read_signature(path: &Path) -> io::Result<Option<Vec<u8>>> {
    use io::ErrorKind::{InvalidFilename, NotADirectory, NotFound};
    match path.metadata() {
        // To open a pipe would wait for its writer.
        Ok(found) if !found.is_file() => Err(io::Error::other("it is not a regular file")),
        Ok(_) => read_small(path).map(Some),
        Err(error) if matches!(error.kind(), NotFound | NotADirectory | InvalidFilename) => {
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

pub(super) fn read_small(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MOST_BYTES).read_to_end(&mut bytes)? as u64 == MOST_BYTES {
        return Err(io::Error::other("it is too long"));
    }
    Ok(bytes)
}
