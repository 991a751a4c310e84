//! An audit of a plan, beside a control that must fail.

use mupir_core::internal::{Array, Code, Point};
use mupir_core::{Plan, Queries};
use serde::Serialize;

use crate::audit::case::Case;
use crate::audit::comparison::{Comparison, Cost, Viewers};
use crate::audit::finding::Finding;
use crate::audit::{exact, keys, sampled};
use crate::error::Error;
use crate::progress::Progress;

/// The outcome of an audit.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Audit {
    /// For the case's plan.
    pub finding: Finding,
    /// For the same requests with a known leak. If this passes, the audit proves nothing.
    pub control: Finding,
    /// Which leak that is.
    pub control_kind: Control,
    /// What the queries carried. Keys are sent only where they are shorter than bits.
    pub queries: Queries,
    /// Under the threshold code, for one more database than may collude. It should find that they can tell.
    pub beyond: Option<Finding>,
}

/// A leak that an audit must find.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Control {
    /// The scheme that sends the demands as they are.
    NoPrivacy,
    /// Keys in which each fix keeps its lowest bit. They expand as they should, and show what is wanted.
    LeakingKeys,
}

impl Audit {
    /// Enumerates every draw if that takes a few seconds, and else samples.
    pub fn run(case: &Case, progress: Progress<'_>) -> Result<Self, Error> {
        case.plan.check_queries(case.queries)?;
        let own = Comparison::new(case, &case.plan, Cost::Capped)?;
        let has_threshold = own.schedule.batches().iter().any(|batch| batch.threshold().is_some());
        let mut beyond = None;
        if has_threshold && !case.joint {
            let mut one_more = Comparison::new(case, &case.plan, Cost::Capped)?;
            let coalition = (0..=case.plan.site().collude() as usize).collect();
            one_more.viewers = Viewers::Coalitions(vec![coalition]);
            beyond = Some(compare(&one_more, case, progress)?);
        }
        let finding = compare(&own, case, progress)?;
        let (queries, control_kind, leaking) = if keys::are_in(&own.schedule) {
            let mut leaking = own;
            leaking.has_leaking_keys = true;
            (Queries::Keys, Control::LeakingKeys, leaking)
        } else {
            let leaking = Comparison::new(case, &without_privacy(&case.plan)?, Cost::Uncapped)?;
            (Queries::Bits, Control::NoPrivacy, leaking)
        };
        let control = compare(&leaking, case, progress)?;
        Ok(Self { finding, control, control_kind, queries, beyond })
    }
}

fn compare(comparison: &Comparison, case: &Case, progress: Progress<'_>) -> Result<Finding, Error> {
    match exact::audit(comparison, progress) {
        Some(finding) => Ok(finding),
        None => sampled::audit(comparison, case.draws, progress),
    }
}

fn without_privacy(plan: &Plan) -> Result<Plan, Error> {
    let array = Array::plain(1, 0).expect("it is the smallest array");
    let point = Point::new(plan.site(), Code::NoPrivacy, array);
    let point = point.map_err(|error| Error::Case(error.to_string()))?;
    Ok(Plan::of_point(point, plan.message_bytes().max(1), 1).expect("its stripes are tiny"))
}
