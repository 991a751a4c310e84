//! An audit of a plan, beside a control that must fail.

use mupir_core::Plan;
use mupir_core::internal::{Array, Code, Point};

use crate::audit::case::Case;
use crate::audit::finding::Finding;
use crate::audit::trial::Trial;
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
        let audit = |trial: Trial| match exact::audit(&trial, progress) {
            Some(finding) => Ok(finding),
            None => sampled::audit(&trial, case.draws, progress),
        };
        let mut beyond = Trial::new(case, &case.plan, true)?;
        beyond.coalitions = vec![(0..=case.plan.site().collude() as usize).collect()];
        let has_threshold =
            beyond.schedule.batches().iter().any(|batch| batch.code().combines_answers());
        Ok(Self {
            beyond: (has_threshold && !case.joint).then(|| audit(beyond)).transpose()?,
            finding: audit(Trial::new(case, &case.plan, true)?)?,
            control: audit(Trial::new(case, &control(&case.plan)?, false)?)?,
        })
    }
}

fn control(plan: &Plan) -> Result<Plan, Error> {
    let array = Array::plain(1, 0).expect("it is the smallest array");
    let point = Point::new(plan.site(), Code::NoPrivacy, array);
    let point = point.map_err(|error| Error::Case(error.to_string()))?;
    Ok(Plan::of_point(point, plan.message_bytes().max(1), 1).expect("its stripes are tiny"))
}
