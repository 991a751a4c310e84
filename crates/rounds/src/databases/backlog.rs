//! The stripes that a database has sent and no one has taken yet.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use mupir_wire::internal::{Server, blocking};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::error::Error;

/// Past about this many bytes, the stripes of one database wait on disk.
const MEMORY_BYTES: usize = 16 << 20;

/// One database's answers. Dropping it ends the call.
pub struct Answer {
    pub(super) stripes: mpsc::Receiver<Held>,
    pub(super) end: End,
}

/// The end of a task, which stops once no one can wait for that.
#[derive(Clone)]
pub(super) struct End(Shared<BoxFuture<'static, Result<(), Error>>>);

/// The way to an [`Answer`].
pub(super) struct Backlog {
    stripes: mpsc::Sender<Held>,
    folder: PathBuf,
    /// A file with no name in `folder`, and its length.
    file: Option<(Arc<File>, u64)>,
}

/// A stripe, and the server that sent it.
pub(super) type Held = (HeldStripe, Arc<Server>);

/// A stripe in memory, or the work of reading it back.
pub(super) enum HeldStripe {
    Memory(Bytes),
    Disk(Box<dyn FnOnce() -> Result<Bytes, Error> + Send>),
}

impl Answer {
    /// The answer for the next stripe that this database sends anything for.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        let held = self.stripes.recv().await;
        self.open(held).await
    }

    /// The same, for what has been taken from its stripes.
    pub(super) async fn open(&mut self, held: Option<Held>) -> Result<Option<Bytes>, Error> {
        match held {
            Some((HeldStripe::Memory(stripe), _)) => Ok(Some(stripe)),
            Some((HeldStripe::Disk(read), _)) => blocking(read).await.map(Some),
            None => self.end.clone().wait().await.map(|()| None),
        }
    }
}

impl End {
    pub(super) fn spawn(work: impl Future<Output = Result<(), Error>> + Send + 'static) -> Self {
        let mut task = JoinSet::new();
        task.spawn(work);
        let end = async move { task.join_all().await.swap_remove(0) };
        Self(end.boxed().shared())
    }

    pub(super) async fn wait(self) -> Result<(), Error> {
        self.0.await
    }
}

impl Backlog {
    /// One that has `room` for so many stripes, and what takes them.
    pub(super) fn new(room: u64, folder: &Path) -> (Self, mpsc::Receiver<Held>) {
        let (stripes, receiver) = mpsc::channel(room.max(1) as usize);
        (Self { stripes, folder: folder.into(), file: None }, receiver)
    }

    /// Waits for room.
    pub(super) async fn push(&mut self, stripe: Bytes, from: &Arc<Server>) -> Result<(), Error> {
        let waiting = self.stripes.max_capacity() - self.stripes.capacity();
        let fits = waiting <= 1 || waiting * stripe.len() <= MEMORY_BYTES;
        let held = if fits { HeldStripe::Memory(stripe) } else { self.store(stripe).await? };
        // No one listens only when this task is about to be dropped.
        let _ = self.stripes.send((held, from.clone())).await;
        Ok(())
    }

    async fn store(&mut self, stripe: Bytes) -> Result<HeldStripe, Error> {
        let folder = self.folder.clone();
        let failed = move |error: io::Error| Error::Scratch(folder.clone(), error.into());
        let (file, start) = match self.file.take() {
            Some(open) => open,
            None => (Arc::new(tempfile::tempfile_in(&self.folder).map_err(&failed)?), 0),
        };
        let length = stripe.len();
        self.file = Some((file.clone(), start + length as u64));
        let file = blocking(move || file.write_all_at(&stripe, start).map(|()| file))
            .await
            .map_err(&failed)?;
        Ok(HeldStripe::Disk(Box::new(move || {
            let mut bytes = vec![0; length];
            file.read_exact_at(&mut bytes, start).map(|()| bytes.into()).map_err(failed)
        })))
    }
}
