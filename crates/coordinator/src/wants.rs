//! From what a user sends to a call, checked as far as that can be done without the databases.

use std::collections::BTreeMap;

use mupir_core::internal::{Bitmap, Run};
use mupir_core::limits::{self, within};
use mupir_core::{LibraryId, Plan};
use mupir_rounds::{Call, Runs};
use mupir_wire::internal::{Capabilities, Need};
use mupir_wire::pb;
use tonic::Status;

/// The call that `wants` make. No table is built for it.
pub(crate) fn call(wants: pb::Wants) -> Result<Call, Status> {
    let Ok(library) = wants.library_id[..].try_into() else {
        return Err(Status::invalid_argument("a malformed library id"));
    };
    let in_order = wants.classes.is_sorted_by(|a, b| a.class < b.class);
    if !in_order || wants.classes.last().is_none_or(|last| u64::from(last.class) >= limits::CLASSES)
    {
        return Err(Status::invalid_argument("the wants must be for some classes, in order"));
    }
    let requests = wants.classes.iter().map(|want| want.messages.len() + want.selectors.len());
    check_count("the number of requests", requests.sum(), limits::REQUESTS)?;

    let mut plans = BTreeMap::new();
    let mut runs = Runs::default();
    let mut sealed = Vec::new();
    for want in &wants.classes {
        let plan = read_plan(want, wants.user)?;
        let read = if plan.is_sealed() {
            read_sealed(want, &plan, &mut sealed)
        } else {
            read_runs(want, &plan)
        };
        let Some(read) = read.filter(|read| !read.is_empty()) else {
            return Err(Status::invalid_argument("the request names no message of the library"));
        };
        for run in read {
            runs.push(want.class, run);
        }
        plans.insert(want.class, plan);
    }
    check_count("the number of pieces", runs.pieces(), 2 * limits::MESSAGES)?;
    if ![0, runs.pieces()].contains(&sealed.len()) {
        return Err(Status::invalid_argument("either all plans of a cache are sealed, or none"));
    }
    Ok(Call {
        user: wants.user,
        client: wants.client,
        library: LibraryId(library),
        plans,
        runs: runs.into(),
        sealed: sealed.into(),
        takes_turns: Capabilities::new(wants.revision, "").meets(Need::TURNS),
        is_steady: wants.steady,
        is_passive: wants.passive,
        is_filler: wants.filler,
    })
}

fn check_count(what: &'static str, count: usize, limit: u64) -> Result<(), Status> {
    within(what, count as u64, limit)
        .map(drop)
        .map_err(|error| Status::out_of_range(error.to_string()))
}

fn read_plan(want: &pb::Want, user: u32) -> Result<Plan, Status> {
    let Some(plan) = Plan::from_bytes(&want.plan) else {
        let text = "the cache's plan is damaged, or needs a newer coordinator; prefetch again";
        return Err(Status::invalid_argument(text));
    };
    if user >= plan.site().users() {
        return Err(Status::invalid_argument("the cache's plan has no such user"));
    }
    Ok(plan)
}

/// The runs of `want`, if they lie in the library.
fn read_runs(want: &pb::Want, plan: &Plan) -> Option<Vec<Run>> {
    let mut runs = Vec::new();
    for (index, &first) in want.messages.iter().enumerate() {
        let width = want.widths.get(index).copied().unwrap_or(1);
        if width == 0 || first.checked_add(width)? > plan.site().messages() {
            return None;
        }
        runs.push(Run { first, width });
    }
    Some(runs)
}

/// A run for each sealed request of `want`, whose selectors go to `sealed`.
fn read_sealed(want: &pb::Want, plan: &Plan, sealed: &mut Vec<Bitmap>) -> Option<Vec<Run>> {
    for bytes in &want.selectors {
        if bytes.is_empty() {
            return None;
        }
        sealed.push(Bitmap::from_bytes(bytes.clone(), plan.site().messages())?);
    }
    Some(vec![Run { first: 0, width: 1 }; want.selectors.len()])
}
