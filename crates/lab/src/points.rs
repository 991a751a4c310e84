//! The points of a sweep: those that can run, and why the others cannot.

use std::mem::discriminant;

use mupir_client::{Fraction, Plan, Settings};
use mupir_core::internal::{Point, scheme_bound};
use mupir_core::{PlanError, Queries};

use crate::bed::{Bed, Trial};
use crate::error::Error;
use crate::planned_round::PlannedRound;
use crate::progress::Progress;
use crate::sizes::Sizes;

/// One point of a sweep.
#[derive(Debug)]
#[non_exhaustive]
pub struct Sample {
    /// What was asked for.
    pub settings: Settings,
    /// How its queries carry their selectors.
    pub queries: Queries,
    /// With size classes, that of the largest.
    pub plan: Plan,
    /// Its round, if it was measured.
    pub trial: Option<Trial>,
    /// The bytes of its round if every size class is asked: counted if it was measured, and else planned.
    pub total_bytes: u64,
    /// Its round, as planned.
    #[doc(hidden)]
    pub round: PlannedRound,
    /// Its library.
    #[doc(hidden)]
    pub sizes: Sizes,
    /// Which of the sweep's arrays it was given, from 1.
    #[doc(hidden)]
    pub array_number: Option<u32>,
}

/// Every combination of a sweep's settings.
#[derive(Default)]
pub struct Points {
    /// Those that can run.
    pub samples: Vec<Sample>,
    /// The first reason of each kind, and how many points were skipped for that kind.
    skipped: Vec<(PlanError, u64)>,
}

impl Sample {
    /// The load of its round: counted if it was measured, and else planned.
    pub fn load(&self) -> f64 {
        self.trial.as_ref().map_or_else(|| self.round.load.to_f64(), |trial| trial.report.load())
    }
}

#[doc(hidden)]
impl Sample {
    /// The load of its round, without padding.
    pub fn planned_load(&self) -> &Fraction {
        self.trial.as_ref().map_or(&self.round.load, |trial| &trial.report.planned_load)
    }

    /// What its scheme's formula gives for those who ask.
    pub fn formula_load(&self) -> Fraction {
        self.round.formula_load(&self.plan, self.settings.scheme)
    }

    /// The bound that holds for its scheme, and for those who ask.
    pub fn lower_bound(&self) -> Fraction {
        scheme_bound(self.plan.site(), self.settings.scheme, &self.plan.memory())
    }

    /// The one or two parts of its plan, each with its share of a message. That with the larger L is first.
    pub fn parts(&self) -> Vec<(&Point, Fraction)> {
        let points = self.plan.parts().iter().map(|part| part.point());
        let mut parts: Vec<(&Point, Fraction)> = points.zip(self.plan.shares()).collect();
        parts.sort_by_key(|(point, _)| {
            std::cmp::Reverse((point.layout().packets(), point.code().has_selectors()))
        });
        parts
    }
}

impl Points {
    /// Runs a real round on `bed` for each, which needs as many databases as any of them.
    pub async fn measure(&mut self, bed: &Bed, progress: Progress<'_>) -> Result<(), Error> {
        let total = self.samples.len() as u64;
        for (done, sample) in (0..).zip(&mut self.samples) {
            progress(done, total);
            let databases = sample.plan.site().databases();
            let queries = Some(sample.queries);
            let trial = bed.trial_on(databases, &sample.settings, queries, &|_, _| ()).await?;
            sample.total_bytes = trial.total_bytes;
            sample.trial = Some(trial);
        }
        Ok(())
    }

    /// Adds those of another library.
    pub fn append(&mut self, more: Self) {
        self.samples.extend(more.samples);
        for (reason, count) in more.skipped {
            self.skip(reason, count);
        }
    }

    /// How many cannot run.
    pub fn skipped(&self) -> u64 {
        self.skipped.iter().map(|(_, count)| count).sum()
    }

    /// Fails with the first reason if none can run, and else warns in the log of those that cannot.
    pub fn report_skipped(&self) -> Result<(), Error> {
        if self.samples.is_empty() {
            return Err(match self.skipped.first() {
                Some((reason, _)) => reason.clone().into(),
                None => Error::Case("the sweep has no point that can run".to_owned()),
            });
        }
        let total = self.samples.len() as u64 + self.skipped();
        for (reason, count) in &self.skipped {
            tracing::warn!("skipped {count} of {total} points, the first since {reason}");
        }
        Ok(())
    }

    pub(crate) fn skip(&mut self, reason: PlanError, count: u64) {
        match self.skipped.iter_mut().find(|(known, _)| are_alike(known, &reason)) {
            Some((_, so_far)) => *so_far += count,
            None => self.skipped.push((reason, count)),
        }
    }
}

fn are_alike(one: &PlanError, other: &PlanError) -> bool {
    match (one, other) {
        (PlanError::CannotRun { scheme, .. }, PlanError::CannotRun { scheme: other, .. }) => {
            scheme == other
        }
        _ => discriminant(one) == discriminant(other),
    }
}
