//! Whether a library is its publisher's, and the latest. Clients and coordinators decide that here alone.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::SystemTime;

use bytes::Bytes;
use mupir_core::LibraryId;

use super::distrust::Distrust;
use super::expiry::ExpiryWarner;
use super::file::read_small;
use super::key::PublisherKey;
use super::record::Record;
use super::signed::Signature;
use crate::lock::lock;

/// A read may still begin on this many libraries that have just been left.
const LEFT_LIBRARIES: usize = 8;
/// A site has no more databases, and so no honest coordinator offers more signatures.
const MOST_OFFERED: usize = 64;

/// What a user asks of a library's signature.
#[derive(Clone, Default)]
pub struct Publishers {
    /// Any of them may sign. If there are some, they take the place of those that are remembered.
    pub keys: Vec<PublisherKey>,
    /// It takes the place of the name that is remembered.
    pub name: Option<String>,
    /// Whether a signature still counts after its expiry.
    pub allows_expired: bool,
}

/// The trust in one library, through its updates. With no key, given or remembered, it trusts any library.
pub struct Vouching {
    given: Publishers,
    /// Where it remembers, if not only in memory.
    path: Option<PathBuf>,
    state: Mutex<State>,
    /// It is held while the file is read or written, which no check then waits for.
    file: Mutex<FileState>,
    warner: ExpiryWarner,
}

#[derive(Default)]
struct State {
    record: Option<Record>,
    /// The signatures of the libraries before that of the record, the latest first.
    left: VecDeque<Signature>,
}

#[derive(Default)]
struct FileState {
    /// What it had when it was last read or written.
    record: Option<Record>,
    has_warned: bool,
}

impl Publishers {
    /// Trusts the keys in the files at `paths`. It blocks.
    pub fn read_keys(paths: &[PathBuf]) -> Result<Vec<PublisherKey>, Distrust> {
        let mut keys = Vec::new();
        for path in paths {
            let unusable = |cause: String| Distrust::Key(path.clone(), cause);
            let bytes = read_small(path)
                .map_err(|error| unusable(format!("cannot read it: {error}; check the path")))?;
            keys.extend(
                PublisherKey::parse_all(&String::from_utf8_lossy(&bytes)).map_err(unusable)?,
            );
        }
        Ok(keys)
    }
}

impl Vouching {
    /// It goes on from what the file at `path` remembers. It blocks.
    pub fn open(given: Publishers, path: Option<PathBuf>) -> Result<Self, Distrust> {
        let (state, file) = Default::default();
        let vouching = Self { given, path, state, file, warner: ExpiryWarner::default() };
        vouching.reload(&mut lock(&vouching.file))?;
        Ok(vouching)
    }

    /// Whether it refuses anything.
    pub fn has_keys(&self) -> bool {
        !self.keys(lock(&self.state).record.as_ref()).is_empty()
    }

    /// Whether it was given other keys than it remembers.
    pub fn has_new_keys(&self) -> bool {
        let state = lock(&self.state);
        state.record.as_ref().is_some_and(|record| record.keys != self.keys(Some(record)))
    }

    /// The latest signature that it has taken.
    pub fn latest(&self) -> Option<Signature> {
        Some(lock(&self.state).record.as_ref()?.signature.clone())
    }

    /// The signature by which `library` may be taken, of those that servers have `offered` and the one that is
    /// remembered. It gives none if no key is trusted. It blocks.
    ///
    /// One good signature is enough, so no server can get a library refused while another passes that on.
    pub fn judge(
        &self,
        library: LibraryId,
        offered: &[Bytes],
    ) -> Result<Option<Signature>, Distrust> {
        self.reload(&mut lock(&self.file))?;
        let record = lock(&self.state).record.clone();
        let record = record.as_ref();
        if self.keys(record).is_empty() {
            return Ok(None);
        }
        let seen = record.map(|record| &record.signature);
        let mut candidates: Vec<Result<Signature, Distrust>> = Vec::new();
        candidates.extend(seen.filter(|seen| seen.library() == library).cloned().map(Ok));
        for bytes in offered.iter().take(MOST_OFFERED) {
            if seen.is_none_or(|seen| seen.bytes() != bytes || seen.library() != library) {
                candidates.push(parse_for(library, bytes));
            }
        }

        let mut best: Option<Signature> = None;
        let mut fault = Distrust::Unsigned;
        for candidate in candidates {
            match candidate.and_then(|one| self.check_signer(&one, record).map(|()| one)) {
                Ok(one) if best.as_ref().is_none_or(|best| one.serial() > best.serial()) => {
                    best = Some(one);
                }
                Err(nearer) if nearness(&nearer) > nearness(&fault) => fault = nearer,
                Ok(_) | Err(_) => {}
            }
        }
        let best = best.ok_or(fault)?;
        if let Some(seen) = seen.filter(|seen| self.check_signer(seen, record).is_ok())
            && best.serial() <= seen.serial()
            && library != seen.library()
        {
            return Err(Distrust::Older { seen: seen.serial(), found: best.serial() });
        }
        self.check_expiry(&best)?;
        Ok(Some(best))
    }

