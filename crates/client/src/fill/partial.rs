//! An unfinished cache. It grows as `FILE.partial`, which a later prefetch goes on with.

use std::fs::{self, File, TryLockError};
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use mupir_core::internal::{Reader, add};
use mupir_wire::internal::{UNFINISHED, is_same_file, map_or_zeros};
use tempfile::TempPath;

use crate::cache::amendment::Amendment;
use crate::cache::header::{Header, MAGIC};
use crate::cache::output::{self, OWNER_ONLY, beside, failed};
use crate::error::{Error, OutputError};

/// The last write of a try that was cut may still hold the lock, so this waits up to a second.
const LOCK_TRIES: u32 = 20;
const LOCK_PAUSE: Duration = Duration::from_millis(50);
/// More than any header has, but for one with a very large array.
const HEADER_BYTES: u64 = 1 << 20;

/// The unfinished file, locked against other prefetches. Offsets count from its first packet.
pub(crate) struct Partial {
    /// The name that it will have.
    cache: PathBuf,
    path: PathBuf,
    overwrite: bool,
    file: File,
    /// Where the packets start.
    start: u64,
    /// Where there are no locks, the file has a name that no other prefetch knows. This removes it.
    _private: Option<TempPath>,
}

impl Partial {
    /// Keeps what an earlier prefetch left, if that starts with the same `preamble`. It blocks.
    pub(crate) fn open(cache: &Path, overwrite: bool, preamble: &[u8]) -> Result<Self, Error> {
        let mut path = beside(cache, UNFINISHED.1);
        replaceable(cache, overwrite)?;
        if replaceable(&path, false).is_err() && !is_wiped(&path, overwrite) {
            return Err(Error::Output(path, OutputError::InTheWay));
        }
        output::make_folder(cache)?;
        let is_new = !path.exists();
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).open(&path);
        let mut file = file.map_err(|error| failed(&path, error))?;
        let mut private = None;
        match lock(&file) {
            // The holder of the lock may have just renamed the file, which others may have mapped.
            Ok(()) if is_at(&file, &path) => {}
            Ok(()) | Err(TryLockError::WouldBlock) => {
                return Err(Error::Output(cache.into(), OutputError::Busy));
            }
            Err(TryLockError::Error(error)) => {
                tracing::warn!(%error, "files cannot be locked here, so this prefetch cannot be resumed");
                if is_new {
                    let _ = fs::remove_file(&path);
                }
                let (own_file, own_path) = output::hidden(cache, 0o666)?.into_parts();
                (file, path, private) = (own_file, own_path.to_path_buf(), Some(own_path));
            }
        }
        output::inherit(&file, cache, OWNER_ONLY);

        let failed = |error: io::Error| failed(cache, error);
        // The header holds the library id, but the manifest itself could be torn.
        let start = preamble.len() as u64;
        if hash_range(&file, 0, start).map_err(failed)?.finalize() != blake3::hash(preamble) {
            file.set_len(0).and_then(|()| file.write_all_at(preamble, 0)).map_err(failed)?;
            // After a power cut, the file must still be known as ours.
            file.sync_data().map_err(failed)?;
        }
        Ok(Self { cache: cache.into(), path, overwrite, file, start, _private: private })
    }

    /// The header that an earlier prefetch of `cache` left, if any. It blocks.
    pub(crate) fn header(cache: &Path) -> Option<Header> {
        let path = Some(beside(cache, UNFINISHED.1)).filter(|path| path.is_file())?;
        let mut start = Vec::new();
        File::open(path).ok()?.take(HEADER_BYTES).read_to_end(&mut start).ok()?;
        Header::read(&mut Reader(&start)).ok().map(|(header, _)| header)
    }

    /// How many bytes follow the preamble.
    pub(crate) fn length(&self) -> Result<u64, Error> {
        Ok(self.checked(self.file.metadata())?.len().saturating_sub(self.start))
    }

    /// Cuts it, or extends it with zeros.
    pub(crate) fn set_length(&self, bytes: u64) -> Result<(), Error> {
        self.checked(self.file.set_len(self.start + bytes))
    }

    pub(crate) fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        self.checked(self.file.write_all_at(bytes, self.start + offset))
    }

    pub(crate) fn amend(&self, offset: u64, amendment: &Amendment) -> Result<(), Error> {
        self.checked(amendment.write(&self.file, self.start + offset))
    }

    pub(crate) fn read(&self, offset: u64, length: u64) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; length as usize];
        self.checked(self.file.read_exact_at(&mut bytes, self.start + offset))?;
        Ok(bytes)
    }

    /// XORs `bytes` into what is there.
    pub(crate) fn add(&self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        let mut sum = self.read(offset, bytes.len() as u64)?;
        add(&mut sum, [bytes].into_iter());
        self.write(offset, &sum)
    }

    pub(crate) fn hash(&self, offset: u64, length: u64) -> Result<blake3::Hasher, Error> {
        self.checked(hash_range(&self.file, self.start + offset, length))
    }

    /// Gives the file its name, and maps all that follows the preamble.
    pub(crate) fn commit(&self) -> Result<Bytes, Error> {
        // The download may have been long.
        replaceable(&self.cache, self.overwrite)?;
        output::inherit(&self.file, &self.cache, 0);
        self.checked(self.file.sync_all())?;
        self.checked(fs::rename(&self.path, &self.cache))?;
        output::sync_folder(&self.cache)?;
        // A map would keep the lock, which an amendment needs.
        let _ = self.file.unlock();
        Ok(self.checked(map_or_zeros(&self.file))?.slice(self.start as usize..))
    }

    pub(crate) fn discard(&self) {
        let _ = fs::remove_file(&self.path);
    }

    fn checked<T>(&self, result: io::Result<T>) -> Result<T, Error> {
        result.map_err(|error| failed(&self.cache, error))
    }
}

fn lock(file: &File) -> Result<(), TryLockError> {
    for _ in 0..LOCK_TRIES {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_PAUSE),
            result => return result,
        }
    }
    file.try_lock()
}

fn replaceable(path: &Path, overwrite: bool) -> Result<(), Error> {
    output::check(path, overwrite || output::starts_with(path, MAGIC))
}

fn hash_range(mut file: &File, start: u64, length: u64) -> io::Result<blake3::Hasher> {
    let mut hasher = blake3::Hasher::new();
    file.seek(SeekFrom::Start(start))?;
    hasher.update_reader(file.take(length))?;
    Ok(hasher)
}

/// Whether `path` is what a power cut leaves of a file: zeros. With `overwrite`, its start will do.
fn is_wiped(path: &Path, overwrite: bool) -> bool {
    let length = if overwrite { MAGIC.len() as u64 } else { u64::MAX };
    let is_zeros =
        |file: File| BufReader::new(file.take(length)).bytes().all(|byte| matches!(byte, Ok(0)));
    path.symlink_metadata().is_ok_and(|metadata| metadata.is_file())
        && File::open(path).is_ok_and(is_zeros)
}

fn is_at(file: &File, path: &Path) -> bool {
    matches!((file.metadata(), path.metadata()), (Ok(one), Ok(other)) if is_same_file(&one, &other))
}
