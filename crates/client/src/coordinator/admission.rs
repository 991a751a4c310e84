//! Which tickets a round takes. One that would make the round fail is refused on its own.

use mupir_core::Plan;
use mupir_core::internal::{Absent, Request, Schedule};
use mupir_wire::internal::{refusal, same_library};
use tonic::Status;

use crate::coordinator::site::status;
use crate::coordinator::ticket::Ticket;
use crate::databases::session::Session;

/// Plans in one round. Each of their segments costs the databases a pass over the library.
const PLANS: usize = 8;

/// The different plans of a round.
#[derive(Default)]
pub(super) struct Plans(Vec<Plan>);

impl Plans {
    /// Counts `plan` in, unless the round has too many others.
    pub(super) fn has_room(&mut self, plan: &Plan) -> bool {
        let is_known = self.0.iter().any(|known| known.joins(plan));
        if !is_known && self.0.len() < PLANS {
            self.0.push(plan.clone());
            return true;
        }
        is_known
    }

    /// Whether `plan` is worth changing for the site's: it splits the round, or it costs more.
    pub(super) fn needs_refill(&self, plan: &Plan, site: &Plan) -> bool {
        !plan.joins(site) && (self.0.len() > 1 || plan.load() > site.load())
    }
}

/// Checks tickets against the databases. Each plan is tried once.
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
    pub(super) fn admit(&mut self, ticket: &mut Ticket) -> Result<(), Status> {
        same_library(self.session.library.id, &ticket.library.0)?;
        let known = self.tried.iter().position(|(plan, _)| *plan == ticket.plan);
        let index = known.unwrap_or_else(|| {
            self.tried.push((ticket.plan.clone(), self.try_plan(&ticket.plan)));
            self.tried.len() - 1
        });
        let (plan, result) = self.tried[index].clone();
        ticket.plan = plan;
        result
    }

    /// Puts a lone request to the checks that the databases will make.
    fn try_plan(&self, plan: &Plan) -> Result<(), Status> {
        let (library, site) = (self.session.library, plan.site());
        if site.databases() as usize != self.session.links.len() {
            return Err(Status::failed_precondition(
                "the cache is for another number of databases",
            ));
        }
        if (site.messages(), plan.message_bytes()) != (library.messages, library.message_bytes) {
            return Err(Status::invalid_argument("the cache's plan does not fit the library"));
        }
        let request = Request { library: library.id, plan, user: 0 };
        let schedule = Schedule::new(&[request], self.absent).map_err(refusal)?;
        let shapes = schedule.batches().iter().flat_map(|batch| batch.shapes());
        for shape in shapes.filter(|shape| shape.answer_bytes() > 0) {
            shape.check(library.messages, library.message_bytes).map_err(refusal)?;
        }
        self.session.check(&schedule).map_err(status)
    }
}
