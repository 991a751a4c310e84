//! Answers on disk, so that the download goes at the databases' pace and each user reads at its own.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use mupir_wire::internal::blocking;
use tonic::Status;

/// The spools that users still read, oldest first, each with its full size.
pub(super) struct Spools {
    folder: PathBuf,
    limit: u64,
    open: VecDeque<(Weak<File>, u64)>,
}

/// One round's answers, stripe after stripe. The file has no name, so it goes with its last reader.
#[derive(Clone)]
pub(super) struct Spool(Arc<File>);

impl Spools {
    pub(super) fn new(folder: PathBuf, limit: u64) -> Self {
        Self { folder, limit, open: VecDeque::new() }
    }

    /// A spool for `bytes`. If slow users hold the room, the oldest rounds are taken from them.
    pub(super) fn create(&mut self, bytes: u64) -> Result<Spool, Status> {
        let Self { folder, limit, open } = self;
        if bytes > *limit {
            return Err(Status::out_of_range(format!(
                "a round's answers would be {bytes} bytes, and the spool's limit is {limit}; \
                 raise the coordinator's --spool-limit"
            )));
        }
        open.retain(|(file, _)| file.strong_count() > 0);
        while bytes + open.iter().map(|(_, bytes)| bytes).sum::<u64>() > *limit {
            if let Some(file) = open.pop_front().and_then(|(file, _)| file.upgrade()) {
                file.set_len(0).map_err(failed)?;
            }
        }
        let file = Arc::new(tempfile::tempfile_in(folder).map_err(failed)?);
        open.push_back((Arc::downgrade(&file), bytes));
        Ok(Spool(file))
    }
}

impl Spool {
    pub(super) async fn append(&self, answers: Vec<Bytes>) -> Result<(), Status> {
        let file = self.0.clone();
        let write = move || answers.iter().try_for_each(|answer| (&*file).write_all(answer));
        blocking(write).await.map_err(failed)
    }

    /// Bytes that have been appended.
    pub(super) async fn read(&self, offset: u64, length: usize) -> Result<Bytes, Status> {
        let (file, mut bytes) = (self.0.clone(), vec![0; length]);
        match blocking(move || file.read_exact_at(&mut bytes, offset).map(|()| bytes)).await {
            Ok(bytes) => Ok(bytes.into()),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Status::aborted(
                "this user read so slowly that later rounds needed the spool; ask again",
            )),
            Err(error) => Err(failed(error)),
        }
    }
}

fn failed(error: io::Error) -> Status {
    Status::internal(format!("the spool failed: {error}; check the coordinator's --spool-dir"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_oldest_spool_gives_way_and_its_reader_is_told() {
        let mut spools = Spools::new(std::env::temp_dir(), 10);
        let mut open = Vec::new();
        for byte in 1..=3 {
            open.push(spools.create(4).unwrap());
            open.last().unwrap().append(vec![vec![byte; 4].into()]).await.unwrap();
        }
        assert_eq!(open[0].read(0, 4).await.unwrap_err().code(), tonic::Code::Aborted);
        assert_eq!(open[1].read(0, 4).await.unwrap(), [2; 4][..]);
        assert_eq!(open[2].read(1, 3).await.unwrap(), [3; 3][..]);
    }
}
