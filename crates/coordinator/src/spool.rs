//! Answers on disk, so that the download goes at the databases' pace and each user reads at its own.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};

use bytes::Bytes;
use mupir_wire::internal::{blocking, lock, map};
use tonic::Status;

/// The room for all spools.
pub(crate) struct Spools {
    folder: PathBuf,
    limit: u64,
    /// Those that users still read, oldest first, each with its size.
    open: Mutex<VecDeque<(Weak<Spool>, u64)>>,
}

/// One round's answers: a file with no name, and its map. A later round may take both away.
pub(crate) struct Spool(Mutex<Option<(Arc<File>, Bytes)>>);

impl Spools {
    pub(crate) fn new(folder: PathBuf, limit: u64) -> Self {
        Self { folder, limit, open: Mutex::default() }
    }

    /// A spool of `bytes` zeros. If slow users hold the room, the oldest rounds are taken from them. It
    /// blocks.
    pub(crate) fn create(&self, bytes: u64) -> Result<Arc<Spool>, Status> {
        let Self { folder, limit, open } = self;
        if bytes > *limit {
            return Err(Status::out_of_range(format!(
                "a round's answers would be {bytes} bytes, and the spool's limit is {limit}; \
                 raise the coordinator's --spool-limit"
            )));
        }
        let unmade = |error: io::Error| {
            io::Error::other(format!("cannot make a file in {folder:?}: {}", error.kind()))
        };
        let file = tempfile::tempfile_in(folder).map_err(unmade).map_err(failed)?;
        let mapped = file.set_len(bytes).and_then(|()| map(&file)).map_err(failed)?;

        let mut open = lock(open);
        open.retain(|(spool, _)| spool.strong_count() > 0);
        while bytes + open.iter().map(|(_, bytes)| bytes).sum::<u64>() > *limit
            && let Some((oldest, _)) = open.pop_front()
        {
            oldest.upgrade().and_then(|spool| lock(&spool.0).take());
        }
        let spool = Arc::new(Spool(Mutex::new(Some((file.into(), mapped)))));
        open.push_back((Arc::downgrade(&spool), bytes));
        Ok(spool)
    }
}

impl Spool {
    /// Each byte may be written only once, and before it is read.
    pub(crate) async fn write(&self, offset: u64, bytes: Bytes) -> Result<(), Status> {
        let (file, _) = self.contents()?;
        blocking(move || file.write_all_at(&bytes, offset)).await.map_err(failed)
    }

    /// Nothing is copied, so whoever touches the bytes may wait for the disk.
    pub(crate) fn read(&self, range: Range<u64>) -> Result<Bytes, Status> {
        Ok(self.contents()?.1.slice(range.start as usize..range.end as usize))
    }

    fn contents(&self) -> Result<(Arc<File>, Bytes), Status> {
        let taken = || {
            Status::aborted(
                "this user read so slowly that later rounds needed the spool; ask again",
            )
        };
        lock(&self.0).clone().ok_or_else(taken)
    }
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
            open.push(spools.create(4).unwrap());
            open.last().unwrap().write(0, vec![byte; 4].into()).await.unwrap();
        }
        assert_eq!(spools.create(11).err().unwrap().code(), tonic::Code::OutOfRange);
        assert_eq!(open[0].read(0..4).unwrap_err().code(), tonic::Code::Aborted);
        assert_eq!(open[1].read(0..4).unwrap(), [2; 4][..]);
        assert_eq!(open[2].read(1..4).unwrap(), [3; 3][..]);
    }
}
