//! The publisher's signature of a library, which a database only passes on.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use mupir_core::LibraryId;
use mupir_wire::Signature;
use mupir_wire::internal::{ExpiryWarner, SignatureError, read_signature, signature_path};
use tokio::time::sleep;

const LOOK_PERIOD: Duration = Duration::from_secs(10);

/// What lies beside a pack.
pub(crate) enum Found {
    Nothing,
    Signature(Bytes),
    /// The log has said why.
    Unusable,
}

impl Found {
    /// Looks beside `pack`, which has `library`. It blocks.
    pub(crate) fn beside(pack: &Path, library: LibraryId) -> Self {
        let path = signature_path(pack);
        let bytes = match read_signature(&path) {
            Ok(Some(bytes)) => bytes,
            Ok(None) => return Self::Nothing,
            Err(error) => return Self::unusable(&path, &error.to_string()),
        };
        match Signature::parse(&bytes) {
            Ok(signature) if signature.library() == library => {
                tracing::info!("the library is signed as {signature}");
                Self::Signature(bytes.into())
            }
            Ok(_) => Self::unusable(&path, "it is for another version of the library"),
            // A client may be newer than this database.
            Err(SignatureError::Version(_)) => Self::Signature(bytes.into()),
            Err(error) => Self::unusable(&path, &error.to_string()),
        }
    }

    fn unusable(path: &Path, cause: &str) -> Self {
        tracing::warn!(
            ?path,
            cause,
            "a signature is not passed on; put the publisher's .sig file for this pack there, and send SIGHUP"
        );
        Self::Unusable
    }
}

/// The one that a front passes on, of those that its shards have `offered`.
pub(crate) fn choose(library: LibraryId, mut offered: Vec<Bytes>) -> Bytes {
    offered.dedup();
    if offered.len() > 1
        && let Some(latest) = Signature::latest(library, &offered)
    {
        return latest.bytes().clone();
    }
    offered.pop().unwrap_or_default()
}

/// Warns when the signature that `current` gives needs renewal, for ever.
pub(crate) async fn watch(current: impl Fn() -> Option<Signature>) {
    let warner = ExpiryWarner::default();
    loop {
        if let Some(signature) = current() {
            warner.look_at(&signature);
        }
        sleep(LOOK_PERIOD).await;
    }
}
