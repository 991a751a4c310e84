//! When rounds leave.

use std::time::Duration;

use mupir_core::internal::{Absent, SitePlan, SteadyError, SteadyShape};

/// What makes a round leave.
#[derive(Clone, Copy)]
pub enum Pacing {
    /// A call does.
    OnDemand {
        /// How long the round waits for more calls.
        window: Duration,
        /// What it does about those who do not ask.
        absent: Absent,
    },
    /// The clock does.
    Steady(ClockSettings),
}

/// How a clock runs.
#[derive(Clone, Copy)]
pub struct ClockSettings {
    /// The most that the databases send together.
    pub bits_per_second: u64,
    /// The time from one round to the next, where a whole width fits the rate.
    pub window: Duration,
    /// The grain at which the clock stops while no one reads. Without it the clock never stops.
    pub linger: Option<Duration>,
}

impl Pacing {
    /// The clock's settings, if there is a clock.
    pub fn clock(self) -> Option<ClockSettings> {
        match self {
            Self::OnDemand { .. } => None,
            Self::Steady(clock) => Some(clock),
        }
    }

    /// What a round does about those who do not ask.
    pub fn absent(self) -> Absent {
        match self {
            Self::OnDemand { absent, .. } => absent,
            Self::Steady(_) => Absent::Filled,
        }
    }
}

impl ClockSettings {
    /// What each round is like for `plans`.
    pub fn shape(&self, plans: &SitePlan) -> Result<SteadyShape, SteadyError> {
        SteadyShape::new(plans, self.bits_per_second, self.window)
    }
}
