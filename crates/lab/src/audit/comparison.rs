//! The rounds that an audit compares, and what each party sees of one.

use std::collections::BTreeMap;
use std::convert::Infallible;

use mupir_client::internal::wants_for;
use mupir_core::internal::{
    Absent, Bitmap, ClassId, Demand, Lanes, Query, Request, Round, Run, Schedule,
};
use mupir_core::{Plan, Site};
use mupir_wire::pb;
use prost::Message;
use rand::rngs::SysError;

use crate::audit::case::Case;
use crate::audit::coalition::{self, MOST_COALITIONS};
use crate::audit::keys;
use crate::error::Error;

/// The cost of a query beside its selectors, in bytes.
const QUERY_OVERHEAD: u64 = 32;

/// Rounds that must all look alike to the viewers.
pub(super) struct Comparison {
    plan: Plan,
    pub(super) viewers: Viewers,
    /// Whether each fix of a key keeps its lowest bit, as in the control.
    pub(super) has_leaking_keys: bool,
    /// The user of each of the case's requests, from 1.
    users: Vec<u32>,
    width: u32,
    /// The case's requests.
    pub(super) schedule: Schedule,
    /// Other users' requests that the case's must not be told from, each with some demands.
    pub(super) stand_ins: Vec<(Schedule, Vec<u32>)>,
}

/// Who pools what they see.
pub(super) enum Viewers {
    /// Each of these sets of databases has a view.
    Coalitions(Vec<Vec<usize>>),
    /// The databases, the coordinator and the other users have one view together.
    Joint,
}

/// What a round may cost.
#[derive(Clone, Copy)]
pub(super) enum Cost {
    /// As in a real round, the library is sent whole where that costs less.
    Capped,
    /// The plan's code runs whatever it costs.
    Uncapped,
}

/// One request as its user makes it.
struct Asked {
    run: Run,
    /// Under a sealed plan, the bits of its ticket with that of its one message flipped.
    sealed: Option<Bitmap>,
}

impl Comparison {
    /// `case` on `plan`.
    pub(super) fn new(case: &Case, plan: &Plan, cost: Cost) -> Result<Self, Error> {
        let site = plan.site();
        check(case, site)?;
        let viewers = if case.joint { Viewers::Joint } else { coalitions(site)? };
        let mut stand_ins = Vec::new();
        for users in other_askers(case, site) {
            let demands = vec![site.messages() - 1; users.len()];
            stand_ins.push((schedule(case, plan, &users, cost)?, demands));
        }
        Ok(Self {
            plan: plan.clone(),
            viewers,
            has_leaking_keys: false,
            users: case.requests.clone(),
            width: case.width,
            schedule: schedule(case, plan, &case.requests, cost)?,
            stand_ins,
        })
    }

    pub(super) fn messages(&self) -> u32 {
        self.plan.site().messages()
    }

    pub(super) fn requests(&self) -> u32 {
        self.users.len() as u32
    }

    pub(super) fn is_joint(&self) -> bool {
        matches!(self.viewers, Viewers::Joint)
    }

    /// The databases of each view, from 1.
    pub(super) fn parties(&self) -> Vec<Vec<u32>> {
        let Viewers::Coalitions(coalitions) = &self.viewers else {
            return vec![(1..=self.plan.site().databases()).collect()];
        };
        let mut parties = Vec::new();
        for coalition in coalitions {
            parties.push(coalition.iter().map(|&database| database as u32 + 1).collect());
        }
        parties
    }

    /// What each party sees of a round for `demands`, whose random choices come from `choose`.
    pub(super) fn views_of_choices(
        &self,
        schedule: &Schedule,
        demands: &[u32],
        mut choose: impl FnMut(u32) -> u32,
    ) -> Vec<Vec<u8>> {
        let ticket = || Ok::<_, Infallible>(Bitmap::new(self.messages(), |_| choose(2) == 1));
        let Ok(asked) = self.ask(demands, ticket);
        self.views(&Round::with_choices(schedule.clone(), &pieces(&asked), choose), &asked)
    }

