//! Noticing that the database links do not carry the steady rate, and finding one that they would.
//!
//! It goes by the rounds' own bytes and times, which no user has a part in, and it changes no round.

use std::fmt;
use std::time::Duration;

use mupir_core::internal::SteadyShape;
use tokio::time::Instant;

use crate::steady_plan::SteadyPlan;

/// The links are judged over spans of at least this time, and of two overlaps.
const LEAST_SPAN: Duration = Duration::from_secs(5);
/// A single stall touches two spans, and leaves those between them without bytes.
const SPANS: u32 = 3;
/// With less than this part of the answers, the databases are down rather than slow.
const LEAST_SHARE: f64 = 0.01;
/// The advice leaves some of the link free, so that its queue empties.
const HEADROOM: f64 = 0.8;
const WARNING_PERIOD: Duration = Duration::from_secs(60);

/// Settings that fit what the links have carried. The rounds stay as wide and leave less often, so their
/// queries shrink as their answers do, and it does not matter which direction is short.
#[derive(Clone, Copy)]
pub(crate) struct Shortfall {
    /// The part of the answers that came.
    share: f64,
    /// In a second.
    kilobits: u64,
    window_millis: u128,
}

/// Compares the bytes that come with those that the clock asks for.
#[derive(Default)]
pub(crate) struct Gauge {
    span: Option<Span>,
    /// The last few in a row that fell short, each with the part of its answers that came.
    shares: Vec<f64>,
    /// When the present shortfall was last warned of.
    warned: Option<Instant>,
}

struct Span {
    started: Instant,
    received_before: u64,
    has_lost_round: bool,
}

/// How the links have done.
pub(crate) enum Verdict {
    KeptUp,
    FellShort(Shortfall),
}

impl Gauge {
    /// Forgets what was measured, since rounds have stopped or changed.
    pub(crate) fn restart(&mut self) {
        self.span = None;
        self.shares.clear();
    }

    /// A round was left out or given up, since the earlier ones had not arrived.
    pub(crate) fn note_lost_round(&mut self) {
        if let Some(span) = &mut self.span {
            span.has_lost_round = true;
        }
    }

    /// Takes the bytes that were `received` so far, at a tick of `plan`, which is for `bits_per_second`.
    pub(crate) fn tick(
        &mut self,
        plan: &SteadyPlan,
        bits_per_second: u64,
        received: u64,
    ) -> Option<Verdict> {
        let length = LEAST_SPAN.max(2 * plan.overlap());
        if self.span.as_ref().is_some_and(|span| span.started.elapsed() < length) {
            return None;
        }
        let next =
            Span { started: Instant::now(), received_before: received, has_lost_round: false };
        let span = self.span.replace(next)?;
        if !span.has_lost_round {
            self.shares.clear();
            if self.warned.take().is_some() {
                tracing::info!("the database links carry the steady rate again");
            }
            return Some(Verdict::KeptUp);
        }

        let rounds = span.started.elapsed().div_duration_f64(plan.shape.period);
        let bytes = received.saturating_sub(span.received_before);
        let share = bytes as f64 / (rounds * plan.shape.answer_bytes as f64);
        if share < LEAST_SHARE {
            self.shares.clear();
            return None;
        }
        self.shares.push(share.min(1.0));
        if self.shares.len() < SPANS as usize {
            return None;
        }
        let share = self.shares.iter().sum::<f64>() / f64::from(SPANS);
        self.shares.remove(0);
        let shortfall = Shortfall::new(plan, bits_per_second, share);
        if self.warned.is_none_or(|time| time.elapsed() >= WARNING_PERIOD) {
            self.warned = Some(Instant::now());
            tracing::warn!("{shortfall}");
        }
        Some(Verdict::FellShort(shortfall))
    }
}

impl Shortfall {
    /// For links that carried a `share` of `plan`, which is for `bits_per_second`.
    fn new(plan: &SteadyPlan, bits_per_second: u64, share: f64) -> Self {
        let kilobits = ((bits_per_second as f64 * share * HEADROOM) as u64 / 1000).max(1);
        let estimate = plan.shape.period.div_f64(share * HEADROOM);
        // Descriptions take more of a lower rate, and a window that is a little short would lose a lane.
        let period = match SteadyShape::new(&plan.plans, 1000 * kilobits, estimate) {
            Ok(SteadyShape { period, answer_bytes, .. }) => {
                period.mul_f64(plan.shape.answer_bytes as f64 / answer_bytes.max(1) as f64)
            }
            Err(_) => estimate,
        };
        Self { share, kilobits, window_millis: period.as_millis() + 1 }
    }
}

impl fmt::Display for Shortfall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the databases or their links carry only {:.0}% of the steady rate, so reads wait; \
             --steady {}kbit --window {}ms would fit",
            100.0 * self.share,
            self.kilobits,
            self.window_millis,
        )
    }
}
