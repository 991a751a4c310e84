//! Why a manifest is refused.

/// Bytes that are not a usable manifest.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum ManifestError {
    #[error("the manifest has format version {0}, and this mupir reads 1 to 4; upgrade mupir")]
    Version(u32),
    #[error("the manifest is malformed")]
    Malformed,
    #[error("the manifest has a name that could leave the output folder; do not use this library")]
    UnsafeName,
    #[error("the manifest has files that overlap, {0:?} and {1:?}; pack the library again")]
    Overlap(String, String),
    #[error(
        "the library's index is damaged or malformed ({0}); get the file again, or tell its publisher"
    )]
    Index(&'static str),
    #[error(
        "the library's index is not held here, and only steady rounds can look a name up privately; \
         use steady rounds, or keep the index in a cache"
    )]
    NotHeld,
    #[error(
        "the names to list take over 1 GiB; ask for a smaller folder, or give a narrower pattern"
    )]
    TooManyNames,
}
