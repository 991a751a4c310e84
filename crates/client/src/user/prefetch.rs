//! Filling a cache file. It grows as `FILE.partial`, which a later prefetch goes on with.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use mupir_core::internal::Part;
use mupir_core::{Manifest, Plan};
use mupir_wire::internal::{blocking, map};
use mupir_wire::pb;

use crate::databases::link::Link;
use crate::error::{Error, OutputError, RequestError, ServerError};
use crate::options::Options;
use crate::user::cache::{Cache, Header, MAGIC};
use crate::user::output::{self, failed};

/// The unfinished file, locked against other prefetches.
struct Partial {
    path: PathBuf,
    file: File,
    /// Where the packets start.
    start: u64,
    /// Bytes of packets that an earlier prefetch left.
    kept: u64,
}

/// `user`, counted from 0.
pub(crate) fn user(user: u32, plan: &Plan) -> Result<u32, RequestError> {
    let users = plan.site().users();
    user.checked_sub(1).filter(|&index| index < users).ok_or(RequestError::User { user, users })
}

/// Takes the packets from the first of `sources`, and checks them against the second.
pub(crate) async fn fill(
    sources: [&Link; 2],
    header: Header,
    manifest: &Manifest,
    path: &Path,
    options: &Options,
) -> Result<Cache, Error> {
    if !header.fits(manifest) {
        return Err(sources[0].broke("a manifest that does not fit its description"));
    }
    let preamble = [header.to_bytes(manifest).into(), manifest.bytes().clone()];
    let (ours, overwrite, most) = (path.to_owned(), options.overwrite, header.plan.cache_bytes());
    let mut partial = blocking(move || Partial::open(&ours, overwrite, preamble, most)).await?;
    let hashes = loop {
        match partial.download(sources, &header, options).await? {
            Some(hashes) => break hashes,
            // What an earlier prefetch left may be the bad part.
            None if partial.kept > 0 => partial.keep(0).map_err(|error| failed(path, error))?,
            None => {
                let _ = fs::remove_file(&partial.path);
                return Err(ServerError::WrongPackets.into());
            }
        }
    };
    let ours = path.to_owned();
    let commit = move || {
        // The download may have been long.
        replaceable(&ours, overwrite)?;
        partial.commit(&hashes, &ours).map_err(|error| failed(&ours, error))
    };
    let rest = blocking(commit).await?;
    Cache::assemble(path, header, manifest.clone(), rest)
        .map_err(|fault| Error::Cache(path.into(), fault))
}

impl Partial {
    /// Keeps up to `most` bytes of packets if the file starts with the same `preamble`.
    fn open(cache: &Path, overwrite: bool, preamble: [Bytes; 2], most: u64) -> Result<Self, Error> {
        let path = PathBuf::from([cache.as_os_str(), ".partial".as_ref()].join("".as_ref()));
        replaceable(cache, overwrite)?;
        replaceable(&path, false)
            .map_err(|_| Error::Output(path.clone(), OutputError::InTheWay))?;
        output::make_folder(cache)?;
        let failed = |error: io::Error| failed(cache, error);
        let file =
            File::options().read(true).append(true).create(true).open(&path).map_err(failed)?;
        match lock(&file) {
            Err(TryLockError::Error(error)) => return Err(failed(error)),
            // The holder of the lock may have just renamed the file, which others may have mapped.
            Ok(()) if same_file(&file, &path) => {}
            _ => return Err(Error::Output(cache.into(), OutputError::Busy)),
        }
        let start = preamble.iter().map(|bytes| bytes.len() as u64).sum();
        let mut partial = Self { path, file, start, kept: 0 };
        partial.resume(preamble, most).map_err(failed)?;
        Ok(partial)
    }

