//! The publisher's signatures: passing on those of the databases, and judging them if the site has a key.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mupir_core::LibraryId;
use mupir_rounds::{Error, Session};
use mupir_wire::internal::{ExpiryWarner, Publishers, Vouching, blocking, lock};
use mupir_wire::{Address, Distrust, Signature};

/// With no round to ask the databases, a renewal is looked for this often, and the more often the nearer the expiry.
const SHORTEST_PERIOD: Duration = Duration::from_secs(1);
const LONGEST_PERIOD: Duration = Duration::from_secs(60);
/// So many refused libraries are remembered, so that the log names each once.
const NAMED_LIBRARIES: usize = 8;

pub(crate) struct Signatures {
    /// It is there if the site has a key.
    vouching: Option<Arc<Vouching>>,
    /// What the databases last offered for each library, the newest first.
    offered: Mutex<Vec<(LibraryId, Vec<Bytes>)>>,
    warner: ExpiryWarner,
    /// The libraries whose refusal the log has named.
    refused: Mutex<Vec<LibraryId>>,
}

impl Signatures {
    /// Several sites may share a `state_dir`, so each remembers under a name for its `databases`. It blocks.
    pub(crate) fn new(
        publishers: &Publishers,
        state_dir: &Path,
        databases: &[Address],
    ) -> Result<Self, Distrust> {
        let mut addresses: Vec<String> = databases.iter().map(Address::to_string).collect();
        addresses.sort();
        let name =
            format!("site-{:.12}.publisher", blake3::hash(addresses.join(" ").as_bytes()).to_hex());
        let vouching = match publishers.keys.is_empty() {
            true => None,
            false => Some(Vouching::open(publishers.clone(), Some(state_dir.join(name)))?.into()),
        };
        Ok(Self {
            vouching,
            offered: Mutex::default(),
            warner: ExpiryWarner::default(),
            refused: Mutex::default(),
        })
    }

    /// Takes in what the databases of `session` offer.
    pub(crate) fn note(&self, session: &Session) {
        let ids = session.holdings.libraries().iter().map(|library| library.id);
        *lock(&self.offered) = ids.map(|id| (id, session.signatures(id))).collect();
    }

    /// Those to pass on for `library`. No database is asked.
    pub(crate) fn offered(&self, library: &[u8]) -> Vec<Bytes> {
        let offered = lock(&self.offered);
        let found = offered.iter().find(|(id, _)| id.0 == library);
        found.map(|(_, signatures)| signatures.clone()).unwrap_or_default()
    }

    /// The site's own, or without a key the latest of the newest library.
    pub(crate) fn current(&self) -> Option<Signature> {
        if let Some(vouching) = &self.vouching {
            return vouching.latest();
        }
        let (library, offered) = lock(&self.offered).first().cloned()?;
        Signature::latest(library, &offered)
    }

    /// Fails unless the site may take `library`. The log names each refused library once.
    pub(crate) async fn judge(&self, library: LibraryId) -> Result<Option<Signature>, Error> {
        let Some(vouching) = self.vouching.clone() else { return Ok(None) };
        let offered = self.offered(&library.0);
        let judged = blocking(move || vouching.judge(library, &offered)).await;
        let mut refused = lock(&self.refused);
        match &judged {
            Err(_) if refused.contains(&library) => {}
            Err(error) => {
                refused.truncate(NAMED_LIBRARIES - 1);
                refused.insert(0, library);
                tracing::warn!(%library, %error, "a library is refused");
            }
            Ok(_) => refused.retain(|other| *other != library),
        }
        Ok(judged?)
    }

    /// The same, for a library that the site uses from now on.
    pub(crate) async fn take(&self, library: LibraryId) -> Result<(), Error> {
        if let Some((signature, vouching)) = self.judge(library).await?.zip(self.vouching.clone()) {
            blocking(move || vouching.remember(signature)).await;
        }
        Ok(())
    }

    /// Fails once the site's own signature has expired. That strikes every call alike.
    pub(crate) fn check_expiry(&self) -> Result<(), Error> {
        let Some(vouching) = &self.vouching else { return Ok(()) };
        vouching.latest().map_or(Ok(()), |latest| Ok(vouching.check_expiry(&latest)?))
    }

    /// Warns of a signature that needs renewal, and gives the time until the next look for one. There is none to
    /// look for unless the signature expires.
    pub(crate) fn watch(&self) -> Option<Duration> {
        let signature = self.current()?;
        // A signature that is taken has been warned of.
        if self.vouching.is_none() {
            self.warner.look_at(&signature);
        }
        let distance = signature.expiry()?.duration_since(SystemTime::now());
        let distance = distance.unwrap_or_else(|past| past.duration());
        Some((distance / 4).clamp(SHORTEST_PERIOD, LONGEST_PERIOD))
    }
}
