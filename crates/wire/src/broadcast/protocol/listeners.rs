//! The listeners of a transfer, and the limits on what one of them can cost the others.

use std::time::{Duration, Instant};

use super::gauge::Gauge;
use super::geometry::Geometry;
use super::outcome::{Fallback, Outcome};
use super::pacer::{Mark, Sample};
use super::window::Window;
use crate::pb;

/// How long the first listener to join waits for the others. Later ones catch up by repairs.
const READY_WAIT: Duration = Duration::from_millis(200);
/// How long a listener may take to join. It covers a few round trips by satellite.
const JOIN_LIMIT: Duration = Duration::from_secs(3);
/// How long a listener may hear nothing after it joined, on top of the time that it took to join.
/// It covers ten polls, and one retransmission on the control channel.
const DEAF_LIMIT: Duration = Duration::from_millis(500);
/// How long a listener may deliver nothing while it is polled. It covers a hiccup of its disk.
const STALL_LIMIT: Duration = Duration::from_secs(5);
/// How long in all a listener may keep the others waiting, plus a share of the transfer's time.
const HOLD_LIMIT: Duration = Duration::from_secs(1);
/// That share.
const HOLD_SHARE: f64 = 0.1;
/// A listener may cause one repair for this many data shards. Beyond that unicast serves it better.
const SHARDS_PER_REPAIR: u64 = 4;
/// It may also have this many blocks repaired in full, for a late start or a burst of loss.
const SPARE_BLOCKS: u32 = 2;
/// And this many shards, so that the shortest streams survive bad luck.
const SPARE_SHARDS: u64 = 16;

/// The end of a transfer for one listener.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Verdict {
    /// The listener's number.
    pub listener: usize,
    /// How it ended.
    pub outcome: Outcome,
}

/// The listeners of a transfer.
pub(super) struct Listeners {
    geometry: Geometry,
    /// A listener's place is empty once it has its verdict.
    members: Vec<Option<Standing>>,
    verdicts: Vec<Verdict>,
    /// How long the transfer has run.
    age: Duration,
    /// Its age when the first listener joined.
    first_join: Option<Duration>,
}

struct Standing {
    /// The transfer's age when this listener joined.
    joined: Option<Duration>,
    hears: bool,
    delivered: u32,
    /// The repairs that were sent because it asked first.
    repairs: u64,
    /// How long it has been polled since it last delivered a block.
    stalled: Duration,
    /// How long it has kept the others waiting.
    held: Duration,
    gauge: Gauge,
    /// Its latest sample, until that has counted in a vote.
    vote: Option<Sample>,
}

impl Listeners {
    pub(super) fn new(geometry: Geometry, listeners: usize) -> Self {
        let members = (0..listeners).map(|_| Some(Standing::new())).collect();
        Self { geometry, members, verdicts: Vec::new(), age: Duration::ZERO, first_join: None }
    }

    fn present(&self) -> impl Iterator<Item = &Standing> {
        self.members.iter().flatten()
    }

    /// The blocks that every listener has delivered, or `None` if no listener is left.
    pub(super) fn delivered(&self) -> Option<u32> {
        self.present().map(|member| member.delivered).min()
    }

    pub(super) fn is_ready(&self) -> bool {
        self.first_join.is_some_and(|first| self.age >= first + READY_WAIT)
            || self.present().all(|member| member.joined.is_some())
    }

    /// Whether a listener has joined and not yet heard anything.
    pub(super) fn may_have_deaf(&self) -> bool {
        self.present().any(|member| member.joined.is_some() && !member.hears)
    }

    pub(super) fn next_verdict(&mut self) -> Option<Verdict> {
        self.verdicts.pop()
    }

    pub(super) fn dismiss(&mut self, listener: usize, reason: Fallback) {
        if let Some(member) = self.members.get_mut(listener).and_then(Option::take) {
            let confirmed = self.geometry.offset(member.delivered);
            let outcome = Outcome::FellBack { reason, confirmed };
            self.verdicts.push(Verdict { listener, outcome });
        }
    }

    pub(super) fn dismiss_all(&mut self, reason: &Fallback) {
        for listener in 0..self.members.len() {
            self.dismiss(listener, reason.clone());
        }
    }