    /// The same for a real draw.
    pub(super) fn views_of_draw(
        &self,
        schedule: &Schedule,
        demands: &[u32],
    ) -> Result<Vec<Vec<u8>>, SysError> {
        let asked = self.ask(demands, || Bitmap::random(self.messages()))?;
        Ok(self.views(&Round::draw(schedule.clone(), &pieces(&asked))?, &asked))
    }

    /// Roughly the work of one round's views, in bits.
    pub(super) fn round_cost(&self) -> u64 {
        let shapes = self.schedule.batches().iter().flat_map(|batch| batch.shapes());
        let queries = 8 * shapes.map(|shape| QUERY_OVERHEAD + shape.selector_bytes()).sum::<u64>();
        // Each fix comes twice more, with the flags.
        let queries = if keys::are_in(&self.schedule) { 3 * queries } else { queries };
        match &self.viewers {
            // The users' selectors and a recipe are each about as large again, and each call has the plan.
            Viewers::Joint => {
                let calls = self.requests().min(self.plan.site().users());
                3 * queries + 8 * u64::from(calls) * self.plan.to_bytes().len() as u64
            }
            Viewers::Coalitions(coalitions) => {
                let members: usize = coalitions.iter().map(Vec::len).sum();
                queries * members.div_ceil(self.plan.site().databases() as usize) as u64
            }
        }
    }

    /// The requests for `demands`. Under a sealed plan each message is one, on a `ticket` of its own.
    fn ask<E>(
        &self,
        demands: &[u32],
        mut ticket: impl FnMut() -> Result<Bitmap, E>,
    ) -> Result<Vec<Asked>, E> {
        let mut asked = Vec::new();
        for &first in demands {
            let run = Run::around(first..first + 1, self.width, self.messages());
            if !self.plan.is_sealed() {
                asked.push(Asked { run, sealed: None });
                continue;
            }
            for message in run.first..run.first + run.width {
                let sealed = Some(ticket()?.flipped(message));
                asked.push(Asked { run: Run { first: message, width: 1 }, sealed });
            }
        }
        Ok(asked)
    }

    fn views(&self, round: &Round, asked: &[Asked]) -> Vec<Vec<u8>> {
        let databases = 0..self.plan.site().databases();
        let mut queries: Vec<_> = databases.map(|database| round.queries(database)).collect();
        if self.has_leaking_keys {
            keys::leak(&mut queries);
        }
        let queries: Vec<Vec<u8>> = queries.iter().map(|own| database_view(own)).collect();
        let Viewers::Coalitions(coalitions) = &self.viewers else {
            // Every user's recipes are made from what the coordinator has, so one user's stand for all.
            let segments = round.recipes(0).into_iter().map(Into::into).collect();
            let recipes = pb::Recipes { segments }.encode_to_vec();
            return vec![[queries.concat(), self.call_bytes(asked), recipes].concat()];
        };
        let mut views = Vec::new();
        for coalition in coalitions {
            let mut view = Vec::new();
            for &database in coalition {
                view.extend(&queries[database]);
            }
            view.extend(coalition::interpolated(round, coalition));
            views.push(view);
        }
        views
    }

    /// What the case's users send to a coordinator, as a client encodes it.
    fn call_bytes(&self, asked: &[Asked]) -> Vec<u8> {
        let mut by_user: BTreeMap<u32, Vec<&Asked>> = BTreeMap::new();
        for (&user, own) in self.users.iter().zip(asked.chunks(asked.len() / self.users.len())) {
            by_user.entry(user).or_default().extend(own);
        }
        let mut bytes = Vec::new();
        for (user, own) in by_user {
            let runs: Vec<Run> = own.iter().map(|asked| asked.run).collect();
            let sealed = own.iter().filter_map(|asked| asked.sealed.clone()).collect();
            bytes.extend(wants_for(&self.plan, user - 1, &runs, sealed).encode_to_vec());
        }
        bytes
    }
}

