//! What the queue and the clock need from whoever runs them: a coordinator, or a direct client.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use mupir_core::internal::{Round, SitePlan};
use mupir_core::{LibraryId, Queries};
use rand::TryRng;
use rand::rngs::SysRng;
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::call::Call;
use crate::databases::answers::Answers;
use crate::databases::session::Session;
use crate::error::Error;
use crate::failure::Failure;
use crate::lanes::Unserved;
use crate::queue::Queued;

/// Whoever runs rounds. It reaches the databases, and hands their answers to the callers.
pub trait Host: Sized + Send + Sync + 'static {
    /// What it keeps with each call.
    type Caller: Clone + Send + Sync;
    /// What a caller gets from each of its rounds.
    type Outcome: Send;

    /// The databases, as they describe themselves for the next round.
    fn session(&self) -> impl Future<Output = Result<Session, Error>> + Send;

    /// The library and the plan that steady rounds follow, once those are known.
    fn site_plan(
        &self,
        session: &Session,
    ) -> impl Future<Output = Result<Option<(LibraryId, SitePlan)>, Error>> + Send;

    /// How queries carry their selectors, if that was chosen.
    fn queries(&self) -> Option<Queries>;

    /// The most that one round on demand may take.
    fn limits(&self, session: &Session) -> impl Future<Output = RoundLimits> + Send;

    /// Reads the answers of a round to their end, whatever its callers do, and serves each turn.
    fn deliver(
        &self,
        round: Asked,
        turns: &[Turn<Self>],
    ) -> impl Future<Output = Result<(), Failure>> + Send;

    /// Where answers may wait on disk for those of slower databases.
    fn scratch(&self) -> PathBuf {
        std::env::temp_dir()
    }

    /// It is told of each round that fails.
    fn failed(&self, _failure: &Failure) {}

    /// It is told from time to time how the links fall short of the steady rate, or that they do not.
    fn fell_short(&self, _shortfall: Option<&str>) {}

    /// It is told of each steady round that does not leave on time.
    fn missed(&self, _miss: Miss) {}
}

/// How a steady round has missed its time.
#[derive(Clone, Copy)]
pub enum Miss {
    /// This host was too busy.
    Late,
    /// The databases were down, or had not finished the earlier rounds.
    LeftOut,
}

/// The most that one round on demand may take. Calls that need more take several rounds.
#[derive(Clone, Copy)]
pub struct RoundLimits {
    /// Different plans for one size class. Each costs the databases a pass over that class.
    pub plans: usize,
    /// Bytes of memory for draws and queries.
    pub draw_bytes: u64,
    /// Bytes of answers.
    pub answer_bytes: u64,
}

/// A round whose queries have left.
pub struct Asked {
    /// Its callers know it by this, and no database does. It is random, and 0 stands for none.
    pub id: u64,
    /// The databases that were asked.
    pub session: Session,
    /// Its schedule and its draws.
    pub round: Arc<Round>,
    /// What they send.
    pub answers: Answers,
}

/// The part of one call that one round serves.
pub struct Turn<H: Host> {
    /// The whole call.
    pub call: Call,
    /// What the host keeps with it.
    pub caller: H::Caller,
    /// The numbers of the pieces in the call.
    pub pieces: Vec<usize>,
    /// Their numbers in the round.
    pub in_round: Range<usize>,
    pub(crate) reply: Reply<H>,
}

/// The way to a caller, who gets how many pieces each round served, and what came of it.
pub(crate) type Reply<H> = mpsc::Sender<Result<(usize, <H as Host>::Outcome), Failure>>;

/// A call in the queue.
pub(crate) struct Waiting<H: Host> {
    pub(crate) call: Call,
    pub(crate) caller: H::Caller,
    pub(crate) unserved: Unserved,
    pub(crate) reply: Reply<H>,
    /// Whether it has already waited for a window.
    pub(crate) is_due: bool,
    /// When it came.
    pub(crate) since: Instant,
}

impl Asked {
    pub(crate) fn new(session: Session, round: Arc<Round>, answers: Answers) -> Self {
        Self { id: SysRng.try_next_u64().unwrap_or(0), session, round, answers }
    }
}

impl<H: Host> Turn<H> {
    /// Hands the caller what the round has for it. It does not matter whether it is still there.
    pub fn serve(&self, outcome: H::Outcome) {
        let _ = self.reply.try_send(Ok((self.pieces.len(), outcome)));
    }

    pub(crate) fn fail(&self, failure: &Failure) {
        let _ = self.reply.try_send(Err(failure.clone()));
    }
}

impl<H: Host> Waiting<H> {
    /// Its turn for `pieces`, which come after `earlier` others in their round.
    pub(crate) fn turn(&self, pieces: Vec<usize>, earlier: usize) -> Turn<H> {
        Turn {
            call: self.call.clone(),
            caller: self.caller.clone(),
            in_round: earlier..earlier + pieces.len(),
            pieces,
            reply: self.reply.clone(),
        }
    }

    pub(crate) fn fail(&self, failure: &Failure) {
        let _ = self.reply.try_send(Err(failure.clone()));
    }
}

impl<H: Host> Queued for Waiting<H> {
    fn user(&self) -> u32 {
        self.call.user
    }

    fn client(&self) -> u64 {
        self.call.client
    }

    fn has_left(&self) -> bool {
        self.reply.is_closed()
    }

    fn is_due(&self) -> bool {
        self.is_due
    }
}
