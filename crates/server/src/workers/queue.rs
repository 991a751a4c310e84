//! The queries that wait, and which of them the next job serves.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use mupir_core::internal::Work;
use tokio::time::Instant;

use crate::workers::crowd::{Crowd, Delay};
use crate::workers::running::{JobKey, Running, StripeAnswer};
use crate::workers::shared_job::SharedJob;

/// Queries share a job up to so many sums over the library, and so many bytes of answers and
/// expanded keys.
const SHARED_SELECTIONS: u64 = 1024;
const SHARED_BYTES: u64 = 64 << 20;

#[derive(Default)]
pub(super) struct Queue {
    /// The first is served next.
    pub(super) queries: VecDeque<Waiting>,
    pub(super) busy_threads: u64,
    pub(super) crowd: Option<Crowd>,
}

/// A query, and the jobs of the stripes that its client has room for.
pub(super) struct Waiting {
    pub(super) running: Arc<Running>,
    pub(super) jobs: BTreeMap<JobKey, Arc<StripeAnswer>>,
    /// The job that it did last.
    last: Option<JobKey>,
    delay: Delay,
}

impl Queue {
    pub(super) fn find_or_add(&mut self, running: &Arc<Running>) -> &mut Waiting {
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
    pub(super) fn release_crowd(&mut self, now: Instant) -> Option<Instant> {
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

    pub(super) fn next_job(&mut self) -> Option<SharedJob> {
        let index = self.queries.iter().position(|waiting| waiting.ready_jobs() > 0)?;
        let mut first = self.queries.remove(index)?;
        // Otherwise one client could time another's selectors through the pace of its own answer.
        let has_company =
            self.queries.iter().any(|other| other.running.open_jobs.load(Relaxed) > 0);
        let work = if has_company { Work::Even } else { first.running.program.work() };
        let job = first.next_key().and_then(|key| {
            let sharing = first.with_those_that_share(key, self.queries.iter_mut());
            take_together(sharing, key, work)
        });
        self.queries.push_back(first);
        job
    }
}

impl Waiting {
    /// How many jobs a thread may start for it. It still shares those that others start.
    pub(super) fn ready_jobs(&self) -> usize {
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

/// Takes the job with `key` from each of `sharing`, with any that follow and are worth taking in.
fn take_together(mut sharing: Vec<&mut Waiting>, key: JobKey, work: Work) -> Option<SharedJob> {
    let mut queries = Vec::new();
    for waiting in &mut sharing {
        queries.push((waiting.running.clone(), waiting.take(key)?));
    }
    let (widest, total) =
        queries.iter().max_by_key(|(running, _)| running.shape().rows().width())?;
    let (widest, stripe) = (widest.clone(), total.stripe);
    let mut shared = SharedJob { job: widest.job(stripe, key), queries, work, count: 1 };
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use mupir_core::internal::{
        Absent, ClassSize, Lanes, Messages, Program, Query, Request, Schedule, Split,
    };
    use mupir_core::{Plan, Scheme, Site};
    use prometheus_client::metrics::gauge::Gauge;

    use super::*;
    use crate::admission::Slots;
    use crate::class::Class;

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
        let (total, _) = StripeAnswer::new(stripe, jobs);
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
