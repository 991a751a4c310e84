//! From an order to checked bytes. Only this file can reach the bytes before their check.

use std::collections::HashSet;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use bytes::Bytes;
use mupir_core::internal::{Hashes, Page};
use mupir_rounds::{Call, Piece};
use mupir_wire::internal::lock;

use crate::cache::file::Cache;
use crate::cache::output::Output;
use crate::cache::tickets::Sealed;
use crate::error::{CacheError, Error, ServerError};
use crate::options::Options;
use crate::report::Summary;
use crate::retrieve::order::Order;
use crate::retrieve::policy::Policy;
use crate::retrieve::staging::{Region, Staging};

/// An order, and the place for its messages.
#[derive(Clone)]
pub(crate) struct Fetch {
    /// What it asks with. After an update that is another cache than it began with.
    pub(crate) cache: Cache,
    /// What it asks for. That may be only the rest of what it began with.
    pub(crate) order: Arc<Order>,
    pub(crate) policy: Policy,
    /// Whether it must neither start a lingering clock nor keep one running.
    pub(crate) is_passive: bool,
    /// Whether it takes only the lanes that no other call wants.
    pub(crate) is_filler: bool,
    whole: Arc<Whole>,
}

/// What the messages of a fetch are checked against.
pub(crate) struct Reference {
    pub(crate) hashes: Hashes,
    /// The hash pages that those lack. They come with the messages, as the last spans of the order.
    pub(crate) pages: Vec<Page>,
}

/// What all tries at a fetch share.
struct Whole {
    /// What the fetch began with, and is checked against.
    cache: Cache,
    reference: Reference,
    order: Arc<Order>,
    staging: Arc<Staging>,
    progress: Arc<Progress>,
    /// Only the try with this number may write, so no late answer changes bytes that have been checked.
    latest_try: RwLock<u64>,
    arrived: Mutex<Arrived>,
    /// The first write that failed. It waits for the check, so that it cuts no download short.
    write_error: Mutex<Option<Error>>,
    /// Whether a segment that was sent whole has failed its check.
    is_spoiled: AtomicBool,
}

/// What has come of a fetch so far.
#[derive(Default)]
struct Arrived {
    /// Where each of its pieces starts. Only a fetch that can go on notes them.
    pieces: HashSet<u64>,
    /// Of all its rounds.
    summary: Option<Summary>,
}

/// The bytes that some fetches have decoded.
pub(crate) struct Progress {
    done: AtomicU64,
    total: u64,
    tell: Arc<dyn Fn(u64, u64) + Send + Sync>,
}

/// One try at a fetch, whose requests may leave.
pub(crate) struct Delivery {
    pub(crate) fetch: Fetch,
    /// Under a sealed plan, the spent ticket of each piece.
    pub(crate) tickets: Vec<Sealed>,
    number: u64,
}

/// The messages of a fetch, once all have come.
pub(crate) struct Unchecked(Arc<Whole>);

/// The same, once each has matched its hash.
pub(crate) struct Checked {
    whole: Arc<Whole>,
    /// The hash pages that came with them.
    pub(crate) hash_pages: Vec<Bytes>,
}

impl Progress {
    pub(crate) fn new(total: u64, options: &Options) -> Arc<Self> {
        Arc::new(Self { done: 0.into(), total, tell: options.progress.clone() })
    }
}

impl Fetch {
    /// Its messages wait in the unfinished file of `output`, or else in a temporary place. It blocks.
    pub(crate) fn new(
        cache: Cache,
        order: Order,
        reference: Reference,
        policy: Policy,
        output: Option<&Output>,
        progress: Arc<Progress>,
    ) -> Result<Self, Error> {
        let staging = match output {
            Some(output) => Staging::of(output)?,
            None => Staging::temporary(order.bytes, None)?,
        };
        let order = Arc::new(order);
        let whole = Whole {
            cache: cache.clone(),
            reference,
            order: order.clone(),
            staging: staging.into(),
            progress,
            latest_try: RwLock::default(),
            arrived: Mutex::default(),
            write_error: Mutex::default(),
            is_spoiled: false.into(),
        };
        Ok(Self { cache, order, policy, is_passive: false, is_filler: false, whole: whole.into() })
    }

    /// How many of its pieces need not be asked for again.
    pub(crate) fn arrived(&self) -> usize {
        lock(&self.whole.arrived).pieces.len()
    }

    /// The fetch of the pieces that have not arrived, with `cache`. That may be of a later library, in which
    /// the pieces are found by their hashes. It blocks.
    pub(crate) fn rest(&self, cache: Cache) -> Result<Self, Error> {
        let Whole { cache: first, reference, order, arrived, .. } = &*self.whole;
        let arrived = lock(arrived).pieces.clone();
        let order = if arrived.is_empty() && cache.header == first.header {
            order.clone()
        } else {
            let rest =
                order.rest((first, &reference.hashes), &cache, |start| arrived.contains(&start));
            rest.ok_or_else(|| first.fault(CacheError::Stale))?.into()
        };
        Ok(Self { cache, order, ..self.clone() })
    }

    /// Its call, but for a sealed one's selectors.
    pub(crate) fn call(&self, client: u64) -> Call {
        let header = &self.cache.header;
        let mut classes: Vec<u32> = self.order.runs.iter().map(|(class, _)| class).collect();
        classes.dedup();
        Call {
            user: header.user,
            client,
            library: header.library,
            plans: classes
                .into_iter()
                .map(|class| (class, header.plans[class as usize].clone()))
                .collect(),
            runs: self.order.runs.clone(),
            sealed: Arc::new([]),
            takes_turns: true,
            is_steady: !self.policy.rounds_up(),
            is_passive: self.is_passive,
            is_filler: self.is_filler,
        }
    }

