//! The one scan: threads that take jobs from the waiting queries in turn, and do each job at once for
//! all queries that wait for the same bytes.
//!
//! Queries wait for each other only in a [`Crowd`]. One that comes late joins the scan where it is, and does
//! the rest of its jobs afterwards.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use mupir_core::internal::{Job, JobAnswer, Program, Shape, Split, Stripe, Work};
use mupir_wire::internal::lock;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use crate::admission::Slot;
use crate::class::Class;
use crate::crowd::{Crowd, Delay};
use crate::disk::{Buffer, Disk, READERS};
use crate::metrics::Metrics;

/// Queries share a job up to so many sums over the library, and so many bytes of answers and
/// expanded keys.
const SHARED_SELECTIONS: u64 = 1024;
const SHARED_BYTES: u64 = 64 << 20;
/// Every query of a job pays for each lane of the widest. So a job of at least so many sums takes in the
/// jobs that follow it, until it has so many messages for each lane or in all.
const LENGTHENED_SELECTIONS: u64 = 16;
const LENGTHENED_LANE_MESSAGES: usize = 4096;
const LENGTHENED_MESSAGES: usize = 1 << 16;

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
    crowd: Option<Crowd>,
}

/// A query, and the jobs of the stripes that its client has room for.
struct Waiting {
    running: Arc<Running>,
    jobs: BTreeMap<JobKey, Arc<StripeAnswer>>,
    /// The job that it did last.
    last: Option<JobKey>,
    delay: Delay,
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
    /// How many of each query's own jobs it stands for.
    count: u64,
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
            let (reply, answer) = oneshot::channel();
            let sum = PartialSum { packets: Vec::new(), missing_jobs: jobs, reply: Some(reply) };
            let total = Arc::new(StripeAnswer { stripe, sum: sum.into() });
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

impl Queue {
    fn find_or_add(&mut self, running: &Arc<Running>) -> &mut Waiting {
        let known = self.queries.iter().position(|waiting| Arc::ptr_eq(&waiting.running, running));
        let index = known.unwrap_or(self.queries.len());
        if known.is_none() {
            self.queries.push_back(Waiting {
                running: running.clone(),
                jobs: BTreeMap::new(),
                last: None,
                delay: Delay::NotYet,
            });
            self.form_crowd(running, Instant::now());
        }
        &mut self.queries[index]
    }

    /// If a query that has just come has others to share with, they wait for more.
    fn form_crowd(&mut self, new: &Arc<Running>, now: Instant) {
        let Some(own_crowd) = Crowd::new(new.library_bytes(), now) else { return };
        let mut sharing: Vec<&mut Waiting> =
            self.queries.iter_mut().filter(|other| other.running.joins(new)).collect();
        // The new one is among them.
        if sharing.len() < 2 {
            return;
        }
        for waiting in sharing.iter_mut().filter(|waiting| waiting.delay == Delay::NotYet) {
            waiting.delay = Delay::Waiting;
        }
        self.crowd.get_or_insert(own_crowd).grow(now);
    }

    /// Ends the crowd's wait if that is due, and else tells when it will be.
    fn release_crowd(&mut self, now: Instant) -> Option<Instant> {
        let due = self.crowd?.due();
        if now < due {
            return Some(due);
        }
        self.crowd = None;
        for waiting in self.queries.iter_mut().filter(|waiting| waiting.delay == Delay::Waiting) {
            waiting.delay = Delay::Over;
        }
        None
    }

    fn next_job(&mut self) -> Option<SharedJob> {
        let index = self.queries.iter().position(|waiting| waiting.ready_jobs() > 0)?;
        let mut first = self.queries.remove(index)?;
        // Otherwise one client could time another's selectors through the pace of its own answer.
        let has_company =
            self.queries.iter().any(|other| other.running.open_jobs.load(Relaxed) > 0);
        let work = if has_company { Work::Even } else { first.running.program.work() };
        let job = first.next_key().and_then(|key| {
            let sharing = first.with_those_that_share(key, self.queries.iter_mut());
            SharedJob::take(sharing, key, work)
        });
        self.queries.push_back(first);
        job
    }
}

impl Waiting {
    /// How many jobs a thread may start for it. It still shares those that others start.
    fn ready_jobs(&self) -> usize {
        if self.delay == Delay::Waiting { 0 } else { self.jobs.len() }
    }

    /// It goes on from its last job, so that queries that have shared one stay together.
    fn next_key(&self) -> Option<JobKey> {
        let later = self.last.and_then(|last| self.jobs.range((Excluded(last), Unbounded)).next());
        later.or(self.jobs.first_key_value()).map(|(key, _)| *key)
    }

