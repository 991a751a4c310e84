//! An audit of a plan, beside a control that must fail.

use mupir_core::Plan;
use mupir_core::internal::{Array, Code, Point};

use crate::audit::case::Case;
use crate::audit::comparison::{Comparison, Cost, Viewers};
use crate::audit::finding::Finding;
use crate::audit::{exact, sampled};
use crate::error::Error;
use crate::progress::Progress;

/// The outcome of an audit.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Audit {
    /// For the case's plan.
    pub finding: Finding,
    /// For the same requests with no privacy. If this passes, the audit proves nothing.
    pub control: Finding,
    /// Under the threshold code, for one more database than may collude. It should find that they can tell.
    pub beyond: Option<Finding>,
}

impl Audit {
    /// Enumerates every draw if that takes a few seconds, and else samples.
    pub fn run(case: &Case, progress: Progress<'_>) -> Result<Self, Error> {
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
        let without_privacy = Comparison::new(case, &control(&case.plan)?, Cost::Uncapped)?;
        Ok(Self { finding, control: compare(&without_privacy, case, progress)?, beyond })
    }
}

fn compare(comparison: &Comparison, case: &Case, progress: Progress<'_>) -> Result<Finding, Error> {
    match exact::audit(comparison, progress) {
        Some(finding) => Ok(finding),
        None => sampled::audit(comparison, case.draws, progress),
    }
}

fn control(plan: &Plan) -> Result<Plan, Error> {
    let array = Array::plain(1, 0).expect("it is the smallest array");
    let point = Point::new(plan.site(), Code::NoPrivacy, array);
    let point = point.map_err(|error| Error::Case(error.to_string()))?;
    Ok(Plan::of_point(point, plan.message_bytes().max(1), 1).expect("its stripes are tiny"))
}
