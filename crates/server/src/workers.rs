//! The one scan: threads that take jobs from the waiting queries in turn, and do each job at once for
//! all queries that wait for the same bytes.
//!
//! No query waits for another to come. One that comes late joins the scan where it is, and does the rest
//! of its jobs afterwards.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use mupir_core::internal::{Job, JobAnswer, Program, Shape, Split, Stripe, Work};
use mupir_wire::internal::lock;
use tokio::sync::oneshot;

use crate::admission::Slot;
use crate::class::Class;
use crate::disk::{Buffer, Disk, READERS};
use crate::metrics::Metrics;

/// Queries share a job up to so many sums over the library, and so many bytes of answers.
const SHARED_SELECTIONS: u64 = 1024;
const SHARED_ANSWER_BYTES: u64 = 64 << 20;

/// Shares the cores among all queries.
pub(crate) struct Workers {
    pub(crate) threads: u64,
    queue: Mutex<Queue>,
    metrics: Metrics,
}

/// What the jobs of one query share. The slot comes last, and so is freed after the rest.
pub(crate) struct Running {
    pub(crate) class: Class,
    pub(crate) program: Program,
    pub(crate) split: Split,
    /// Set if the class is not all in memory.
    pub(crate) disk: Option<Arc<Disk>>,
    /// How many of its jobs wait or run.
    pub(crate) open_jobs: AtomicU64,
    pub(crate) _slot: Slot,
}

#[derive(Default)]
struct Queue {
    /// The first is served next.
    queries: VecDeque<Waiting>,
    busy_threads: u64,
}

/// A query, and the jobs of the stripes that its client has room for.
struct Waiting {
    running: Arc<Running>,
    jobs: BTreeMap<JobKey, Arc<StripeAnswer>>,
    /// The job that it did last.
    last: Option<JobKey>,
}

/// The offset of a stripe, and the number of a job within it.
type JobKey = (u64, u64);

/// The answer for one stripe, as its jobs add up.
struct StripeAnswer {
    stripe: Stripe,
    sum: Mutex<PartialSum>,
}

struct PartialSum {
    packets: Vec<u8>,
    missing_jobs: u64,
    reply: Option<oneshot::Sender<Vec<u8>>>,
}

