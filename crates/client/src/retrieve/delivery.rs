//! One try at an order: its tickets, its decoded messages, and their check.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use mupir_wire::internal::lock;

use crate::cache::file::Cache;
use crate::cache::tickets::Sealed;
use crate::error::{Error, ServerError};
use crate::options::Options;
use crate::retrieve::order::Order;
use crate::retrieve::store::Store;
use crate::rounds::call::{Call, Piece};

/// An order, and the place for its messages.
#[derive(Clone)]
pub(crate) struct Job {
    pub(crate) cache: Cache,
    pub(crate) order: Arc<Order>,
    pub(crate) store: Arc<Store>,
    pub(crate) progress: Arc<Progress>,
    /// Whether the order is for steady rounds only.
    pub(crate) is_steady: bool,
}

/// The bytes that some jobs have decoded.
pub(crate) struct Progress {
    done: AtomicU64,
    total: u64,
    tell: Arc<dyn Fn(u64, u64) + Send + Sync>,
}

/// A job whose requests may leave.
pub(crate) struct Delivery {
    pub(crate) job: Job,
    /// Under a sealed plan, the spent ticket of each piece.
    pub(crate) tickets: Vec<Sealed>,
    /// The first write that failed. It waits for the check, so that it cuts no download short.
    write_error: Mutex<Option<Error>>,
    /// Whether a segment that was sent whole has failed its check.
    is_spoiled: AtomicBool,
}

impl Progress {
    pub(crate) fn new(total: u64, options: &Options) -> Arc<Self> {
        Arc::new(Self { done: 0.into(), total, tell: options.progress.clone() })
    }
}

impl Job {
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
            is_steady: self.is_steady,
        }
    }

    /// Under a sealed plan, this spends a ticket for each piece. It blocks.
    pub(crate) fn start(self, client: u64) -> Result<(Call, Arc<Delivery>), Error> {
        let mut sealed: Vec<Sealed> = Vec::new();
        if let Some(tickets) = self.cache.tickets() {
            let runs = Vec::from_iter(self.order.runs.iter());
            for of_class in runs.chunk_by(|a, b| a.0 == b.0) {
                let spent = tickets.spend(of_class[0].0 as usize, of_class.len())?;
                sealed.extend(
                    spent
                        .into_iter()
                        .zip(of_class)
                        .map(|(ticket, (_, run))| ticket.seal(run.first)),
                );
            }
        }
        let call = Call {
            sealed: sealed.iter().map(|one| one.selectors.clone()).collect(),
            ..self.call(client)
        };
        let delivery = Delivery {
            job: self,
            tickets: sealed,
            write_error: Mutex::default(),
            is_spoiled: false.into(),
        };
        Ok((call, delivery.into()))
    }

    /// Where the message of `piece` starts in the store.
    fn start_of(&self, piece: &Piece) -> u64 {
        let message_bytes = self.cache.header.plans[piece.class as usize].message_bytes();
        self.order.run_starts[piece.run] + u64::from(piece.place) * message_bytes
    }
}

impl Delivery {
    /// Stores decoded `bytes` from `offset` of the message of `piece`. It blocks.
    ///
    /// Every piece is written whole, with its padding and its other files, so that the pace at which
    /// the answers are read says nothing of the files.
    pub(crate) fn write(&self, piece: &Piece, offset: u64, bytes: &[u8]) {
        if let Err(error) = self.job.store.write(self.job.start_of(piece) + offset, bytes) {
            lock(&self.write_error).get_or_insert(error);
        }
        let Progress { done, total, tell } = &*self.job.progress;
        let length = bytes.len() as u64;
        tell((done.fetch_add(length, Relaxed) + length).min(*total), *total);
    }

    pub(crate) fn spoil(&self) {
        self.is_spoiled.store(true, Relaxed);
    }

    /// Checks every piece against its hash, dummies too. If one is wrong all fail, since the outcome
    /// would otherwise show which were wanted. It blocks.
    pub(crate) fn check(&self) -> Result<(), Error> {
        lock(&self.write_error).take().map_or(Ok(()), Err)?;
        let Job { cache, order, store, .. } = &self.job;
        let mut is_right = !self.is_spoiled.load(Relaxed);
        for piece in (0..order.runs.pieces()).map(|piece| order.runs.piece(piece)) {
            let size = cache.manifest.root().size(piece.class);
            let start = self.job.start_of(&piece);
            let mut hasher = blake3::Hasher::new();
            for part in store.parts(start..start + size.message_bytes) {
                hasher.update(&part?);
            }
            is_right &=
                cache.manifest.hashes().matches(piece.class, piece.message, hasher.finalize());
        }
        if is_right {
            return Ok(());
        }
        // If the cache is whole, the answers were at fault.
        cache.verify()?;
        Err(ServerError::WrongAnswer(cache.user()).into())
    }
}