fn check(case: &Case, site: Site) -> Result<(), Error> {
    let users = site.users();
    if case.requests.is_empty() || !case.requests.iter().all(|user| (1..=users).contains(user)) {
        return Err(Error::Case(format!("each request needs a user from 1 to {users}")));
    }
    if !(1..=site.messages()).contains(&case.width) {
        return Err(Error::Case(format!("the width must be from 1 to {}", site.messages())));
    }
    Ok(())
}

/// Every set of as many databases as may collude.
fn coalitions(site: Site) -> Result<Viewers, Error> {
    let coalitions = coalition::all(site.databases() as usize, site.collude() as usize);
    if coalitions.len() > MOST_COALITIONS {
        return Err(Error::Case(format!(
            "these databases form over {MOST_COALITIONS} sets that may collude, which are too many to audit; take fewer"
        )));
    }
    Ok(Viewers::Coalitions(coalitions))
}

/// The users of each other round that the case's must not be told from.
fn other_askers(case: &Case, site: Site) -> Vec<Vec<u32>> {
    // The coordinator knows who asks.
    let shows_askers = case.skip_absent || case.joint;
    if shows_askers || case.requests.iter().copied().eq(1..=site.users()) {
        return Vec::new();
    }
    let neighbours = case.requests.iter().map(|user| user % site.users() + 1).collect();
    let mut everyone: Vec<u32> =
        (1..=site.users()).filter(|user| !case.requests.contains(user)).collect();
    everyone.extend(&case.requests);
    vec![neighbours, everyone]
}

/// The round in which each of `users` wants as many messages as the case's width.
fn schedule(case: &Case, plan: &Plan, users: &[u32], cost: Cost) -> Result<Schedule, Error> {
    let mut requests = Vec::new();
    for &user in users {
        let single = Request::single(plan, user - 1);
        if plan.is_sealed() {
            requests.extend(vec![single; case.width as usize]);
        } else {
            requests.push(Request { lanes: Lanes::all(case.width), ..single });
        }
    }
    let absent = if case.skip_absent { Absent::Skipped } else { Absent::Filled };
    let schedule = match cost {
        Cost::Capped => Schedule::new(&requests, absent),
        Cost::Uncapped => Schedule::uncapped(&requests, absent),
    };
    Ok(schedule.map_err(|error| Error::Case(error.to_string()))?.with_queries(case.queries))
}

/// What a coordinator knows of each piece. Of a sealed one, that is only its selectors.
fn pieces(asked: &[Asked]) -> Vec<Demand> {
    let mut demands = Vec::new();
    for Asked { run, sealed } in asked {
        if sealed.is_some() {
            demands.push(Demand { message: 0, sealed: sealed.clone() });
        } else {
            demands.extend((0..run.width).map(|lane| Demand::from(run.message(lane))));
        }
    }
    demands
}

/// All that a database is sent for its `queries`, and what it can work out from their keys.
fn database_view(queries: &[(ClassId, Query)]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut rest = queries;
    while let Some(request) = pb::AnswerRequest::first(rest) {
        bytes.extend(request.encode_to_vec());
        rest = &rest[request.count()..];
    }
    bytes.extend(keys::fixes_plus_flags(queries));
    bytes
}

#[cfg(test)]
mod tests {
    use mupir_core::Scheme;

    use super::*;

    #[test]
    fn the_joint_view_has_each_call_as_a_client_encodes_it() {
        let site = Site::new(4, 2, 2).unwrap();
        let plan = Plan::new(site, Scheme::Sealed, "50%".parse().unwrap(), Some(1200)).unwrap();
        let case = Case { width: 2, ..Case::new(plan.clone()) };
        let comparison = Comparison::new(&case, &plan, Cost::Capped).unwrap();
        let view = comparison.views_of_choices(&comparison.schedule, &[1, 2], |_| 0).remove(0);

        for (user, messages) in [(0, [1, 2]), (1, [2, 3])] {
            let runs = messages.map(|first| Run { first, width: 1 });
            let sealed = messages.map(|message| Bitmap::new(4, |_| false).flipped(message));
            let call = wants_for(&plan, user, &runs, sealed.into()).encode_to_vec();
            assert!(view.windows(call.len()).any(|window| window == call));
        }
    }
}
