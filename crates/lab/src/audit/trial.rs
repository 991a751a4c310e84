//! The rounds that an audit compares, and what each database sees of one.

use mupir_core::internal::{Absent, ClassId, Request, Round, Schedule};
use mupir_core::{Plan, Site};
use mupir_wire::pb;
use prost::Message;

use crate::audit::case::Case;
use crate::error::Error;

/// The cost of a query beside its selectors, in bytes.
const QUERY_OVERHEAD: u64 = 32;

/// Rounds that must all look alike to a database.
pub(super) struct Trial {
    pub(super) site: Site,
    /// The case's requests.
    pub(super) schedule: Schedule,
    /// Other users' requests that the case's must not be told from, each with some demands.
    pub(super) stand_ins: Vec<(Schedule, Vec<u32>)>,
}

impl Trial {
    /// `case` on `plan`. Without `capped`, the plan's code runs whatever it costs.
    pub(super) fn new(case: &Case, plan: &Plan, capped: bool) -> Result<Self, Error> {
        let site = plan.site();
        let is_user = |user: &u32| (1..=site.users()).contains(user);
        if case.requests.is_empty() || !case.requests.iter().all(is_user) {
            let users = site.users();
            return Err(Error::Case(format!("each request needs a user from 1 to {users}")));
        }
        let absent = if case.skip_absent { Absent::Skipped } else { Absent::Filled };
        let schedule = |users: &[u32]| {
            let request = |&user: &u32| Request { class: ClassId::NONE, plan, user: user - 1 };
            let requests: Vec<Request<'_>> = users.iter().map(request).collect();
            let schedule = if capped { Schedule::new } else { Schedule::uncapped };
            schedule(&requests, absent).map_err(|error| Error::Case(error.to_string()))
        };

        let mut stand_ins = Vec::new();
        if !case.skip_absent && !case.requests.iter().copied().eq(1..=site.users()) {
            let neighbours = case.requests.iter().map(|user| user % site.users() + 1).collect();
            let others = (1..=site.users()).filter(|user| !case.requests.contains(user));
            let with_others: Vec<u32> = others.chain(case.requests.iter().copied()).collect();
            for users in [neighbours, with_others] {
                stand_ins.push((schedule(&users)?, vec![site.messages() - 1; users.len()]));
            }
        }
        Ok(Self { site, schedule: schedule(&case.requests)?, stand_ins })
    }

    pub(super) fn requests(&self) -> u32 {
        self.schedule.bookings().len() as u32
    }

    /// The bytes that each database is sent.
    pub(super) fn views(&self, round: &Round) -> Vec<Vec<u8>> {
        let view = |database: u32| {
            let (queries, mut bytes) = (round.queries(database), Vec::new());
            let mut rest = &queries[..];
            while let Some(request) = pb::AnswerRequest::first(rest) {
                bytes.extend(request.encode_to_vec());
                rest = &rest[request.count()..];
            }
            bytes
        };
        (0..self.site.databases()).map(view).collect()
    }

    /// Roughly the work of one round's views, in bits.
    pub(super) fn round_cost(&self) -> u64 {
        let shapes = self.schedule.batches().iter().flat_map(|batch| batch.shapes());
        8 * shapes.map(|shape| QUERY_OVERHEAD + shape.selector_bytes()).sum::<u64>()
    }
}
