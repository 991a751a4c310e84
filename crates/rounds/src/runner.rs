//! A queue with the task that runs its rounds, and a caller's view of its own turns.

use std::sync::Arc;

use mupir_wire::internal::Dialer;
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use crate::call::Call;
use crate::clock::{Clock, Described, REPLIES};
use crate::databases::session::Session;
use crate::error::Error;
use crate::failure::Failure;
use crate::host::{Host, Waiting};
use crate::lanes::Unserved;
use crate::on_demand;
use crate::pacing::Pacing;
use crate::queue::{Queue, QueueFull};
use crate::task::Background;

/// Runs the rounds of one host, until it is dropped.
pub struct Runner<H: Host> {
    queue: Arc<Queue<Waiting<H>>>,
    /// Only steady rounds keep it.
    described: Option<Described>,
    running: Option<watch::Receiver<bool>>,
    _task: Background,
}

/// The rounds that serve one call. Dropping it gives up those that have not started.
pub struct Turns<H: Host> {
    queue: Arc<Queue<Waiting<H>>>,
    call: Call,
    caller: H::Caller,
    replies: mpsc::Receiver<Result<(usize, H::Outcome), Failure>>,
    /// How many pieces have had their turn.
    served: usize,
    /// Whether the call must enter the queue again for each further turn. On demand it does, so that
    /// its rounds never run ahead of its user.
    enters_again: bool,
}

/// The runner has gone before a call's last round.
#[derive(Debug, thiserror::Error)]
#[error("the rounds are stopping; ask again")]
struct Stopping;

impl<H: Host> Runner<H> {
    /// Starts the rounds of `host`, which reaches its databases through `dialer`. A coordinator has so many
    /// `users`. It must be called within a Tokio runtime.
    pub fn start(
        host: Arc<H>,
        pacing: Pacing,
        users: Option<u32>,
        dialer: &Dialer,
    ) -> Result<Self, Error> {
        let queue = Arc::new(Queue::new(users));
        let waiting = queue.clone();
        match pacing {
            Pacing::OnDemand { window, absent } => {
                let rounds = async move { on_demand::run(&*host, &waiting, window, absent).await };
                Ok(Self { queue, described: None, running: None, _task: Background::here(rounds) })
            }
            Pacing::Steady(settings) => {
                let described = Described::default();
                let clock =
                    Clock::new(host, waiting, described.clone(), settings, dialer.timeout());
                let running = Some(clock.running());
                let task = Background::apart(clock.run(), dialer)?;
                Ok(Self { queue, described: Some(described), running, _task: task })
            }
        }
    }

    /// Queues `calls` together, so that they share a round if one can hold them.
    pub fn enter(&self, calls: Vec<(Call, H::Caller)>) -> Result<Vec<Turns<H>>, QueueFull> {
        let mut waiting = Vec::new();
        let mut all_turns = Vec::new();
        for (call, caller) in calls {
            let mut turns = Turns {
                queue: self.queue.clone(),
                call,
                caller,
                replies: mpsc::channel(1).1,
                served: 0,
                enters_again: self.described.is_none(),
            };
            waiting.push(turns.rest());
            all_turns.push(turns);
        }
        self.queue.enter(waiting)?;
        Ok(all_turns)
    }

    /// Waits until no clock runs. One that does not linger runs for ever.
    pub async fn until_stopped(&self) {
        if let Some(mut running) = self.running.clone() {
            let _ = running.wait_for(|&is_running| !is_running).await;
        }
    }

    /// Under steady rounds, the databases as they last described themselves. Asking them now would
    /// show that a user is there.
    pub async fn described(&self) -> Option<Result<Session, Error>> {
        let mut described = self.described.as_ref()?.subscribe();
        described.wait_for(Option::is_some).await.ok()?.clone()
    }
}

impl<H: Host> Turns<H> {
    /// What the call's next round has for it, or `None` once every piece has had its turn.
    pub async fn next(&mut self) -> Result<Option<H::Outcome>, Failure> {
        if self.served == self.call.pieces() {
            return Ok(None);
        }
        if self.enters_again && self.served > 0 {
            let rest = self.rest();
            self.queue.put_last(rest);
        }
        let Some(reply) = self.replies.recv().await else {
            return Err(Failure::Host(Arc::new(Stopping)));
        };
        let (pieces, outcome) = reply?;
        self.served += pieces;
        Ok(Some(outcome))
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
