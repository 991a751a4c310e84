//! A queue with the task that runs its rounds, and a caller's view of its own turns.

use std::sync::Arc;
use std::time::Duration;

use mupir_core::internal::Absent;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tonic::Status;

use crate::databases::session::Session;
use crate::options::Steady;
use crate::rounds::call::Call;
use crate::rounds::failure::Failure;
use crate::rounds::host::{Host, Waiting};
use crate::rounds::lanes::Unserved;
use crate::rounds::on_demand;
use crate::rounds::queue::Queue;
use crate::rounds::steady::{Clock, Described, REPLIES};

/// When the rounds of a [`Runner`] leave.
#[derive(Clone, Copy)]
pub struct Timing {
    /// With it they leave on the clock, and the window and the absent users do not matter.
    pub steady: Option<Steady>,
    /// How long a round on demand waits for more calls.
    pub window: Duration,
    /// The users of a coordinator's site.
    pub users: Option<u32>,
    /// What a round on demand does about those who do not ask.
    pub absent: Absent,
    /// How long a call outlasts steady rounds that fail.
    pub timeout: Duration,
}

/// Runs the rounds of one host, until it is dropped.
pub struct Runner<H: Host> {
    queue: Arc<Queue<Waiting<H>>>,
    /// Only steady rounds keep it.
    described: Option<Described>,
    _task: JoinSet<()>,
}

/// The rounds that serve one call. Dropping it gives up those that have not started.
pub struct Turns<H: Host> {
    queue: Arc<Queue<Waiting<H>>>,
    call: Call,
    caller: H::Caller,
    replies: mpsc::Receiver<Result<(usize, H::Served), Failure>>,
    /// How many pieces have had their turn.
    served: usize,
    /// Whether the call must enter the queue again for each further turn. On demand it does, so that
    /// its rounds never run ahead of its user.
    enters_again: bool,
}

impl<H: Host> Runner<H> {
    /// Starts the task. It must be called within a Tokio runtime.
    pub fn start(host: Arc<H>, Timing { steady, window, users, absent, timeout }: Timing) -> Self {
        let queue = Arc::new(Queue::new(users));
        let described = steady.map(|_| Described::default());
        let mut task = JoinSet::new();
        let waiting = queue.clone();
        match steady.zip(described.clone()) {
            Some((steady, described)) => task
                .spawn(Arc::new(Clock { host, queue: waiting, described, steady, timeout }).run()),
            None => {
                task.spawn(async move { on_demand::run(&*host, &waiting, window, absent).await })
            }
        };
        Self { queue, described, _task: task }
    }

    /// Queues `calls` together, so that they share a round if one can hold them.
    pub fn enter(&self, calls: Vec<(Call, H::Caller)>) -> Result<Vec<Turns<H>>, Status> {
        let start = |(call, caller): (Call, H::Caller)| {
            let enters_again = self.described.is_none();
            let replies = mpsc::channel(1).1;
            let mut turns =
                Turns { queue: self.queue.clone(), call, caller, replies, served: 0, enters_again };
            (turns.rest(), turns)
        };
        let (waiting, turns) = calls.into_iter().map(start).unzip();
        self.queue.enter(waiting).map(|()| turns)
    }

    /// Under steady rounds, the databases as they last described themselves. Asking them now would
    /// show that a user is there.
    pub async fn described(&self) -> Option<Result<Session, Failure>> {
        let mut described = self.described.as_ref()?.subscribe();
        described.wait_for(Option::is_some).await.ok()?.clone()
    }
}

impl<H: Host> Turns<H> {
    /// What the call's next round has for it, or `None` once every piece has had its turn.
    pub async fn next(&mut self) -> Result<Option<H::Served>, Failure> {
        if self.served == self.call.pieces() {
            return Ok(None);
        }
        if self.enters_again && self.served > 0 {
            let rest = self.rest();
            self.queue.enter(vec![rest])?;
        }
        let stopped = || Status::unavailable("the coordinator is stopping; ask again");
        let (pieces, served) = self.replies.recv().await.ok_or_else(stopped)??;
        self.served += pieces;
        Ok(Some(served))
    }

    /// What is left of the call, whose replies then come here.
    fn rest(&mut self) -> Waiting<H> {
        let reply;
        (reply, self.replies) = mpsc::channel(REPLIES);
        Waiting {
            call: self.call.clone(),
            caller: self.caller.clone(),
            unserved: Unserved::new(self.served..self.call.pieces()),
            reply,
            is_due: self.served > 0,
            since: Instant::now(),
        }
    }
}