    /// Itself, and those `others` that wait for the same job and fit in one pass with it.
    fn with_those_that_share<'a>(
        &'a mut self,
        key: JobKey,
        others: impl Iterator<Item = &'a mut Self>,
    ) -> Vec<&'a mut Self> {
        let running = self.running.clone();
        let stripe = self.jobs[&key].stripe;
        let (mut selections, mut bytes) = running.weight(stripe);
        let mut sharing = vec![self];
        for other in others.filter(|other| other.running.joins(&running)) {
            let (more_selections, more_bytes) = other.running.weight(stripe);
            let fits = selections + more_selections <= SHARED_SELECTIONS
                && bytes + more_bytes <= SHARED_BYTES;
            if fits && other.jobs.get(&key).is_some_and(|total| total.stripe.has_bytes_of(stripe)) {
                sharing.push(other);
                selections += more_selections;
                bytes += more_bytes;
            }
        }
        sharing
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
            && (self.split.has_all_rows() || self.shape().rows() == other.shape().rows())
    }

    /// About how many bytes of this host's library it is for.
    fn library_bytes(&self) -> u64 {
        let columns = self.shape().rows().columns() / u64::from(self.class.messages.served.count());
        columns.saturating_mul(self.shape().segment().length())
    }

    /// Its sums over the library, and about how many bytes its answer and its expanded keys take in one job.
    fn weight(&self, stripe: Stripe) -> (u64, u64) {
        let shape = self.shape();
        let planes = u64::from(shape.segment().layout().symbol_packets());
        let answer = planes * shape.answer_packets() * stripe.packet_bytes as u64;
        (shape.selections(), answer + shape.expanded_bytes() / self.split.jobs(shape))
    }
}

impl SharedJob {
    /// Takes the job with `key` from each of `sharing`.
    fn take(mut sharing: Vec<&mut Waiting>, key: JobKey, work: Work) -> Option<Self> {
        let mut queries = Vec::new();
        for waiting in &mut sharing {
            queries.push((waiting.running.clone(), waiting.take(key)?));
        }
        let (widest, total) =
            queries.iter().max_by_key(|(running, _)| running.shape().rows().width())?;
        let (widest, stripe) = (widest.clone(), total.stripe);
        let mut shared = Self { job: widest.job(stripe, key), queries, work, count: 1 };
        let most_messages = shared.most_messages();
        for next in (key.1 + 1..widest.split.jobs(widest.shape())).map(|number| (key.0, number)) {
            let longer = shared.job.messages.start..widest.job(stripe, next).messages.end;
            let is_wanted = sharing.iter().all(|waiting| waiting.jobs.contains_key(&next));
            if !is_wanted || longer.len() > most_messages {
                break;
            }
            for waiting in &mut sharing {
                waiting.take(next);
            }
            shared.job.messages = longer;
            shared.count += 1;
        }
        Some(shared)
    }

    /// How far it may be lengthened, which is not at all for one lane, for few requests or from a disk.
    fn most_messages(&self) -> usize {
        let mut selections = 0;
        for (running, _) in &self.queries {
            if running.disk.is_some() || !running.split.has_all_rows() {
                return 0;
            }
            selections += running.shape().selections();
        }
        if self.job.rows.len() == 1 || selections < LENGTHENED_SELECTIONS {
            return 0;
        }
        (self.job.rows.len() * LENGTHENED_LANE_MESSAGES).min(LENGTHENED_MESSAGES)
    }

    fn run(self, buffer: &mut Buffer, metrics: &Metrics) {
        let Self { job, queries, work, count } = self;
        let first = &queries[0].0;
        let messages = &first.class.messages;
        let programs: Vec<&Program> = queries.iter().map(|(running, _)| &running.program).collect();
        if let Some(disk) = &first.disk {
            disk.load(job.reads(Program::widest(&programs).rows(), messages), buffer);
        }
        let stripe_of = |message| job.stripe_of(messages, message).map(|mapped| buffer.get(mapped));
        let answers = Program::answer_together(&programs, &stripe_of, &job, work);
        buffer.clear();
        metrics.jobs.inc();
        metrics.shared_jobs.inc_by((queries.len() > 1).into());
        for ((running, total), answer) in queries.into_iter().zip(answers) {
            if running.program.work() == Work::Even {
                metrics.touched.inc_by(answer.touched as u64);
            }
            running.open_jobs.fetch_sub(count, Relaxed);
            total.add(answer, count);
        }
    }
}

