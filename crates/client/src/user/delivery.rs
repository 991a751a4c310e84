//! From answers to checked files. Each user decodes from its own cache and the answers alone.

use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use mupir_core::Entry;
use mupir_core::internal::{Decoder, QueryError, Recipe, Stripe};
use mupir_wire::internal::blocking;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::error::{Error, ServerError};
use crate::options::Options;
use crate::report::Saved;
use crate::user::cache::Cache;
use crate::user::output::{self, Output, Target};

/// Threads that decode. Each holds a stripe, so they bound the memory.
const THREADS: usize = 4;

/// One user's request. It has no `Debug`, so a demand cannot reach a log.
#[derive(Clone)]
pub struct Want {
    pub(crate) cache: Cache,
    name: String,
    target: Target,
}

/// A want whose file was found, and whose output is ready.
pub(crate) struct Delivery {
    pub(crate) cache: Cache,
    pub(crate) entry: Entry,
    output: Output,
    /// For each segment, its decoder and the packets of each database's answer that it takes.
    segments: Vec<(Decoder, Vec<Range<usize>>)>,
    hasher: blake3::Hasher,
    written: io::Result<()>,
}

/// Decodes stripes for all deliveries of a round, off the async threads.
pub(crate) struct Decoding {
    workers: Vec<(mpsc::Sender<Job>, JoinHandle<Vec<Delivery>>)>,
    options: Options,
    message_bytes: u64,
}

/// A segment's index, one of its stripes, and each database's answer for it.
type Job = (usize, Stripe, Arc<[Bytes]>);

impl Want {
    /// The user of `cache` wants the file `name`.
    ///
    /// If no file has exactly that name, `./`, backslashes and the composition of accents are
    /// forgiven.
    pub fn new(cache: &Cache, name: &str, target: Target) -> Self {
        Self { cache: cache.clone(), name: name.to_owned(), target }
    }

    /// Checks the name and the target. Done before connecting, it keeps a mistake from showing as
    /// a connection with no query.
    pub fn check(&self, options: &Options) -> Result<(), Error> {
        output::check(&self.target.path(&self.cache.find(&self.name)?.name), options.overwrite)
    }

    /// Finds all that could go wrong locally, before any query is sent. It blocks.
    pub(crate) fn prepare(self, overwrite: bool) -> Result<Delivery, Error> {
        let entry = self.cache.find(&self.name)?;
        let output = Output::create(&self.target.path(&entry.name), overwrite)?;
        let (segments, hasher) = Default::default();
        Ok(Delivery { cache: self.cache, entry, output, segments, hasher, written: Ok(()) })
    }
}

/// Gives each delivery its recipes, one for each segment. `relayed` answers hold only the packets
/// of the user's own group.
pub(crate) fn instruct(
    deliveries: &mut [Delivery],
    recipes: Vec<Vec<Recipe>>,
    relayed: bool,
) -> Result<(), QueryError> {
    let Some(plan) = deliveries.first().map(|first| first.cache.plan().clone()) else {
        return Ok(());
    };
    if recipes.iter().any(|recipes| recipes.len() != plan.parts().len()) {
        return Err(QueryError::Malformed("each segment needs a recipe"));
    }
    let mut recipes: Vec<_> = recipes.into_iter().map(Vec::into_iter).collect();
    for &part in plan.parts() {
        let users = deliveries.iter().zip(recipes.iter_mut().filter_map(Iterator::next));
        let users = users.map(|(one, recipe)| (one.cache.header.user, one.entry.message, recipe));
        let decoders = Decoder::new(part, users)?;
        for (delivery, decoder) in deliveries.iter_mut().zip(decoders) {
            let ranges = part.group_packets(delivery.cache.header.user).into_iter();
            let ranges = ranges.map(|(range, _)| if relayed { 0..range.len() } else { range });
            delivery.segments.push((decoder, ranges.collect()));
        }
    }
    Ok(())
}

