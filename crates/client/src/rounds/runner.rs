//! A queue with the task that runs its rounds, and a caller's view of its own turns.

use std::sync::Arc;
use std::time::Duration;

use mupir_core::internal::Absent;
use mupir_wire::internal::Dialer;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tonic::Status;

use crate::databases::session::Session;
use crate::error::{Error, RequestError};
use crate::options::Steady;
use crate::rounds::call::Call;
use crate::rounds::clock::{Clock, Described, REPLIES};
use crate::rounds::failure::Failure;
use crate::rounds::host::{Host, Waiting};
use crate::rounds::lanes::Unserved;
use crate::rounds::on_demand;
use crate::rounds::queue::Queue;
use crate::rounds::task::Task;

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

/// Where a clock and its connections run.
#[derive(Clone, Copy)]
pub enum Threads {
    /// On threads of their own, where no caller's work delays them.
    Own,
    /// On the callers' runtime, which has the only time that parties in one process agree on.
    Callers,
}

/// Runs the rounds of one host, until it is dropped.
pub struct Runner<H: Host> {
    queue: Arc<Queue<Waiting<H>>>,
    /// Only steady rounds keep it.
    described: Option<Described>,
    _task: Task,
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

impl Threads {
    /// Those for a clock that connects through `dialer`.
    pub fn for_dialer(dialer: &Dialer) -> Self {
        if dialer.has_pipes() { Self::Callers } else { Self::Own }
    }
}

impl<H: Host> Runner<H> {
    /// Starts the task. It must be called within a Tokio runtime.
    pub fn start(host: Arc<H>, timing: Timing, threads: Threads) -> Result<Self, Error> {
        let Timing { steady, window, users, absent, timeout } = timing;
        let queue = Arc::new(Queue::new(users));
        let waiting = queue.clone();
        let Some(steady) = steady else {
            let task =
                Task::here(async move { on_demand::run(&*host, &waiting, window, absent).await });
            return Ok(Self { queue, described: None, _task: task });
        };
        let described = Described::default();
        let clock = Clock::new(host, waiting, described.clone(), steady, timeout).run();
        let task = match threads {
            Threads::Own => Task::apart(clock).map_err(|error| {
                let text = format!("the clock cannot have a thread ({error}); raise the limits on threads and open files");
                RequestError::Steady(text.into())
            })?,
            Threads::Callers => Task::here(clock),
        };
        Ok(Self { queue, described: Some(described), _task: task })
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
