//! A site's databases, and the queue and the clock that turn waiting calls into their rounds.
//!
//! A coordinator and a direct client each run these as a `Host`. This crate serves those two, and has no
//! supported API.

// Each module depends only on those above it.
mod error;
mod pacing;

mod task;

mod databases;

mod call;
mod failure;
mod first_release;
mod queue;

mod lanes;

mod host;

mod admission;
mod lateness;
mod linger;

mod on_demand;
mod steady_plan;

mod shortfall;

mod clock;

mod runner;

#[doc(hidden)]
pub use {
    admission::{Admission, check_fit, held, may_refill},
    call::{Call, Piece, Runs},
    databases::answers::Answers,
    databases::backlog::Answer,
    databases::combiner::Faults,
    databases::connections::Connections,
    databases::holdings::Holdings,
    databases::retry::{CUTS, failing_over, persist},
    databases::servers::Servers,
    databases::session::Session,
    databases::standing::{Fault, Standing},
    error::Error,
    failure::{Failure, Misfit},
    first_release::GroupStream,
    host::{Asked, Host, Miss, RoundLimits, Turn},
    pacing::{ClockSettings, Pacing},
    queue::{MOST_WAITING, Queue, QueueFull, Queued},
    runner::{Runner, Turns},
    task::Background,
};