    /// Starts a try at its rest, and ends any earlier one. Under a sealed plan, this spends a ticket for each
    /// piece. It blocks.
    pub(crate) fn start(self, client: u64) -> Result<(Call, Arc<Delivery>), Error> {
        let number = {
            let mut latest = self.whole.latest_try.write().unwrap_or_else(PoisonError::into_inner);
            *latest += 1;
            *latest
        };
        if !self.policy.goes_on() {
            lock(&self.whole.arrived).summary = None;
        }
        self.rest(self.cache.clone())?.start_try(client, number)
    }

    fn start_try(self, client: u64, number: u64) -> Result<(Call, Arc<Delivery>), Error> {
        let mut sealed: Vec<Sealed> = Vec::new();
        if let Some(tickets) = self.cache.tickets() {
            let runs = Vec::from_iter(self.order.runs.iter());
            for of_class in runs.chunk_by(|a, b| a.0 == b.0) {
                let spent = tickets.spend(of_class[0].0 as usize, of_class.len())?;
                for (ticket, (_, run)) in spent.into_iter().zip(of_class) {
                    sealed.push(ticket.seal(run.first));
                }
            }
        }
        let call = Call {
            sealed: sealed.iter().map(|one| one.selectors.clone()).collect(),
            ..self.call(client)
        };
        Ok((call, Delivery { fetch: self, tickets: sealed, number }.into()))
    }

    /// The path of the file that its messages wait in, if they are on a disk.
    pub(crate) fn path(&self) -> Option<&Path> {
        self.whole.staging.path()
    }
}

impl Delivery {
    /// Keeps decoded `bytes` from `offset` of the message of `piece`. It blocks.
    ///
    /// Every piece is written whole, with its padding and its other files, so that the pace at which
    /// the answers are read says nothing of the files.
    pub(crate) fn write(&self, piece: &Piece, offset: u64, bytes: &[u8]) {
        let Fetch { cache, order, whole, .. } = &self.fetch;
        self.if_latest(|| {
            if let Err(error) = whole.staging.write(order.start_of(cache, piece) + offset, bytes) {
                lock(&whole.write_error).get_or_insert(error);
            }
        });
        let Progress { done, total, tell } = &*whole.progress;
        let length = bytes.len() as u64;
        tell((done.fetch_add(length, Relaxed) + length).min(*total), *total);
    }

    /// All of the piece with this number has been written.
    pub(crate) fn note_piece(&self, piece: usize) {
        let Fetch { cache, order, policy, whole, .. } = &self.fetch;
        if policy.goes_on() {
            let start = order.start_of(cache, &order.runs.piece(piece));
            self.if_latest(|| {
                lock(&whole.arrived).pieces.insert(start);
            });
        }
    }

    /// One of its rounds has ended.
    pub(crate) fn note_round(&self, summary: Summary) {
        let total = &mut lock(&self.fetch.whole.arrived).summary;
        *total = Some(summary.after(total.take()));
    }

    pub(crate) fn spoil(&self) {
        self.fetch.whole.is_spoiled.store(true, Relaxed);
    }

    /// Every piece must have had its turn, and every round have been noted.
    pub(crate) fn end(&self) -> (Unchecked, Summary) {
        let whole = self.fetch.whole.clone();
        let summary = lock(&whole.arrived).summary.clone();
        (Unchecked(whole), summary.expect("a call has a piece"))
    }

    fn if_latest(&self, work: impl FnOnce()) {
        let latest = self.fetch.whole.latest_try.read().unwrap_or_else(PoisonError::into_inner);
        if *latest == self.number {
            work();
        }
    }
}

impl Unchecked {
    /// Checks every piece against its hash, dummies too. If one is wrong all fail, since the outcome
    /// would otherwise show which were wanted. It blocks.
    pub(crate) fn check(self) -> Result<Checked, Error> {
        let Whole { cache, reference, order, staging, write_error, is_spoiled, .. } = &*self.0;
        if let Some(error) = lock(write_error).take() {
            return Err(error);
        }
        let mut is_right = !is_spoiled.load(Relaxed);
        // A hash page is a piece too, so a wrong one fails them all.
        let mut hashes = reference.hashes.clone();
        let mut hash_pages = Vec::new();
        let page_starts = &order.span_starts[order.span_starts.len() - reference.pages.len()..];
        for (&page, &start) in reference.pages.iter().zip(page_starts) {
            let bytes = staging.region(start..start + cache.manifest.message_bytes()).read()?;
            hashes.add(page, bytes.clone());
            hash_pages.push(bytes);
        }
        for piece in (0..order.runs.pieces()).map(|piece| order.runs.piece(piece)) {
            let size = cache.manifest.root().size(piece.class);
            let start = order.start_of(cache, &piece);
            let mut hasher = blake3::Hasher::new();
            for part in staging.region(start..start + size.message_bytes).parts() {
                hasher.update(&part.read()?);
            }
            is_right &= hashes.matches(piece.class, piece.message, hasher.finalize());
        }
        if !is_right {
            return Err(ServerError::WrongAnswer(cache.user()).into());
        }
        Ok(Checked { whole: self.0, hash_pages })
    }
}

impl Checked {
    /// The bytes from the first message of the order's span with this `index`.
    pub(crate) fn span(&self, index: usize) -> Region {
        let Whole { order, staging, .. } = &*self.whole;
        staging.region(order.span_starts[index]..order.bytes)
    }
}