/// One job, and the queries that it is done for.
struct SharedJob {
    job: Job,
    queries: Vec<(Arc<Running>, Arc<StripeAnswer>)>,
    work: Work,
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
        let waiting = queue.find_or_add(running);
        let mut answers = Vec::new();
        for stripe in stripes {
            let (reply, answer) = oneshot::channel();
            let sum = PartialSum { packets: Vec::new(), missing_jobs: jobs, reply: Some(reply) };
            let total = Arc::new(StripeAnswer { stripe, sum: sum.into() });
            for number in 0..jobs {
                waiting.jobs.insert((stripe.offset, number), total.clone());
            }
            running.open_jobs.fetch_add(jobs, Relaxed);
            answers.push(answer);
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

    fn start_threads(self: &Arc<Self>) {
        let mut queue = lock(&self.queue);
        let jobs: usize = queue.queries.iter().map(|waiting| waiting.jobs.len()).sum();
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

impl Queue {
    fn find_or_add(&mut self, running: &Arc<Running>) -> &mut Waiting {
        let known = self.queries.iter().position(|waiting| Arc::ptr_eq(&waiting.running, running));
        let index = known.unwrap_or(self.queries.len());
        if known.is_none() {
            self.queries.push_back(Waiting {
                running: running.clone(),
                jobs: BTreeMap::new(),
                last: None,
            });
        }
        &mut self.queries[index]
    }

    fn next_job(&mut self) -> Option<SharedJob> {
        let index = self.queries.iter().position(|waiting| !waiting.jobs.is_empty())?;
        let mut first = self.queries.remove(index)?;

        let key = first.next_key()?;
        let total = first.take(key)?;
        let job = first.running.job(total.stripe, key);
        // Otherwise one client could time another's selectors through the pace of its own answer.
        let has_company =
            self.queries.iter().any(|other| other.running.open_jobs.load(Relaxed) > 0);
        let mut work = if has_company { Work::Even } else { first.running.program.work() };
        let (mut selections, mut bytes) = first.running.weight(&job);
        let mut queries = vec![(first.running.clone(), total)];
        for other in self.queries.iter_mut().filter(|other| other.running.joins(&first.running)) {
            let (more_selections, more_bytes) = other.running.weight(&job);
            let fits = selections + more_selections <= SHARED_SELECTIONS
                && bytes + more_bytes <= SHARED_ANSWER_BYTES;
            if fits
                && other.jobs.get(&key).is_some_and(|total| total.stripe.has_bytes_of(job.stripe))
                && let Some(total) = other.take(key)
            {
                queries.push((other.running.clone(), total));
                selections += more_selections;
                bytes += more_bytes;
                work = Work::Even;
            }
        }
        self.queries.push_back(first);
        Some(SharedJob { job, queries, work })
    }
}

impl Waiting {
    /// It goes on from its last job, so that queries that have shared one stay together.
    fn next_key(&self) -> Option<JobKey> {
        let later = self.last.and_then(|last| self.jobs.range((Excluded(last), Unbounded)).next());
        later.or(self.jobs.first_key_value()).map(|(key, _)| *key)
    }

    fn take(&mut self, key: JobKey) -> Option<Arc<StripeAnswer>> {
        self.last = Some(key);
        self.jobs.remove(&key)
    }
}

impl Running {
    pub(crate) fn shape(&self) -> &Shape {
        self.program.query().shape()
    }

    fn job(&self, stripe: Stripe, (_, number): JobKey) -> Job {
        self.split.job(self.shape(), stripe, number)
    }

    fn joins(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.class.messages, &other.class.messages)
            && self.split == other.split
            && self.program.joins(&other.program)
    }

    /// Its sums over the library, and at most how many bytes its answer to `job` takes.
    fn weight(&self, job: &Job) -> (u64, u64) {
        let shape = self.shape();
        let planes = u64::from(shape.segment().layout().symbol_packets());
        (shape.selections(), planes * shape.answer_packets() * job.stripe.packet_bytes as u64)
    }
}

impl SharedJob {
    fn run(self, buffer: &mut Buffer, metrics: &Metrics) {
        let Self { job, queries, work } = self;
        let first = &queries[0].0;
        let messages = &first.class.messages;
        if let Some(disk) = &first.disk {
            disk.load(job.reads(first.shape().rows(), messages), buffer);
        }
        let stripe_of = |message| job.stripe_of(messages, message).map(|mapped| buffer.get(mapped));
        let programs: Vec<&Program> = queries.iter().map(|(running, _)| &running.program).collect();
        let answers = Program::answer_together(&programs, &stripe_of, &job, work);
        buffer.clear();
        metrics.jobs.inc();
        metrics.shared_jobs.inc_by((queries.len() > 1).into());
        for ((running, total), answer) in queries.into_iter().zip(answers) {
            if running.program.work() == Work::Even {
                metrics.touched.inc_by(answer.touched as u64);
            }
            running.open_jobs.fetch_sub(1, Relaxed);
            total.add(answer);
        }
    }
}

impl StripeAnswer {
    fn add(&self, answer: JobAnswer) {
        let mut sum = lock(&self.sum);
        answer.add_to(&mut sum.packets);
        sum.missing_jobs -= 1;
        if sum.missing_jobs == 0
            && let Some(reply) = sum.reply.take()
        {
            // The client may have left.
            let _ = reply.send(std::mem::take(&mut sum.packets));
        }
    }
}

#[cfg(test)]
mod tests {
    use mupir_core::internal::{Absent, ClassSize, Messages, Request, Round, Schedule};
    use mupir_core::{Plan, Scheme, Site};
    use prometheus_client::metrics::gauge::Gauge;

    use super::*;
    use crate::admission::Slots;

    const SIZE: ClassSize = ClassSize { messages: 1000, message_bytes: 100 };

    /// A lone user's query to one of `databases`, which could skip messages.
    fn waiting(class: &Class, databases: u32) -> Waiting {
        let site = Site::new(SIZE.messages, 1, databases).unwrap();
        let plan =
            Plan::new(site, Scheme::Compact, Default::default(), Some(SIZE.message_bytes)).unwrap();
        let schedule = Schedule::new(&[Request::single(&plan, 0)], Absent::Filled).unwrap();
        let program =
            Program::new(Round::draw(schedule, &[0]).unwrap().queries(0).remove(0).1, Work::Least);
        let stripe = program.query().shape().segment().stripes().next().unwrap();
        let split = Split::new(&program, &class.messages, 1);
        let _slot = Slots::new(1, Gauge::default()).take().unwrap();
        let running = Running {
            class: class.clone(),
            program,
            split,
            disk: None,
            open_jobs: 1.into(),
            _slot,
        };
        let total = StripeAnswer {
            stripe,
            sum: PartialSum { packets: Vec::new(), missing_jobs: 1, reply: None }.into(),
        };
        Waiting { running: running.into(), jobs: [((0, 0), total.into())].into(), last: None }
    }

    #[test]
    fn a_query_with_company_works_evenly_and_shares_its_job_if_it_can() {
        let class = Class {
            messages: Messages::new(SIZE, vec![0; SIZE.bytes() as usize].into()).into(),
            disk: None,
        };
        for (databases, work, served) in
            [(&[2][..], Work::Least, 1), (&[2, 3], Work::Even, 1), (&[2, 3, 2], Work::Even, 2)]
        {
            let queries = databases.iter().map(|&databases| waiting(&class, databases)).collect();
            let job = Queue { queries, busy_threads: 0 }.next_job().unwrap();
            assert_eq!((job.work, job.queries.len()), (work, served));
        }
    }
}
