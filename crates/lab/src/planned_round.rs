//! The round that stands for a point of a sweep, so that `plan` computes the very one that `measure` runs.

use mupir_core::internal::{Absent, Request, Schedule, SitePlan, ideal_load};
use mupir_core::{Fraction, Plan, Queries, Scheme, Site};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::error::Error;

/// Fixes which users ask where not all do, so that rounds can be repeated.
const ASKERS_SEED: u64 = 1;

/// A round in which each user who asks wants one message, and the others are skipped.
#[derive(Debug)]
pub struct PlannedRound {
    /// In the largest size class, without padding.
    pub load: Fraction,
    /// The selectors or keys for all databases, in that class.
    pub query_bytes: u64,
    /// The answers if every class is asked, with padding.
    pub total_bytes: u64,
}

impl PlannedRound {
    /// That of `plans`.
    pub fn new(plans: &SitePlan, queries: Queries) -> Result<Self, Error> {
        let largest = schedule(plans.largest())?.with_queries(queries);
        let mut total_bytes = largest.answer_bytes();
        for plan in plans.iter().skip(1) {
            total_bytes += schedule(plan)?.answer_bytes();
        }
        Ok(Self { load: largest.load(), query_bytes: largest.selector_bytes(), total_bytes })
    }

    /// What the formula of `scheme` gives for this round of `plan`: on the array that it was given, or else
    /// on the paper's.
    pub fn formula_load(&self, plan: &Plan, scheme: Scheme) -> Fraction {
        if plan.given_array().is_some() {
            return self.load.clone();
        }
        ideal_load(plan.site(), scheme, &plan.memory())
    }
}

/// The users who ask, from 1. They are picked at random, but are the same every time.
pub(crate) fn askers(site: Site) -> Vec<u32> {
    let mut generator = StdRng::seed_from_u64(ASKERS_SEED);
    let picks =
        rand::seq::index::sample(&mut generator, site.users() as usize, site.asking() as usize);
    let mut askers: Vec<u32> = picks.into_iter().map(|index| index as u32 + 1).collect();
    askers.sort_unstable();
    askers
}

/// A site that is planned for some of its users skips the others.
pub(crate) fn absent(site: Site) -> Absent {
    if site.asking() < site.users() { Absent::Skipped } else { Absent::Filled }
}

fn schedule(plan: &Plan) -> Result<Schedule, Error> {
    let requests: Vec<Request<'_>> =
        askers(plan.site()).into_iter().map(|user| Request::single(plan, user - 1)).collect();
    Schedule::new(&requests, absent(plan.site())).map_err(|error| Error::Case(error.to_string()))
}
