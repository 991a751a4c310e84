//! Which calls a round takes. One that would make the round fail is refused on its own.

use mupir_core::Plan;
use mupir_core::internal::{Absent, ClassId, Request, Schedule};
use mupir_wire::internal::refusal;
use tonic::Status;

use crate::coordinator::call::{Ask, Call};
use crate::coordinator::site::{held, status};
use crate::databases::session::Session;

/// Plans for each size class in one round. Each costs the databases a pass over that class.
const PLANS: usize = 8;

/// The different plans of a round.
#[derive(Default)]
pub(super) struct Plans(Vec<(ClassId, Plan)>);

impl Plans {
    /// Counts the plans of `call` in, unless the round has too many others.
    pub(super) fn has_room(&mut self, call: &Call) -> bool {
        let is_new = |ask: &&Ask| {
            !self.0.iter().any(|(class, plan)| *class == ask.class && plan.joins(&ask.plan))
        };
        let new: Vec<&Ask> = call.asks.iter().filter(is_new).collect();
        let has_room = new.iter().all(|ask| self.count(ask) < PLANS);
        if has_room {
            self.0.extend(new.into_iter().map(|ask| (ask.class, ask.plan.clone())));
        }
        has_room
    }

    /// Whether a plan of `call` is worth changing for the site's: it splits the round, or it costs
    /// more. `site` has a plan for each class.
    pub(super) fn needs_refill(&self, call: &Call, site: &[Plan]) -> bool {
        call.asks.iter().any(|ask| {
            let site = &site[ask.class.index as usize];
            // A refill must not cost a user its privacy.
            let is_as_private = site.is_sealed() || !ask.plan.is_sealed();
            is_as_private
                && !ask.plan.joins(site)
                && (self.count(ask) > 1 || costs_more(&ask.plan, site))
        })
    }

    /// How many are for the class of `ask`, in any version of the library.
    fn count(&self, ask: &Ask) -> usize {
        self.0.iter().filter(|(class, _)| class.index == ask.class.index).count()
    }
}

/// A refill costs a whole cache, so a saving of under a tenth is not worth advising.
fn costs_more(plan: &Plan, site: &Plan) -> bool {
    const WORTHWHILE: f64 = 1.1;
    let for_same_askers = plan.site().asking() == site.site().asking();
    !for_same_askers || plan.expected_load() > WORTHWHILE * site.expected_load()
}

/// Checks calls against the databases. Each plan is tried once.
pub(super) struct Gate<'a> {
    session: &'a Session,
    absent: Absent,
    tried: Vec<(Plan, Result<(), Status>)>,
}

impl<'a> Gate<'a> {
    pub(super) fn new(session: &'a Session, absent: Absent) -> Self {
        Self { session, absent, tried: Vec::new() }
    }

    /// Equal plans come out as one, so that they share their tables.
    pub(super) fn admit(&mut self, call: &mut Call) -> Result<(), Status> {
        let library = held(self.session, &call.library.0)?;
        for Ask { class, plan, .. } in &mut call.asks {
            if library.classes.get(class.index as usize) != Some(&plan.size()) {
                return Err(Status::invalid_argument("the cache's plan does not fit the library"));
            }
            let known = self.tried.iter().position(|(other, _)| other == plan);
            let index = known.unwrap_or_else(|| {
                self.tried.push((plan.clone(), self.try_plan(plan)));
                self.tried.len() - 1
            });
            *plan = self.tried[index].0.clone();
            self.tried[index].1.clone()?;
        }
        Ok(())
    }

    /// Puts a lone request to the checks that the databases will make.
    fn try_plan(&self, plan: &Plan) -> Result<(), Status> {
        if plan.site().databases() as usize != self.session.links.len() {
            return Err(Status::failed_precondition(
                "the cache is for another number of databases",
            ));
        }
        let request = Request { class: ClassId::NONE, plan, user: 0 };
        let schedule = Schedule::new(&[request], self.absent).map_err(refusal)?;
        let shapes = schedule.batches().iter().flat_map(|batch| batch.shapes());
        for shape in shapes.filter(|shape| shape.answer_bytes() > 0) {
            shape.check(plan.site().messages(), plan.message_bytes()).map_err(refusal)?;
        }
        self.session.check(&schedule).map_err(status)
    }
}