    /// Remembers a `signature` that [`Self::judge`] gave, once its library is in use. It blocks.
    pub fn remember(&self, signature: Signature) {
        self.warner.look_at(&signature);
        let mut file = lock(&self.file);
        // A file that was damaged since the judgement is better replaced.
        let _ = self.reload(&mut file);
        let keys = self.keys(lock(&self.state).record.as_ref());
        let record = self.advance(Record { keys, signature });
        let Some(path) = self.path.as_ref().filter(|_| file.record.as_ref() != Some(&record))
        else {
            return;
        };
        match record.write(path) {
            Ok(()) => *file = FileState { record: Some(record), has_warned: false },
            Err(_) if file.has_warned => {}
            Err(error) => {
                file.has_warned = true;
                tracing::warn!(
                    ?path,
                    %error,
                    "cannot remember the publisher's key and serial, so a later run would not refuse an \
                     older library; check the folder's permissions and the free space"
                );
            }
        }
    }

    /// The signature that it has taken for `library`, if that still counts.
    pub fn taken(&self, library: LibraryId) -> Option<Signature> {
        let state = lock(&self.state);
        let record = state.record.as_ref()?;
        let mut all = [&record.signature].into_iter().chain(&state.left);
        let found = all.find(|signature| signature.library() == library)?;
        self.check_signer(found, Some(record)).and(self.check_expiry(found)).ok()?;
        Some(found.clone())
    }

    /// Fails if `signature` has expired, unless that is allowed.
    pub fn check_expiry(&self, signature: &Signature) -> Result<(), Distrust> {
        match signature.expiry().filter(|_| signature.is_expired() && !self.given.allows_expired) {
            Some(expiry) => Err(Distrust::Expired { expiry, now: SystemTime::now() }),
            None => Ok(()),
        }
    }

    fn keys(&self, record: Option<&Record>) -> Vec<PublisherKey> {
        match record {
            Some(record) if self.given.keys.is_empty() => record.keys.clone(),
            _ => self.given.keys.clone(),
        }
    }

    /// Fails unless `signature` has a trusted key and the expected name. Only such a one's serial means anything,
    /// so a stolen key that is no longer trusted cannot have used the serials up.
    fn check_signer(&self, signature: &Signature, record: Option<&Record>) -> Result<(), Distrust> {
        if !self.keys(record).contains(signature.key()) {
            return Err(Distrust::OtherKey(signature.fingerprint()));
        }
        match self.given.name.as_deref().or(record.map(|record| record.signature.name())) {
            Some(name) if name != signature.name() => Err(Distrust::OtherName {
                expected: name.to_owned(),
                found: signature.name().to_owned(),
            }),
            _ => Ok(()),
        }
    }

    /// Takes up what another process has written.
    fn reload(&self, file: &mut FileState) -> Result<(), Distrust> {
        let Some(path) = &self.path else { return Ok(()) };
        let found = Record::read(path)?;
        if found != file.record {
            file.record = found.clone();
            if let Some(record) = found {
                self.advance(record);
            }
        }
        Ok(())
    }

    /// Goes on to `new`, but keeps a signature with a higher serial that still counts. It gives the result.
    fn advance(&self, mut new: Record) -> Record {
        let mut state = lock(&self.state);
        if let Some(Record { signature: old, .. }) = state.record.take() {
            let is_higher = old.serial() > new.signature.serial();
            if is_higher && self.check_signer(&old, Some(&new)).is_ok() {
                new.signature = old;
            } else if old.library() != new.signature.library() {
                state.left.push_front(old);
                state.left.truncate(LEFT_LIBRARIES);
            }
        }
        state.record.insert(new).clone()
    }
}

fn parse_for(library: LibraryId, bytes: &[u8]) -> Result<Signature, Distrust> {
    let signature =
        Signature::parse(bytes).map_err(|error| Distrust::Invalid(error.to_string()))?;
    if signature.library() != library {
        return Err(Distrust::Invalid("it is for another id than the servers hold".to_owned()));
    }
    Ok(signature)
}

/// Where several signatures fail, the user hears of the one that passed the most checks.
fn nearness(fault: &Distrust) -> u8 {
    match fault {
        Distrust::OtherName { .. } => 3,
        Distrust::OtherKey(_) => 2,
        Distrust::Invalid(_) => 1,
        _ => 0,
    }
}