impl Decoding {
    pub(crate) fn start(mut deliveries: Vec<Delivery>, options: &Options) -> Self {
        let message_bytes = deliveries.first().map_or(0, |one| one.cache.manifest.message_bytes());
        let share = deliveries.len().div_ceil(THREADS);
        let mut workers = Vec::new();
        while !deliveries.is_empty() {
            let mut ours: Vec<Delivery> = deliveries.drain(..share.min(deliveries.len())).collect();
            let (sender, mut jobs) = mpsc::channel::<Job>(1);
            let work = move || {
                let mut buffer = Vec::new();
                while let Some(job) = jobs.blocking_recv() {
                    ours.iter_mut().for_each(|delivery| delivery.decode(&job, &mut buffer));
                }
                ours
            };
            workers.push((sender, tokio::task::spawn_blocking(work)));
        }
        Self { workers, options: options.clone(), message_bytes }
    }

    /// Takes the next stripe. It cannot fail, so local trouble never cuts a download short.
    pub(crate) async fn push(&self, segment: usize, stripe: Stripe, answers: Vec<Bytes>) {
        let job: Job = (segment, stripe, answers.into());
        for (jobs, _) in &self.workers {
            // A worker is gone only if it panicked, which `finish` passes on.
            let _ = jobs.send(job.clone()).await;
        }
        (self.options.progress)(stripe.offset + stripe.length as u64, self.message_bytes);
    }

    /// Checks each message and names its file. One user's failure costs no other its file.
    pub(crate) async fn finish(self) -> Result<Vec<Saved>, Error> {
        let finish = async |(jobs, worker): (mpsc::Sender<Job>, JoinHandle<Vec<Delivery>>)| {
            drop(jobs);
            let deliveries = worker.await.expect("decoding does not panic");
            blocking(|| deliveries.into_iter().map(Delivery::finish).collect::<Vec<_>>()).await
        };
        join_all(self.workers.into_iter().map(finish)).await.into_iter().flatten().collect()
    }
}

impl Delivery {
    /// The whole message is written, padding and other files too, so that the pace at which the
    /// answers are read says nothing of the file's size or place.
    fn decode(&mut self, (segment, stripe, answers): &Job, buffer: &mut Vec<u8>) {
        let ((decoder, ranges), size) = (&self.segments[*segment], stripe.packet_bytes);
        let ours = answers
            .iter()
            .zip(ranges)
            .map(|(all, range)| &all[range.start * size..range.end * size]);
        let ours: Vec<&[u8]> = ours.collect();
        decoder.decode(*stripe, &ours, &self.cache.segments[*segment].0, buffer);
        self.hasher.update(buffer);
        if self.written.is_ok() {
            self.written = self.output.file().write_all(buffer);
        }
    }

    fn finish(self) -> Result<Saved, Error> {
        let Self { cache, entry, output, hasher, written, .. } = self;
        if hasher.finalize() != *cache.manifest.message_hash(entry.message) {
            cache.verify()?;
            return Err(ServerError::WrongAnswer(cache.user()).into());
        }
        let path = output.path.clone();
        written.and_then(|()| trim(&output, &entry)).map_err(|error| output.failed(error))?;
        output.commit()?;
        Ok(Saved { user: cache.user(), name: entry.name, path, bytes: entry.length })
    }
}

/// Cuts a message down to one of its files.
fn trim(output: &Output, entry: &Entry) -> io::Result<()> {
    const STEP: u64 = 1 << 20;
    if entry.offset > 0 {
        let mut buffer = vec![0; entry.length.min(STEP) as usize];
        for at in (0..entry.length).step_by(STEP as usize) {
            let piece = &mut buffer[..(entry.length - at).min(STEP) as usize];
            output.file().read_exact_at(piece, entry.offset + at)?;
            output.file().write_all_at(piece, at)?;
        }
    }
    output.file().set_len(entry.length)
}
