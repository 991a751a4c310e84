//! Which calls a round on demand takes. All is checked before anything is drawn, and a call that would
//! make the round fail is refused on its own.

use std::ops::Range;

use mupir_core::internal::{Absent, QueryError, Request, Schedule};
use mupir_core::limits::{self, within};
use mupir_core::{Plan, Queries};
use mupir_wire::internal::ListedLibrary;

use crate::call::Call;
use crate::databases::holdings::Holdings;
use crate::databases::session::Session;
use crate::error::Error;
use crate::failure::{Failure, Misfit};
use crate::host::RoundLimits;

/// Checks calls against the databases and the limits of a round.
#[allow(missing_docs)]
pub struct Admission {
    pub session: Session,
    pub absent: Absent,
    pub limits: RoundLimits,
    pub queries: Option<Queries>,
}

/// Some pieces of a call.
pub(crate) type Portion = (Call, Range<usize>);

/// The library with `id`, or why the databases do not all hold it.
pub fn held<'a>(holdings: &'a Holdings, id: &[u8]) -> Result<&'a ListedLibrary, Misfit> {
    holdings
        .held(id)
        .ok_or_else(|| if holdings.after(id).is_some() { Misfit::Stale } else { Misfit::Newer })
}

/// Checks that `call` is for the library and the number of databases of `session`.
pub fn check_fit(session: &Session, call: &Call) -> Result<(), Failure> {
    let library = held(&session.holdings, &call.library.0)?;
    let databases = session.databases();
    for (&class, plan) in &call.plans {
        if library.classes.get(class as usize) != Some(&plan.size()) {
            return Err(QueryError::Malformed("the cache's plan does not fit the library").into());
        }
        if plan.site().databases() != databases {
            return Err(Misfit::Databases(databases).into());
        }
    }
    Ok(())
}

/// Whether a cache of `plan` could gain from a refill for `other`. A refill must not cost a user its
/// privacy.
pub fn may_refill(plan: &Plan, other: &Plan) -> bool {
    !plan.joins(other) && other.trust().covers(plan.trust())
}

impl Admission {
    /// The schedule for all of `portions`, if one round can hold them. It blocks.
    pub(crate) fn schedule(&self, portions: &[Portion]) -> Result<Schedule, Failure> {
        self.check_counts(portions)?;
        let requests: Vec<Request<'_>> =
            portions.iter().flat_map(|(call, pieces)| call.requests(pieces.clone())).collect();
        let schedule = Schedule::limited(&requests, self.absent, self.session.most_requests)?;
        let schedule = schedule.with_queries(self.queries_for(portions)?);
        self.check_sizes(&schedule).map_err(QueryError::from)?;

        // These are the checks that the databases will make.
        for batch in schedule.batches() {
            let library = held(&self.session.holdings, &batch.class().library.0)?;
            let size = library.classes[batch.class().index as usize];
            for shape in batch.shapes().iter().filter(|shape| shape.answer_bytes() > 0) {
                shape.check(size.messages, size.message_bytes)?;
            }
            let most = self.session.most_requests.into();
            within("the number of users", batch.roster().requests(), most)
                .map_err(QueryError::from)?;
        }
        self.session.check(&schedule)?;
        Ok(schedule)
    }

    /// Checks the least of the `pieces` of `call` that a round must hold: one piece of each class, or all of a call
    /// that takes no turns. It blocks.
    pub fn check_alone(&self, call: &Call, pieces: Range<usize>) -> Result<(), Failure> {
        if !call.takes_turns {
            return self.schedule(&[(call.clone(), pieces.clone())]).map(drop);
        }
        let mut first = pieces.start;
        let mut class = None;
        for request in call.requests(pieces.clone()) {
            if class.replace(request.class) != Some(request.class) {
                self.schedule(&[(call.clone(), first..first + 1)])?;
            }
            first += request.lanes.count() as usize;
        }
        Ok(())
    }

    /// Cuts `portions` down to what one round can hold: as many as fit, or else as many pieces of the
    /// first as do. Each has passed [`Self::check_alone`]. It blocks.
    pub(crate) fn cut(&self, portions: &mut Vec<Portion>) {
        let calls =
            most_that_fit(portions.len(), |count| self.schedule(&portions[..count]).is_ok());
        portions.truncate(calls.max(1));
        if let (0, [(call, pieces)]) = (calls, &mut portions[..]) {
            let start = pieces.start;
            let fits =
                |count: usize| self.schedule(&[(call.clone(), start..start + count)]).is_ok();
            pieces.end = start + most_that_fit(pieces.len(), fits).max(1);
        }
    }

    /// Keys are used unasked only if every library of the round is indexed. Keys that were asked for must serve.
    fn queries_for(&self, portions: &[Portion]) -> Result<Queries, Error> {
        let mut queries = Queries::Keys;
        for (call, _) in portions {
            for plan in call.plans.values() {
                plan.check_queries(self.queries.unwrap_or_default())?;
            }
            if self.session.holdings.queries(call.library, self.queries) == Queries::Bits {
                queries = Queries::Bits;
            }
        }
        Ok(queries)
    }

    /// What can be told before any table is built.
    fn check_counts(&self, portions: &[Portion]) -> Result<(), QueryError> {
        let pieces: usize = portions.iter().map(|(_, pieces)| pieces.len()).sum();
        within("the pieces of a round", pieces as u64, limits::ROUND_PIECES)?;
        let mut plans: Vec<(u32, &Plan)> = Vec::new();
        for (&class, plan) in portions.iter().flat_map(|(call, _)| &call.plans) {
            if !plans.iter().any(|other| other.0 == class && other.1.joins(plan)) {
                plans.push((class, plan));
                let of_class = plans.iter().filter(|other| other.0 == class).count();
                within("the plans of a round", of_class as u64, self.limits.plans as u64)?;
            }
        }
        let arrays = plans
            .iter()
            .flat_map(|(_, plan)| plan.parts())
            .map(|part| part.segment().layout().array());
        let cells =
            arrays.map(|array| u64::from(array.members()) * u64::from(array.blocks())).sum();
        within("the cells of a round's arrays", cells, limits::ROUND_CELLS)?;
        Ok(())
    }

    fn check_sizes(&self, schedule: &Schedule) -> Result<(), limits::TooLarge> {
        within("the bytes of a round's queries", schedule.draw_bytes(), self.limits.draw_bytes)?;
        let answers =
            "the bytes of a round's answers, which the coordinator's --spool-limit bounds,";
        within(answers, schedule.spool_bytes(), self.limits.answer_bytes).map(drop)
    }
}

/// The largest count up to `most` that `fits`, by bisection, or 0.
fn most_that_fit(most: usize, fits: impl Fn(usize) -> bool) -> usize {
    Vec::from_iter(1..=most).partition_point(|&count| fits(count))
}
