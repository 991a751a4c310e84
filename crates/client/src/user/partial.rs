//! An unfinished cache. It grows as `FILE.partial`, which a later prefetch goes on with.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use mupir_core::internal::add;
use mupir_wire::internal::map;

use crate::error::{Error, OutputError};
use crate::user::header::MAGIC;
use crate::user::output::{self, failed};

/// The last write of a try that was cut may still hold the lock, so this waits up to a second.
const LOCK_TRIES: u32 = 20;
const LOCK_PAUSE: Duration = Duration::from_millis(50);

/// The unfinished file, locked against other prefetches. Offsets count from its first packet.
pub(crate) struct Partial {
    /// The name that it will have.
    cache: PathBuf,
    path: PathBuf,
    overwrite: bool,
    file: File,
    /// Where the packets start.
    start: u64,
}

impl Partial {
    /// Keeps what an earlier prefetch left, if that starts with the same `preamble`. It blocks.
    pub(crate) fn open(cache: &Path, overwrite: bool, preamble: &[u8]) -> Result<Self, Error> {
        let path = PathBuf::from([cache.as_os_str(), ".partial".as_ref()].join("".as_ref()));
        replaceable(cache, overwrite)?;
        replaceable(&path, false)
            .map_err(|_| Error::Output(path.clone(), OutputError::InTheWay))?;
        output::make_folder(cache)?;
        let failed = |error: io::Error| failed(cache, error);
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).open(&path).map_err(failed)?;
        match lock(&file) {
            Err(TryLockError::Error(error)) => return Err(failed(error)),
            // The holder of the lock may have just renamed the file, which others may have mapped.
            Ok(()) if same_file(&file, &path) => {}
            _ => return Err(Error::Output(cache.into(), OutputError::Busy)),
        }

        // The header holds the library id, but the manifest itself could be torn.
        let start = preamble.len() as u64;
        if hash_range(&file, 0, start).map_err(failed)?.finalize() != blake3::hash(preamble) {
            file.set_len(0).and_then(|()| file.write_all_at(preamble, 0)).map_err(failed)?;
        }
        Ok(Self { cache: cache.into(), path, overwrite, file, start })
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

    /// XORs `bytes` into what is there.
    pub(crate) fn add(&self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        let mut sum = vec![0; bytes.len()];
        self.checked(self.file.read_exact_at(&mut sum, self.start + offset))?;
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
        self.checked(self.file.sync_all())?;
        self.checked(fs::rename(&self.path, &self.cache))?;
        Ok(self.checked(map(&self.file))?.slice(self.start as usize..))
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

fn same_file(file: &File, path: &Path) -> bool {
    matches!((file.metadata(), path.metadata()), (Ok(a), Ok(b)) if a.ino() == b.ino())
}
