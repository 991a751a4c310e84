//! What the steady rounds of the moment are like, and which calls they can serve.

use std::sync::Arc;
use std::time::Duration;

use mupir_core::internal::{ClassId, Demand, QueryError, Schedule, SitePlan, SteadyShape};
use mupir_core::{LibraryId, Queries};
use mupir_wire::internal::blocking;
use tokio::sync::Semaphore;

use crate::admission::check_fit;
use crate::call::Call;
use crate::databases::answers::Drawn;
use crate::databases::session::Session;
use crate::error::Error;
use crate::failure::{Failure, Misfit};
use crate::host::{Host, Turn};
use crate::lanes::fits_one_round;
use crate::pacing::ClockSettings;

/// Rounds may overlap for this long, and at least so many and at most so many at once. Past that a
/// database has fallen behind, and rounds are left out.
const OVERLAP_TIME: Duration = Duration::from_secs(2);
const FEWEST_OVERLAPPING: u32 = 3;
pub(crate) const MOST_OVERLAPPING: u32 = 32;

/// A library and its plan, with the shape of their steady rounds.
#[derive(Clone)]
pub(crate) struct SteadyPlan {
    pub(crate) library: LibraryId,
    pub(crate) plans: SitePlan,
    pub(crate) shape: SteadyShape,
    queries: Queries,
    /// One permit for each round that may be on its way, and one for that which is being drawn.
    pub(crate) permits: Arc<Semaphore>,
}

impl SteadyPlan {
    pub(crate) fn new(
        library: LibraryId,
        plans: SitePlan,
        settings: ClockSettings,
        queries: Queries,
    ) -> Result<Self, Error> {
        let shape = settings.shape(&plans)?;
        tracing::info!(%library, shape.width, period = ?shape.period, "steady rounds");
        for warning in shape.warnings(plans.largest(), queries, settings.window) {
            tracing::warn!("{warning}");
        }
        let permits = Semaphore::new(overlapping(shape.period) as usize + 1).into();
        Ok(Self { library, plans, shape, queries, permits })
    }

    /// A round that takes longer than this has been held up.
    pub(crate) fn overlap(&self) -> Duration {
        self.shape.period * overlapping(self.shape.period)
    }

    /// How long a database has for one round. The other rounds' bytes on its connection buy it no time.
    pub(crate) fn deadline(&self, timeout: Duration) -> Duration {
        timeout + self.shape.period * FEWEST_OVERLAPPING
    }

    /// Fails unless these rounds can serve `call`.
    pub(crate) fn admit(&self, session: &Session, call: &Call) -> Result<(), Failure> {
        check_fit(session, call)?;
        if call.library != self.library {
            let is_ahead = session.holdings.is_ahead(&call.library.0, self.library);
            return Err(if is_ahead { Misfit::Newer } else { Misfit::Stale }.into());
        }
        let ours = self.plans.largest();
        if !call.plans.values().all(|plan| plan.joins(ours) && ours.trust().covers(plan.trust())) {
            return Err(Misfit::Plan.into());
        }
        if !call.takes_turns && !fits_one_round(call, self.shape.width) {
            let text = "one steady round cannot carry all these names; ask for one at a time, or upgrade mupir";
            return Err(QueryError::Malformed(text).into());
        }
        Ok(())
    }

    /// Draws a round that has the pieces of `turns`, and dummies in all other lanes.
    pub(crate) async fn draw<H: Host>(
        &self,
        session: &Session,
        turns: &[Turn<H>],
    ) -> Result<Drawn, Failure> {
        let mut pieces: Vec<(u32, u32)> = Vec::new();
        for Turn { call, pieces: of_call, .. } in turns {
            pieces.extend(of_call.iter().map(|&piece| (call.user, call.runs.piece(piece).message)));
        }
        let demands: Vec<Demand> = pieces.iter().map(|&(_, message)| message.into()).collect();
        let Self { library, plans, shape, .. } = self.clone();
        let class = ClassId { library, index: 0 };
        let most_requests = session.most_requests;
        let schedule = blocking(move || {
            Schedule::steady(class, plans.largest(), shape.width, most_requests, &pieces)
        });
        Ok(session.draw(schedule.await?.with_queries(self.queries), demands).await?)
    }
}

fn overlapping(period: Duration) -> u32 {
    (OVERLAP_TIME.div_duration_f64(period) as u32).clamp(FEWEST_OVERLAPPING, MOST_OVERLAPPING)
}
