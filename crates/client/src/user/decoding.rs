//! Decoding a round's stripes for all its deliveries, off the async threads.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use mupir_core::internal::Stripe;
use mupir_wire::internal::blocking;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::error::Error;
use crate::options::Options;
use crate::report::Saved;
use crate::user::delivery::Delivery;

/// Threads that decode. Each holds a stripe, so they bound the memory.
const THREADS: usize = 4;

/// Each user decodes from its own cache and the stripes that are pushed here, and nothing else.
pub(crate) struct Decoding {
    workers: Vec<Worker>,
    options: Options,
    /// Bytes of a message in the stripes so far, and in all.
    done: u64,
    total: u64,
}

struct Worker {
    jobs: mpsc::Sender<Job>,
    deliveries: JoinHandle<Vec<Delivery>>,
}

#[derive(Clone)]
struct Job {
    stream: usize,
    stripe: Stripe,
    answers: Arc<[Bytes]>,
}

impl Decoding {
    /// `total` is the length of all stripes to come, for showing progress.
    pub(crate) fn start(mut deliveries: Vec<Delivery>, total: u64, options: &Options) -> Self {
        let each = deliveries.len().div_ceil(THREADS);
        let mut workers = Vec::new();
        while !deliveries.is_empty() {
            workers.push(Worker::start(deliveries.drain(..each.min(deliveries.len())).collect()));
        }
        Self { workers, options: options.clone(), done: 0, total }
    }

    /// Takes the next stripe of `stream`. It cannot fail, so local trouble never cuts a download
    /// short.
    pub(crate) async fn push(&mut self, stream: usize, stripe: Stripe, answers: Vec<Bytes>) {
        let job = Job { stream, stripe, answers: answers.into() };
        for worker in &self.workers {
            // A worker is gone only if it panicked, which `finish` passes on.
            let _ = worker.jobs.send(job.clone()).await;
        }
        self.done += stripe.length as u64;
        (self.options.progress)(self.done, self.total);
    }

    /// Checks each message and names its files. One user's failure costs no other its file.
    pub(crate) async fn finish(self) -> Result<Vec<Saved>, Error> {
        let results = join_all(self.workers.into_iter().map(Worker::finish)).await;
        let saved: Result<Vec<Vec<Saved>>, Error> = results.into_iter().flatten().collect();
        Ok(saved?.concat())
    }
}

impl Worker {
    fn start(mut deliveries: Vec<Delivery>) -> Self {
        let (jobs, mut queue) = mpsc::channel::<Job>(1);
        let work = move || {
            let mut buffer = Vec::new();
            while let Some(Job { stream, stripe, answers }) = queue.blocking_recv() {
                let answers: Vec<&[u8]> = answers.iter().map(Bytes::as_ref).collect();
                for delivery in &mut deliveries {
                    delivery.decode(stream, stripe, &answers, &mut buffer);
                }
            }
            deliveries
        };
        Self { jobs, deliveries: tokio::task::spawn_blocking(work) }
    }

    async fn finish(self) -> Vec<Result<Vec<Saved>, Error>> {
        drop(self.jobs);
        let deliveries = self.deliveries.await.expect("decoding does not panic");
        blocking(|| deliveries.into_iter().map(Delivery::finish).collect()).await
    }
}
