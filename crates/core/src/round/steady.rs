//! The shape of steady rounds: how wide they are, and how often they leave.

use std::time::Duration;

use crate::library::id::ClassId;
use crate::limits;
use crate::plan::class_plan::Plan;
use crate::plan::part::Part;
use crate::plan::site_plan::SitePlan;
use crate::query::shape::WIDEST_NESTED;
use crate::round::schedule::Schedule;

/// The share of the rate that answers may take, less so many bytes a second for each database. The rest
/// is for the framing of HTTP/2 and TLS, and for the databases' descriptions.
const PAYLOAD_SHARE: f64 = 0.98;
const DESCRIPTION_BYTES: f64 = 400.0;
/// If answers would use less than this share of the rate, rounds leave more often than the window asks.
const LEAST_USE: f64 = 0.885;
/// A steady round is held in memory until all of it has arrived.
const MOST_ANSWER_BYTES: u64 = 256 << 20;
/// A pass over a smaller library costs a database too little to be worth sharing.
const SHARED_LIBRARY_BYTES: u64 = 128 << 20;

/// What every steady round of a plan is like. It follows from the plan, the rate and the window alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SteadyShape {
    /// The lanes that each member has.
    pub width: u32,
    /// The time from one round to the next.
    pub period: Duration,
    /// Bytes in the answers of all databases to one round.
    pub answer_bytes: u64,
}

/// Why a library or a plan cannot have steady rounds.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum SteadyError {
    #[error(
        "steady rounds need a library of one size class, and this has {0}; publish it with \
         `mupir pack DIR --message-size auto --compress`"
    )]
    Classes(usize),
    #[error(
        "steady rounds need a code with lanes, and this plan has the {0} code; plan it with \
         --scheme compact or threshold"
    )]
    Code(String),
    #[error(
        "steady rounds need small messages, and the narrowest round of these takes {0} bytes; publish the library with `mupir pack DIR --message-size auto --compress`"
    )]
    TooLarge(u64),
}

impl SteadyShape {
    /// The widest rounds that keep the answers within `bits_per_second`.
    ///
    /// They leave every `window`, unless width 1 is too much or a whole width leaves much of the
    /// rate unused. The period is then the one that fits the rate. A lone reader of a large library takes
    /// a power of two, so that a database can serve it in one pass with readers at other rates.
    pub fn new(
        plans: &SitePlan,
        bits_per_second: u64,
        window: Duration,
    ) -> Result<Self, SteadyError> {
        if plans.class_count() > 1 {
            return Err(SteadyError::Classes(plans.class_count()));
        }
        let plan = plans.largest();
        check_lanes(plan)?;

        let narrowest = Schedule::steady(ClassId::NONE, plan, 1, limits::USERS as u32, &[])
            .expect("a plan's group fits a query");
        let with_lanes = narrowest.batches().iter().filter(|batch| batch.code().has_lanes());
        let lane_bytes: u64 = with_lanes.map(|batch| batch.answer_bytes()).sum();
        let other_bytes = narrowest.answer_bytes() - lane_bytes;
        let width_for = |bytes: u64| {
            bytes.saturating_sub(other_bytes).checked_div(lane_bytes).unwrap_or(u64::MAX)
        };

        let rate = bits_per_second as f64 / 8.0;
        let descriptions = DESCRIPTION_BYTES * f64::from(plan.site().databases());
        let bytes_per_second = PAYLOAD_SHARE * rate - descriptions.min(rate / 2.0);
        let by_rate = width_for((bytes_per_second * window.as_secs_f64()) as u64);
        let widest = widest(plan).min(width_for(MOST_ANSWER_BYTES));
        if widest == 0 || other_bytes > MOST_ANSWER_BYTES {
            return Err(SteadyError::TooLarge(narrowest.answer_bytes()));
        }
        let width = if by_rate < widest { shareable(plan, by_rate.max(1)) } else { widest };
        let answer_bytes = other_bytes + width * lane_bytes;
        let at_rate = Duration::from_secs_f64(answer_bytes as f64 / bytes_per_second);
        let uses_rate = answer_bytes as f64 >= LEAST_USE * rate * window.as_secs_f64();
        let keeps_window = at_rate <= window && (by_rate >= widest || uses_rate);
        Ok(Self {
            width: width as u32,
            period: if keeps_window { window } else { at_rate },
            answer_bytes,
        })
    }

    /// Bytes of messages that a user gets in a second, if no other user of its member asks.
    pub fn lone_rate(&self, plan: &Plan) -> f64 {
        f64::from(self.width) * plan.message_bytes() as f64 / self.period.as_secs_f64()
    }

    /// The mean of what each user gets, when `asking` users who are picked at random all ask at once.
    /// The users of one member share its lanes.
    pub fn shared_rate(&self, plan: &Plan, asking: u32) -> f64 {
        let users = plan.site().users();
        let with_lanes = plan.parts().iter().filter(|part| part.point.code.has_lanes());
        let members = with_lanes.map(members).min().unwrap_or(users).min(users);
        let mut busy_members = 0.0;
        for member in 0..members {
            let own_users = users / members + u32::from(member < users % members);
            busy_members += 1.0 - chance_of_none(own_users, users, asking);
        }
        self.lone_rate(plan) * busy_members / f64::from(asking)
    }
}

/// Every part with selectors needs lanes, and no steady round can spend tickets.
fn check_lanes(plan: &Plan) -> Result<(), SteadyError> {
    for part in plan.parts() {
        let code = part.point.code;
        if code.has_selectors() && !code.has_lanes() {
            return Err(SteadyError::Code(code.to_string()));
        }
    }
    if plan.is_sealed() {
        return Err(SteadyError::Code("sealed".to_owned()));
    }
    Ok(())
}

/// `width`, rounded down to a power of two where that lets a database share its work. Rounds then leave
/// up to twice as often, so this is only for those who are likely to have company: readers without a cache,
/// whose queries all have one layout.
fn shareable(plan: &Plan, width: u64) -> u64 {
    let rounded = 1 << width.ilog2();
    let has_lone_layout = |part: &Part| {
        let layout = &part.point.layout;
        members(part) == 1 && layout.packets() == 1 && layout.column_bits() == 1
    };
    let library_bytes = plan.message_bytes().saturating_mul(plan.site().messages().into());
    let can_share = rounded <= u64::from(WIDEST_NESTED) && plan.parts().iter().all(has_lone_layout);
    if can_share && library_bytes >= SHARED_LIBRARY_BYTES { rounded } else { width }
}

/// The chance that none of `some` users is among `asking` who are picked at random from `users`.
fn chance_of_none(some: u32, users: u32, asking: u32) -> f64 {
    let mut chance = 1.0;
    for picked in 0..asking {
        chance *= f64::from((users - some).saturating_sub(picked)) / f64::from(users - picked);
    }
    chance
}

/// No round downloads more of a segment than the library has, or carries too many pieces.
fn widest(plan: &Plan) -> u64 {
    let messages = u64::from(plan.site().messages());
    let mut widest = messages.min(limits::REQUESTS);
    for part in plan.parts().iter().filter(|part| part.point.code.has_lanes()) {
        let layout = &part.point.layout;
        let answers = part.point.total_rows() * u64::from(layout.array().sums());
        let by_library = messages * u64::from(layout.packets()) / answers;
        let by_pieces = limits::ROUND_PIECES / u64::from(members(part));
        widest = widest.min(by_library).min(by_pieces);
    }
    widest.max(1)
}

fn members(part: &Part) -> u32 {
    part.segment.layout().array().members()
}
