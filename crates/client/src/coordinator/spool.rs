//! Rounds on disk, so that the download goes at the databases' pace and each user reads at its own.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use bytes::Bytes;
use mupir_wire::internal::blocking;
use tonic::Status;

/// The room for all spools.
pub(super) struct Spools {
    folder: PathBuf,
    limit: u64,
    /// Those that users still read, oldest first, each with its size.
    open: Mutex<VecDeque<(Weak<File>, u64)>>,
}

/// One round's bytes. The file has no name, so it goes with its last reader.
#[derive(Clone)]
pub(super) struct Spool(Arc<File>);

impl Spools {
    pub(super) fn new(folder: PathBuf, limit: u64) -> Self {
        Self { folder, limit, open: Mutex::default() }
    }

    /// Fails if a round with `answer_bytes` of answers could never be spooled.
    pub(super) fn check(&self, answer_bytes: u64) -> Result<(), Status> {
        self.new_file(answer_bytes).map(drop)
    }

    /// A spool of `bytes` zeros, for a round with `answer_bytes` of answers. If slow users hold the
    /// room, the oldest rounds are taken from them.
    pub(super) fn create(&self, answer_bytes: u64, bytes: u64) -> Result<Spool, Status> {
        let (Self { limit, open, .. }, file) = (self, Arc::new(self.new_file(answer_bytes)?));
        let mut open = open.lock().unwrap_or_else(PoisonError::into_inner);
        open.retain(|(file, _)| file.strong_count() > 0);
        while bytes + open.iter().map(|(_, bytes)| bytes).sum::<u64>() > *limit {
            let Some((oldest, _)) = open.pop_front() else { break };
            oldest.upgrade().map_or(Ok(()), |file| file.set_len(0)).map_err(failed)?;
        }
        file.set_len(bytes).map_err(failed)?;
        open.push_back((Arc::downgrade(&file), bytes));
        Ok(Spool(file))
    }

    fn new_file(&self, answer_bytes: u64) -> Result<File, Status> {
        let Self { folder, limit, .. } = self;
        if answer_bytes > *limit {
            return Err(Status::out_of_range(format!(
                "a round's answers would be {answer_bytes} bytes, and the spool's limit is {limit}; \
                 raise the coordinator's --spool-limit"
            )));
        }
        tempfile::tempfile_in(folder).map_err(|error| {
            failed(io::Error::other(format!("cannot make a file in {folder:?}: {}", error.kind())))
        })
    }
}

impl Spool {
    pub(super) async fn write(&self, offset: u64, bytes: Bytes) -> Result<(), Status> {
        let spool = self.clone();
        blocking(move || spool.with(|file| file.write_all_at(&bytes, offset))).await
    }

    pub(super) async fn read(&self, offset: u64, length: usize) -> Result<Bytes, Status> {
        let mut bytes = vec![0; length];
        // Handing each piece to another thread would cost more than reading it.
        if read_from_memory(&self.0, &mut bytes, offset) {
            return Ok(bytes.into());
        }
        let spool = self.clone();
        blocking(move || {
            spool.with(|file| file.read_exact_at(&mut bytes, offset)).map(|()| bytes.into())
        })
        .await
    }

    /// Lets `work` use the file. It blocks.
    pub(super) fn with(&self, work: impl FnOnce(&File) -> io::Result<()>) -> Result<(), Status> {
        work(&self.0).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Status::aborted(
                "this user read so slowly that later rounds needed the spool; ask again",
            ),
            _ => failed(error),
        })
    }
}

/// Fills `bytes`, if that takes no wait for the disk.
#[cfg(target_os = "linux")]
fn read_from_memory(file: &File, bytes: &mut [u8], offset: u64) -> bool {
    use rustix::io::{ReadWriteFlags, preadv2};
    let length = bytes.len();
    preadv2(file, &mut [io::IoSliceMut::new(bytes)], offset, ReadWriteFlags::NOWAIT) == Ok(length)
}

#[cfg(not(target_os = "linux"))]
fn read_from_memory(_: &File, _: &mut [u8], _: u64) -> bool {
    false
}

fn failed(error: io::Error) -> Status {
    Status::internal(format!(
        "the spool failed: {error}; check the coordinator's --spool-dir, whose default is TMPDIR"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_oldest_spool_gives_way_and_its_reader_is_told() {
        let spools = Spools::new(std::env::temp_dir(), 10);
        let mut open = Vec::new();
        for byte in 1..=3 {
            open.push(spools.create(4, 4).unwrap());
            open.last().unwrap().write(0, vec![byte; 4].into()).await.unwrap();
        }
        spools.check(10).unwrap();
        assert_eq!(open[0].read(0, 4).await.unwrap_err().code(), tonic::Code::Aborted);
        assert_eq!(open[1].read(0, 4).await.unwrap(), [2; 4][..]);
        assert_eq!(open[2].read(1, 3).await.unwrap(), [3; 3][..]);
    }
}
