//! The rounds that an audit compares, and what each database sees of one.

use std::convert::Infallible;

use mupir_core::internal::{Absent, Bitmap, Demand, Lanes, Request, Round, Run, Schedule};
use mupir_core::{Plan, Site};
use mupir_wire::pb;
use prost::Message;
use rand::rngs::SysError;

use crate::audit::case::Case;
use crate::audit::coalition::{self, MOST_COALITIONS};
use crate::error::Error;

/// The cost of a query beside its selectors, in bytes.
const QUERY_OVERHEAD: u64 = 32;

/// Rounds that must all look alike to a database.
pub(super) struct Trial {
    pub(super) site: Site,
    pub(super) joint: bool,
    /// The databases of each view, unless there is one joint view.
    pub(super) coalitions: Vec<Vec<usize>>,
    is_sealed: bool,
    width: u32,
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
        if !(1..=site.messages()).contains(&case.width) {
            return Err(Error::Case(format!("the width must be from 1 to {}", site.messages())));
        }
        let coalitions = coalition::all(site.databases() as usize, site.collude() as usize);
        if coalitions.len() > MOST_COALITIONS && !case.joint {
            return Err(Error::Case(format!(
                "these databases form over {MOST_COALITIONS} sets that may collude, which are too many to audit; take fewer"
            )));
        }
        let absent = if case.skip_absent { Absent::Skipped } else { Absent::Filled };
        let schedule = |users: &[u32]| {
            let request = |&user: &u32| Request {
                lanes: Lanes::all(case.width),
                ..Request::single(plan, user - 1)
            };
            let requests: Vec<Request<'_>> = users.iter().map(request).collect();
            let schedule = if capped { Schedule::new } else { Schedule::uncapped };
            schedule(&requests, absent).map_err(|error| Error::Case(error.to_string()))
        };

        let mut stand_ins = Vec::new();
        // The coordinator knows who asks.
        if !case.skip_absent && !case.joint && !case.requests.iter().copied().eq(1..=site.users()) {
            let neighbours = case.requests.iter().map(|user| user % site.users() + 1).collect();
            let others = (1..=site.users()).filter(|user| !case.requests.contains(user));
            let with_others: Vec<u32> = others.chain(case.requests.iter().copied()).collect();
            for users in [neighbours, with_others] {
                stand_ins.push((schedule(&users)?, vec![site.messages() - 1; users.len()]));
            }
        }
        Ok(Self {
            site,
            joint: case.joint,
            coalitions,
            is_sealed: plan.is_sealed(),
            width: case.width,
            schedule: schedule(&case.requests)?,
            stand_ins,
        })
    }

    pub(super) fn requests(&self) -> u32 {
        self.schedule.pieces() as u32 / self.width
    }

    pub(super) fn view_count(&self) -> usize {
        if self.joint { 1 } else { self.coalitions.len() }
    }

    /// The databases of each view, from 1.
    pub(super) fn parties(&self) -> Vec<Vec<u32>> {
        let numbered = |coalition: &Vec<usize>| {
            coalition.iter().map(|&database| database as u32 + 1).collect()
        };
        if self.joint {
            vec![(1..=self.site.databases()).collect()]
        } else {
            self.coalitions.iter().map(numbered).collect()
        }
    }

    /// What each party sees of a round for `demands`, whose random choices come from `choose`.
    pub(super) fn views_of_choices(
        &self,
        schedule: &Schedule,
        demands: &[u32],
        mut choose: impl FnMut(u32) -> u32,
    ) -> Vec<Vec<u8>> {
        let ticket = || Ok::<_, Infallible>(Bitmap::new(self.site.messages(), |_| choose(2) == 1));
        let Ok(sent) = self.sent(demands, ticket);
        self.views(&Round::with_choices(schedule.clone(), &sent, choose), &sent)
    }

    /// The same for a real draw.
    pub(super) fn views_of_draw(
        &self,
        schedule: &Schedule,
        demands: &[u32],
    ) -> Result<Vec<Vec<u8>>, SysError> {
        let sent = self.sent(demands, || Bitmap::random(self.site.messages()))?;
        Ok(self.views(&Round::draw(schedule.clone(), &sent)?, &sent))
    }

    /// Roughly the work of one round's views, in bits.
    pub(super) fn round_cost(&self) -> u64 {
        let shapes = self.schedule.batches().iter().flat_map(|batch| batch.shapes());
        let queries = 8 * shapes.map(|shape| QUERY_OVERHEAD + shape.selector_bytes()).sum::<u64>();
        // The coordinator's view and a recipe are each about as large again.
        let viewed = self
            .coalitions
            .iter()
            .map(Vec::len)
            .sum::<usize>()
            .div_ceil(self.site.databases() as usize);
        queries * if self.joint { 3 } else { viewed as u64 }
    }

    /// What the users tell a coordinator. Under a sealed plan, that is only bits from a `ticket`.
    fn sent<E>(
        &self,
        demands: &[u32],
        mut ticket: impl FnMut() -> Result<Bitmap, E>,
    ) -> Result<Vec<Demand>, E> {
        let send = |message: u32| match self.is_sealed {
            true => Ok(Demand { message: 0, sealed: Some(ticket()?.flipped(message)) }),
            false => Ok(message.into()),
        };
        let run = |&first: &u32| Run::around(first..first + 1, self.width, self.site.messages());
        demands
            .iter()
            .map(run)
            .flat_map(|run| (0..run.width).map(move |lane| run.message(lane)))
            .map(send)
            .collect()
    }

    fn views(&self, round: &Round, sent: &[Demand]) -> Vec<Vec<u8>> {
        let of_database = |database: u32| {
            let queries = round.queries(database);
            let mut bytes = Vec::new();
            let mut rest = &queries[..];
            while let Some(request) = pb::AnswerRequest::first(rest) {
                bytes.extend(request.encode_to_vec());
                rest = &rest[request.count()..];
            }
            bytes
        };
        let of_databases: Vec<Vec<u8>> = (0..self.site.databases()).map(of_database).collect();
        if !self.joint {
            let view = |coalition: &Vec<usize>| {
                let own =
                    coalition.iter().flat_map(|&database| of_databases[database].iter().copied());
                own.chain(coalition::interpolated(round, coalition)).collect()
            };
            return self.coalitions.iter().map(view).collect();
        }
        // Every user's recipes are made from what the coordinator has, so one user's stand for all.
        let segments = round.recipes(0).into_iter().map(Into::into).collect();
        let others =
            [pb::Want::new(sent).encode_to_vec(), pb::Recipes { segments }.encode_to_vec()];
        vec![[of_databases.concat(), others.concat()].concat()]
    }
}