    fn resume(&mut self, preamble: [Bytes; 2], most: u64) -> io::Result<()> {
        let length = self.file.metadata()?.len();
        // The header holds the library id, but the manifest itself could be torn.
        let mut expected = blake3::Hasher::new();
        expected.update(&preamble[0]).update(&preamble[1]);
        if length >= self.start
            && hash_range(&self.file, 0, self.start)?.finalize() == expected.finalize()
        {
            return self.keep(most.min(length - self.start));
        }
        self.file.set_len(0)?;
        preamble.iter().try_for_each(|bytes| self.file.write_all(bytes))
    }

    fn keep(&mut self, bytes: u64) -> io::Result<()> {
        self.kept = bytes;
        self.file.set_len(self.start + bytes)
    }

    /// The hash of each segment's packets, end to end, or `None` if one fails its check.
    async fn download(
        &self,
        [data, check]: [&Link; 2],
        header: &Header,
        options: &Options,
    ) -> Result<Option<Vec<u8>>, Error> {
        let (mut hashes, mut before) = (Vec::new(), 0);
        for part in header.plan.parts() {
            let request = pb::PrefetchRequest {
                library_id: header.library.0.to_vec().into(),
                segment: Some(part.segment().into()),
                member: part.segment().layout().member(header.user),
                ..Default::default()
            };
            let mut hash = blake3::hash(&[]);
            if part.cache_bytes() > 0 {
                let hash_only = pb::PrefetchRequest { hash_only: true, ..request.clone() };
                let theirs = async { check.prefetch(hash_only).await?.collect(32).await };
                let progress =
                    |done: u64| (options.progress)(before + done, header.plan.cache_bytes());
                let ours = self.segment(data, request, part, before, progress);
                let (ours, theirs) = tokio::try_join!(ours, theirs)?;
                if ours != theirs[..] {
                    return Ok(None);
                }
                hash = ours;
            }
            hashes.extend(hash.as_bytes());
            before += part.cache_bytes();
        }
        Ok(Some(hashes))
    }

    /// Appends what is missing of one segment, whose packets follow `before` bytes of others.
    async fn segment(
        &self,
        link: &Link,
        request: pb::PrefetchRequest,
        part: &Part,
        before: u64,
        progress: impl Fn(u64),
    ) -> Result<blake3::Hash, Error> {
        let failed = |error: io::Error| failed(&self.path, error);
        let (size, from) = (part.cache_bytes(), self.start + before);
        let skip = self.kept.saturating_sub(before).min(size);
        let file = self.file.try_clone().map_err(failed)?;
        let kept = blocking(move || Ok((hash_range(&file, from, skip)?, file))).await;
        let mut state: Box<(blake3::Hasher, File)> = Box::new(kept.map_err(failed)?);

        let mut chunks = link.prefetch(pb::PrefetchRequest { skip, ..request }).await?;
        while let Some(data) = chunks.next().await? {
            link.server.count_payload(&data);
            if state.0.count() + data.len() as u64 > size {
                return Err(link.broke("too many packets"));
            }
            let append = move || {
                state.0.update(&data);
                state.1.write_all(&data).map(|()| state)
            };
            state = blocking(append).await.map_err(failed)?;
            progress(state.0.count());
        }
        if state.0.count() < size {
            return Err(link.broke("too few packets"));
        }
        Ok(state.0.finalize())
    }

    /// Ends the file with `hashes`, names it, and maps all that follows the manifest.
    fn commit(mut self, hashes: &[u8], path: &Path) -> io::Result<Bytes> {
        self.file.write_all(hashes)?;
        self.file.sync_all()?;
        fs::rename(&self.path, path)?;
        Ok(map(&self.file)?.slice(self.start as usize..))
    }
}

/// Waits a moment, since the last write of a try that was cut may still hold the lock.
fn lock(file: &File) -> Result<(), TryLockError> {
    for _ in 0..20 {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(50)),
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
    use std::os::unix::fs::MetadataExt;
    matches!((file.metadata(), path.metadata()), (Ok(a), Ok(b)) if a.ino() == b.ino())
}
