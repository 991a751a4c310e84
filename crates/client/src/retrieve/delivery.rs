//! From an order to checked bytes. Only this file can reach the bytes before their check.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use mupir_rounds::{Call, Piece};
use mupir_wire::internal::lock;

use crate::cache::file::Cache;
use crate::cache::output::Output;
use crate::cache::tickets::Sealed;
use crate::error::{Error, ServerError};
use crate::options::Options;
use crate::retrieve::order::Order;
use crate::retrieve::policy::Policy;
use crate::retrieve::staging::{Region, Staging};

/// An order, and the place for its messages.
#[derive(Clone)]
pub(crate) struct Fetch {
    pub(crate) cache: Cache,
    pub(crate) order: Arc<Order>,
    pub(crate) policy: Policy,
    /// Whether it must neither start a lingering clock nor keep one running.
    pub(crate) is_passive: bool,
    staging: Arc<Staging>,
    progress: Arc<Progress>,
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
    /// The first write that failed. It waits for the check, so that it cuts no download short.
    write_error: Mutex<Option<Error>>,
    /// Whether a segment that was sent whole has failed its check.
    is_spoiled: AtomicBool,
}

/// The messages of a fetch, once all have come.
pub(crate) struct Unchecked(Arc<Delivery>);

/// The same, once each has matched its hash.
pub(crate) struct Checked(Fetch);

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
        policy: Policy,
        output: Option<&Output>,
        progress: Arc<Progress>,
    ) -> Result<Self, Error> {
        let staging = match output {
            Some(output) => Staging::of(output)?,
            None => Staging::temporary(order.bytes, None)?,
        };
        let (order, staging) = (order.into(), staging.into());
        Ok(Self { cache, order, policy, is_passive: false, staging, progress })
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
        }
    }

    /// Under a sealed plan, this spends a ticket for each piece. It blocks.
    pub(crate) fn start(self, client: u64) -> Result<(Call, Arc<Delivery>), Error> {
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
        let delivery = Delivery {
            fetch: self,
            tickets: sealed,
            write_error: Mutex::default(),
            is_spoiled: false.into(),
        };
        Ok((call, delivery.into()))
    }

    /// The path of the file that its messages wait in, if they are on a disk.
    pub(crate) fn path(&self) -> Option<&Path> {
        self.staging.path()
    }

    /// Where the message of `piece` starts among its bytes.
    fn start_of(&self, piece: &Piece) -> u64 {
        let message_bytes = self.cache.header.plans[piece.class as usize].message_bytes();
        self.order.run_starts[piece.run] + u64::from(piece.place) * message_bytes
    }
}

impl Delivery {
    /// Keeps decoded `bytes` from `offset` of the message of `piece`. It blocks.
    ///
    /// Every piece is written whole, with its padding and its other files, so that the pace at which
    /// the answers are read says nothing of the files.
    pub(crate) fn write(&self, piece: &Piece, offset: u64, bytes: &[u8]) {
        if let Err(error) = self.fetch.staging.write(self.fetch.start_of(piece) + offset, bytes) {
            lock(&self.write_error).get_or_insert(error);
        }
        let Progress { done, total, tell } = &*self.fetch.progress;
        let length = bytes.len() as u64;
        tell((done.fetch_add(length, Relaxed) + length).min(*total), *total);
    }

    pub(crate) fn spoil(&self) {
        self.is_spoiled.store(true, Relaxed);
    }

    /// Every piece must have had its turn.
    pub(crate) fn end(self: Arc<Self>) -> Unchecked {
        Unchecked(self)
    }
}

impl Unchecked {
    /// Checks every piece against its hash, dummies too. If one is wrong all fail, since the outcome
    /// would otherwise show which were wanted. It blocks.
    pub(crate) fn check(self) -> Result<Checked, Error> {
        let Delivery { fetch, write_error, is_spoiled, .. } = &*self.0;
        if let Some(error) = lock(write_error).take() {
            return Err(error);
        }
        let Fetch { cache, order, staging, .. } = fetch;
        let mut is_right = !is_spoiled.load(Relaxed);
        for piece in (0..order.runs.pieces()).map(|piece| order.runs.piece(piece)) {
            let size = cache.manifest.root().size(piece.class);
            let start = fetch.start_of(&piece);
            let mut hasher = blake3::Hasher::new();
            for part in staging.region(start..start + size.message_bytes).parts() {
                hasher.update(&part.read()?);
            }
            is_right &=
                cache.manifest.hashes().matches(piece.class, piece.message, hasher.finalize());
        }
        if !is_right {
            return Err(ServerError::WrongAnswer(cache.user()).into());
        }
        Ok(Checked(fetch.clone()))
    }
}

impl Checked {
    /// The bytes from the first message of the order's span with this `index`.
    pub(crate) fn span(&self, index: usize) -> Region {
        let Fetch { order, staging, .. } = &self.0;
        staging.region(order.span_starts[index]..order.bytes)
    }
}
