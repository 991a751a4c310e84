//! Why an archive cannot be read.

use std::path::PathBuf;

/// What is wrong with a ZIM archive.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum ZimError {
    #[error("it does not start as a ZIM archive does; check what was downloaded")]
    Foreign,
    #[error("it has format version {0}, and mupir reads 5 and 6; get another edition of it")]
    Version(u16),
    #[error(
        "it is cut short: it has {found} bytes and needs {needed}; finish the download, or \
         download it again"
    )]
    Truncated { found: u64, needed: u64 },
    #[error("its part {0:?} is missing; download that part into the same folder")]
    MissingPart(PathBuf),
    #[error(
        "its parts have {found} bytes and need {needed}, so the part {next:?} is missing or an \
         earlier one is cut short; download that part into the same folder"
    )]
    ShortParts { found: u64, needed: u64, next: PathBuf },
    #[error("it is damaged (its bytes do not match its checksum); download it again")]
    Checksum,
    #[error("it is damaged ({0}); download it again")]
    Damaged(&'static str),
    #[error("it is damaged (a cluster does not decompress: {0}); download it again")]
    Decompress(std::io::Error),
    #[error(
        "it has a cluster with compression {0}, and mupir reads only xz (4) and zstd (5); get a \
         newer edition of it"
    )]
    Compression(u8),
    #[error(
        "a compressed cluster would expand to {found} bytes, and the limit is {limit}; write the \
         archive again with its largest files uncompressed"
    )]
    ClusterTooLarge { found: u64, limit: u64 },
}