    /// Notes a listener's progress, and plans the repairs that it needs if its allowance has room.
    /// The report must speak only of blocks that were sent.
    pub(super) fn record(&mut self, listener: usize, report: &pb::Feedback, window: &mut Window) {
        let Some(Some(member)) = self.members.get_mut(listener) else { return };
        self.first_join.get_or_insert(self.age);
        member.joined.get_or_insert(self.age);
        member.hears |= report.newest > 0;
        if report.delivered > member.delivered {
            member.delivered = report.delivered;
            member.stalled = Duration::ZERO;
        }
        if member.delivered == self.geometry.blocks() {
            self.members[listener] = None;
            return self.verdicts.push(Verdict { listener, outcome: Outcome::Done });
        }

        let needs = || report.missing.iter().zip(report.delivered..);
        for (&missing, block) in needs() {
            member.repairs += window.shortfall(block, missing, report.newest) as u64;
        }
        let allowance = self.geometry.shards_before(window.sent_blocks()) / SHARDS_PER_REPAIR
            + self.geometry.shards_before(SPARE_BLOCKS)
            + SPARE_SHARDS;
        if member.repairs > allowance {
            return self.dismiss(listener, Fallback::Lossy);
        }
        for (&missing, block) in needs() {
            window.owe(block, window.shortfall(block, missing, report.newest));
        }
    }

    /// Counts a report as a vote on the state of the link, and gives the median sample of the side
    /// that has won, if one has. Congestion needs more than half of the listeners, so a few slow or
    /// lying ones cannot hold the rate down: they run out of repairs instead.
    pub(super) fn vote(
        &mut self,
        now: Instant,
        listener: usize,
        report: &pb::Feedback,
        sent: Mark,
    ) -> Option<Sample> {
        let member = self.members.get_mut(listener)?.as_mut()?;
        let sample = member.gauge.read(now, report, sent)?;
        member.vote = Some(sample);

        let votes = self.present().filter_map(|member| member.vote);
        let mut side: Vec<_> = votes.filter(|vote| vote.congested == sample.congested).collect();
        let voters = self.present().count();
        let needed = if sample.congested { voters / 2 + 1 } else { voters.div_ceil(2) };
        if side.len() < needed {
            return None;
        }
        for member in self.members.iter_mut().flatten() {
            member.vote = None;
        }
        side.sort_by(|a, b| a.throughput.total_cmp(&b.throughput));
        Some(side[side.len() / 2])
    }

    /// Charges a time in which the sender only polled to the listeners that it waited for.
    pub(super) fn charge_wait(&mut self, time: Duration, window: &Window) {
        let Some(slowest) = self.delivered() else { return };
        let far_ahead = slowest.saturating_add(self.geometry.window_blocks() / 2);
        let waiting = self.present().filter(|member| member.delivered >= far_ahead).count();
        // If most listeners are slow, the transfer goes at their pace.
        let others_wait = window.is_full() && 2 * waiting >= self.present().count();

        for member in self.members.iter_mut().flatten() {
            if member.delivered < window.sent_blocks() {
                member.stalled += time;
            }
            if member.delivered == slowest && others_wait {
                member.held += time;
            }
        }
    }

    /// Lets time pass, and dismisses the listeners that are over a limit.
    pub(super) fn advance(&mut self, time: Duration) {
        self.age += time;
        for listener in 0..self.members.len() {
            let member = self.members[listener].as_ref();
            if let Some(reason) = member.and_then(|member| member.fault(self.age)) {
                self.dismiss(listener, reason);
            }
        }
    }
}

impl Standing {
    fn new() -> Self {
        Self {
            joined: None,
            hears: false,
            delivered: 0,
            repairs: 0,
            stalled: Duration::ZERO,
            held: Duration::ZERO,
            gauge: Gauge::new(),
            vote: None,
        }
    }

    fn fault(&self, age: Duration) -> Option<Fallback> {
        let holds_others = self.held > HOLD_LIMIT + age.mul_f64(HOLD_SHARE);
        match self.joined {
            None => (age > JOIN_LIMIT || holds_others).then_some(Fallback::Late),
            Some(joined) if !self.hears => {
                (age - joined > DEAF_LIMIT + joined || holds_others).then_some(Fallback::Deaf)
            }
            Some(_) => (self.stalled > STALL_LIMIT || holds_others).then_some(Fallback::Slow),
        }
    }
}
