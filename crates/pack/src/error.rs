//! Why a library cannot be made or opened.

use std::io;
use std::path::PathBuf;

use mupir_core::ManifestError;
use mupir_core::internal::Shard;
use mupir_core::limits::TooLarge;

/// Why a source was not packed.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum PackError {
    #[error("{0:?} is not a folder; give the folder that holds the files")]
    NotAFolder(PathBuf),
    #[error("{0:?} has no files to pack; add at least one")]
    Empty(PathBuf),
    #[error("cannot read {0:?}: {1}; check the path and its permissions")]
    Read(PathBuf, io::Error),
    #[error(
        "cannot read {target:?}, which the symbolic link {link:?} leads to: {error}; check its \
         permissions, or leave the link out with --exclude"
    )]
    Link { link: PathBuf, target: PathBuf, error: io::Error },
    #[error("the name {0:?} is not UTF-8, so clients could not ask for it; rename it")]
    Name(PathBuf),
    #[error("{0:?} changed while it was packed; stop what writes to it, and pack again")]
    Changed(PathBuf),
    #[error("the name {0:?} is empty, too long or has a NUL; leave it out with --exclude")]
    BadName(String),
    #[error("two files have the name {0:?}, once their accents are composed; rename one")]
    Twice(String),
    #[error("two sources would go under the name {0:?}; rename one, or give a link to it")]
    SameName(String),
    #[error("there are no files to pack; add at least one, or exclude fewer")]
    Nothing,
    #[error(
        "the index needs messages of {least} to {most} bytes, and these would have {0}; pack afresh with \
         another --message-size", least = .1, most = mupir_core::limits::PAGE_BYTES.end()
    )]
    PageSize(u64, u64),
    /// The caller knows where it went, and should say so.
    #[error("cannot write the packed library: {0}")]
    Write(#[from] io::Error),
    #[error("{0}; split the library, or pack one that has no index with --index")]
    TooLarge(#[from] TooLarge),
    #[error("{0}; pack afresh with a larger --message-size")]
    Messages(TooLarge),
    #[error(
        "the earlier pack has a damaged zstd frame for {0:?} ({1}); copy that pack again, or pack \
         afresh without --from"
    )]
    Frame(String, io::Error),
    #[error(transparent)]
    Manifest(#[from] ManifestError),
    #[error("ZIM archive {0:?}: {1}")]
    Zim(PathBuf, crate::zim::ZimError),
    #[error("popular list {0:?}: {1}")]
    Popular(PathBuf, crate::popular::PopularError),
}

/// Bytes that are not a whole packed library.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum LibraryError {
    #[error("it is not a packed library; give a file made by `mupir pack`")]
    Foreign,
    #[error("it is damaged, or has format version {0} and needs a newer mupir")]
    Version(u32),
    #[error("it is damaged ({0}); copy or pack it again")]
    Damaged(&'static str),
    #[error("it has only shard {0} of a library; give the whole pack, or serve it as that shard")]
    Shard(Shard),
    #[error(transparent)]
    Manifest(#[from] ManifestError),
}

/// Why a path gave no library.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum LoadError {
    #[error(transparent)]
    Pack(#[from] PackError),
    #[error(
        "cannot pack the folder into a temporary file in {folder:?}: {0}; set TMPDIR to a folder \
         with free space, or give a file made by `mupir pack`",
        folder = std::env::temp_dir()
    )]
    Temporary(io::Error),
    #[error("library {0:?}: {1}")]
    Library(PathBuf, LibraryError),
}
