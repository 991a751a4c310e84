//! The one scan: threads that take jobs from the waiting queries in turn, and do each job at once for
//! all queries that wait for the same bytes.
//!
//! Queries wait for each other only in a [`crowd`]. One that comes late joins the scan where it is, and does
//! the rest of its jobs afterwards.

mod crowd;
mod queue;
pub(crate) mod running;
mod shared_job;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use mupir_core::internal::Stripe;
use mupir_wire::internal::lock;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use crate::disk::{Buffer, READERS};
use crate::metrics::Metrics;
use crate::workers::queue::{Queue, Waiting};
use crate::workers::running::{Running, StripeAnswer};
use crate::workers::shared_job::SharedJob;

/// Shares the cores among all queries.
pub(crate) struct Workers {
    pub(crate) threads: u64,
    queue: Mutex<Queue>,
    metrics: Metrics,
}

/// A thread's right to work. If a job panics, another thread takes over.
struct Worker(Arc<Workers>);

impl Workers {
    pub(crate) fn new(threads: u64, metrics: Metrics) -> Arc<Self> {
        Arc::new(Self { threads, queue: Mutex::default(), metrics })
    }

    /// Queues the jobs of `stripes` together, and gives the way to the answer for each.
    pub(crate) fn enter(
        self: &Arc<Self>,
        running: &Arc<Running>,
        stripes: impl Iterator<Item = Stripe>,
    ) -> Vec<oneshot::Receiver<Vec<u8>>> {
        let jobs = running.split.jobs(running.shape());
        let mut queue = lock(&self.queue);
        let had_crowd = queue.crowd.is_some();
        let waiting = queue.find_or_add(running);
        let mut answers = Vec::new();
        for stripe in stripes {
            let (total, answer) = StripeAnswer::new(stripe, jobs);
            for number in 0..jobs {
                waiting.jobs.insert((stripe.offset, number), total.clone());
            }
            running.open_jobs.fetch_add(jobs, Relaxed);
            answers.push(answer);
        }
        if queue.crowd.is_some() && !had_crowd {
            tokio::spawn(self.clone().await_crowd());
        }
        drop(queue);
        self.start_threads();
        answers
    }

    /// Drops the jobs of `running` that wait, and stops those that run.
    pub(crate) fn leave(&self, running: &Arc<Running>) {
        running.program.stop();
        lock(&self.queue).queries.retain(|waiting| !Arc::ptr_eq(&waiting.running, running));
    }

    async fn await_crowd(self: Arc<Self>) {
        loop {
            let Some(due) = lock(&self.queue).release_crowd(Instant::now()) else { break };
            sleep_until(due).await;
        }
        self.start_threads();
    }

    fn start_threads(self: &Arc<Self>) {
        let mut queue = lock(&self.queue);
        let jobs: usize = queue.queries.iter().map(Waiting::ready_jobs).sum();
        let reads_disk = queue.queries.iter().any(|waiting| waiting.running.disk.is_some());
        let most = self.threads * if reads_disk { READERS } else { 1 };
        let more = most.saturating_sub(queue.busy_threads).min(jobs as u64);
        queue.busy_threads += more;
        drop(queue);
        for _ in 0..more {
            let worker = Worker(self.clone());
            tokio::task::spawn_blocking(move || worker.work());
        }
    }
}

impl Worker {
    fn work(&self) {
        let mut buffer = Buffer::default();
        while let Some(job) = self.next_job() {
            job.run(&mut buffer, &self.0.metrics);
        }
    }

    /// The queue is locked only for this call, and not while the job runs.
    fn next_job(&self) -> Option<SharedJob> {
        lock(&self.0.queue).next_job()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        lock(&self.0.queue).busy_threads -= 1;
        // A job may have come since this thread last looked. A runtime that is shutting down drops new
        // threads unstarted, so they are started from a task, which it then drops too.
        let workers = self.0.clone();
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { workers.start_threads() });
        }
    }
}
