//! The queue and the clock, which turn waiting calls into rounds. They serve a coordinator and a
//! direct client alike.

pub(crate) mod admission;
pub(crate) mod call;
pub(crate) mod clock;
pub(crate) mod failure;
pub(crate) mod host;
pub(crate) mod lanes;
pub(crate) mod lateness;
pub(crate) mod linger;
pub(crate) mod on_demand;
pub(crate) mod queue;
pub(crate) mod runner;
pub(crate) mod steady_plan;
pub(crate) mod task;
