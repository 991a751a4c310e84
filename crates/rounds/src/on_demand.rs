//! Rounds that leave when someone asks, one at a time.

use std::time::Duration;

use mupir_core::Plan;
use mupir_core::internal::{Absent, Schedule};
use mupir_core::limits;
use mupir_wire::internal::blocking;

use crate::admission::{Admission, Portion, check_fit};
use crate::databases::answers::Reading;
use crate::failure::{Failure, Misfit};
use crate::host::{Asked, Host, Turn, Waiting};
use crate::queue::Queue;

/// Runs a round for the calls of each `window`, for ever.
pub(crate) async fn run<H: Host>(
    host: &H,
    queue: &Queue<Waiting<H>>,
    window: Duration,
    absent: Absent,
) {
    loop {
        let mut calls = queue.next(window, |_| true).await;
        if let Err(failure) = round(host, queue, &mut calls, absent).await {
            host.failed(&failure);
            calls.iter().for_each(|waiting| waiting.fail(&failure));
        }
    }
}

/// Once its queries are out, a round runs to its end whatever its users do. It leaves in `calls` those
/// that it takes.
async fn round<H: Host>(
    host: &H,
    queue: &Queue<Waiting<H>>,
    calls: &mut Vec<Waiting<H>>,
    absent: Absent,
) -> Result<(), Failure> {
    let session = host.session().await?;
    refuse(calls, |waiting| match waiting.call.is_steady {
        true => Err(Misfit::Pace.into()),
        false => check_fit(&session, &waiting.call),
    });
    share_tables(calls);

    let limits = host.limits(&session).await;
    let admission = Admission { limits, session: session.clone(), absent, queries: host.queries() };
    let all = calls.iter().map(portion).collect();
    let Chosen { verdicts, taken, schedule } = blocking(move || choose(&admission, all)).await;
    let mut verdicts = verdicts.into_iter();
    refuse(calls, |_| verdicts.next().unwrap_or(Ok(())));
    let mut later = calls.split_off(taken.len());
    later.iter_mut().for_each(|waiting| waiting.is_due = true);
    queue.put_back(later);
    let Some(schedule) = schedule else { return Ok(()) };

    let mut turns: Vec<Turn<H>> = Vec::new();
    let mut demands = Vec::new();
    for (waiting, (call, pieces)) in calls.iter().zip(taken) {
        turns.push(waiting.turn(pieces.clone().collect(), demands.len()));
        demands.extend(pieces.map(|piece| call.demand(piece)));
    }
    let drawn = session.draw(schedule?, demands).await?;
    let round = drawn.round.clone();
    let answers = session.ask(drawn, Reading::OnDemand, &host.scratch());
    host.deliver(Asked::new(session, round, answers), &turns).await
}

/// What a round makes of its calls.
struct Chosen {
    /// For each call, whether any round could serve it.
    verdicts: Vec<Result<(), Failure>>,
    /// What this round serves of the first of those that pass.
    taken: Vec<Portion>,
    /// There is none if no call passes.
    schedule: Option<Result<Schedule, Failure>>,
}

/// It blocks.
fn choose(admission: &Admission, mut taken: Vec<Portion>) -> Chosen {
    if let Ok(schedule) = admission.schedule(&taken) {
        return Chosen { verdicts: Vec::new(), taken, schedule: Some(Ok(schedule)) };
    }
    let verdicts: Vec<Result<(), Failure>> =
        taken.iter().map(|(call, pieces)| admission.check_alone(call, pieces.clone())).collect();
    let mut passes = verdicts.iter().map(Result::is_ok);
    taken.retain(|_| passes.next().unwrap_or(false));
    admission.cut(&mut taken);
    let schedule = (!taken.is_empty()).then(|| admission.schedule(&taken));
    Chosen { verdicts, taken, schedule }
}

/// The next pieces of a call, as many as one user may have in a round.
fn portion<H: Host>(waiting: &Waiting<H>) -> Portion {
    let mut pieces = waiting.unserved.untried();
    if waiting.call.takes_turns {
        pieces.end = pieces.end.min(pieces.start + limits::REQUESTS as usize);
    }
    (waiting.call.clone(), pieces)
}

/// Fails and drops the calls that do not pass `check`.
fn refuse<H: Host>(
    calls: &mut Vec<Waiting<H>>,
    mut check: impl FnMut(&Waiting<H>) -> Result<(), Failure>,
) {
    calls.retain(|waiting| check(waiting).inspect_err(|failure| waiting.fail(failure)).is_ok());
}

/// Makes equal plans one, so that each table is built once.
fn share_tables<H: Host>(calls: &mut [Waiting<H>]) {
    let mut known: Vec<Plan> = Vec::new();
    for plan in calls.iter_mut().flat_map(|waiting| waiting.call.plans.values_mut()) {
        match known.iter().find(|other| *other == plan) {
            Some(other) => *plan = other.clone(),
            None => known.push(plan.clone()),
        }
    }
}