impl StripeAnswer {
    /// Adds the `answer` to so many of its `jobs`.
    fn add(&self, answer: JobAnswer, jobs: u64) {
        let mut sum = lock(&self.sum);
        answer.add_to(&mut sum.packets);
        sum.missing_jobs -= jobs;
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
    use std::time::Duration;

    use mupir_core::internal::{Absent, ClassSize, Lanes, Messages, Query, Request, Schedule};
    use mupir_core::{Plan, Scheme, Site};
    use prometheus_client::metrics::gauge::Gauge;

    use super::*;
    use crate::admission::Slots;

    /// Large enough for a crowd to wait. No job is run, so it needs no bytes.
    const SIZE: ClassSize = ClassSize { messages: 1 << 14, message_bytes: 16 << 10 };

    fn class() -> Class {
        Class { messages: Messages::new(SIZE, Vec::new().into()).into(), disk: None }
    }

    /// Adds a lone user's query to one of `databases`, which could skip messages.
    fn arrive(queue: &mut Queue, class: &Class, databases: u32, width: u32) {
        let site = Site::new(SIZE.messages, 1, databases).unwrap();
        let plan =
            Plan::new(site, Scheme::Compact, Default::default(), Some(SIZE.message_bytes)).unwrap();
        let request = Request { lanes: Lanes::all(width), ..Request::single(&plan, 0) };
        let schedule = Schedule::new(&[request], Absent::Filled).unwrap();
        let shape = schedule.batches()[0].shapes()[0].clone();
        let selectors = vec![0; shape.selector_bytes() as usize];
        let program = Program::new(Query::new(shape, selectors.into()).unwrap(), Work::Least);
        let stripe = program.query().shape().segment().stripes().next().unwrap();
        let split = Split::new(&program, &class.messages, 2);
        let jobs = split.jobs(program.query().shape());
        let _slot = Slots::new(1, Gauge::default()).take().unwrap();
        let running = Running {
            class: class.clone(),
            program,
            split,
            disk: None,
            open_jobs: jobs.into(),
            _slot,
        };
        let total = StripeAnswer {
            stripe,
            sum: PartialSum { packets: Vec::new(), missing_jobs: jobs, reply: None }.into(),
        };
        let total = Arc::new(total);
        let waiting = queue.find_or_add(&running.into());
        waiting.jobs.extend((0..jobs).map(|number| ((0, number), total.clone())));
    }

    fn much_later() -> Instant {
        Instant::now() + Duration::from_secs(1)
    }

    #[test]
    fn a_query_with_company_works_evenly_and_shares_its_job_if_it_can() {
        let class = class();
        for (queries, work, served, rows) in [
            (&[(2, 1)][..], Work::Least, 1, 1),
            (&[(2, 1), (3, 1)], Work::Even, 1, 1),
            (&[(2, 1), (3, 1), (2, 1)], Work::Even, 2, 1),
            (&[(2, 4), (2, 16), (2, 3), (2, 1), (2, 128)], Work::Even, 3, 16),
        ] {
            let mut queue = Queue::default();
            for &(databases, width) in queries {
                arrive(&mut queue, &class, databases, width);
            }
            queue.release_crowd(much_later());
            let job = queue.next_job().unwrap();
            assert_eq!((job.work, job.queries.len(), job.job.rows.len()), (work, served, rows));
        }
    }

    #[test]
    fn a_job_of_many_queries_and_lanes_takes_in_the_next() {
        let class = class();
        for (queries, width, jobs) in [(16, 8, 2), (16, 2, 1), (15, 8, 1)] {
            let mut queue = Queue::default();
            (0..queries).for_each(|_| arrive(&mut queue, &class, 2, width));
            queue.release_crowd(much_later());
            let shared = queue.next_job().unwrap();
            assert_eq!(
                (shared.count, shared.job.messages),
                (jobs, 0..jobs as u32 * SIZE.messages / 2)
            );
            assert_eq!(queue.next_job().is_none(), jobs == 2);
        }
    }

    #[test]
    fn only_queries_that_can_share_wait_for_a_crowd_and_each_only_once() {
        let class = class();
        let ready = |queue: &Queue| Vec::from_iter(queue.queries.iter().map(Waiting::ready_jobs));
        let mut queue = Queue::default();
        let start = Instant::now();
        arrive(&mut queue, &class, 2, 1);
        arrive(&mut queue, &class, 3, 1);
        assert_eq!(ready(&queue), [2, 2]);
        arrive(&mut queue, &class, 2, 4);
        assert!(queue.release_crowd(start).is_some());
        assert_eq!(ready(&queue), [0, 2, 0]);
        assert!(queue.release_crowd(much_later()).is_none());
        arrive(&mut queue, &class, 2, 2);
        assert_eq!(ready(&queue), [2, 2, 2, 0]);
    }
}
