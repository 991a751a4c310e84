//! Trying a coordinator's settings against its databases, and waiting for those that are down.

use std::convert::Infallible;
use std::time::Duration;

use mupir_core::internal::{Absent, Arrays, SitePlan};
use mupir_core::{Plan, Queries};
use mupir_rounds::{Error, Session};
use mupir_wire::internal::{LinkCause, ListenError, Need};
use tokio::time::sleep;

use crate::state::State;

/// How often databases that cannot be used are tried again.
const PAUSE: Duration = Duration::from_secs(1);
/// How often it notices that the library has come to have a signature that expires.
const SIGNATURE_PAUSE: Duration = Duration::from_secs(10);

/// Why a coordinator cannot run.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The settings or the databases would fail every round.
    #[error(transparent)]
    Site(#[from] Error),
    /// The spool would.
    #[error("{0}")]
    Spool(String),
    /// Its own server has failed.
    #[error(transparent)]
    Listen(#[from] ListenError),
}

/// Fails if the databases, the plan or the spool would fail every round. It gives `false` if it cannot
/// tell yet, since a database is down.
pub(crate) async fn check(state: &State) -> Result<bool, StartError> {
    let try_spool = |bytes: u64| {
        state
            .spools
            .create(bytes)
            .map(drop)
            .map_err(|status| StartError::Spool(status.message().to_owned()))
    };
    let settings = &state.settings;
    let skips_absent = settings.pacing.absent() == Absent::Skipped;
    try_spool(0)?;
    let session = match state.connect(Duration::ZERO).await {
        Err(error) if error.is_transient() => return Ok(false),
        session => session?,
    };
    if skips_absent {
        session.require(Need::SKIPPING_ABSENT)?;
    }
    if let Some(clock) = settings.pacing.clock() {
        let plans = state.following.look(&session, &state.plans).await?.plans;
        check_queries(state, &session, &plans)?;
        session.require(Need::STEADY_ROUNDS)?;
        return try_spool(spooled(
            plans.largest(),
            clock.shape(&plans).map_err(Error::from)?.answer_bytes,
        ))
        .map(|()| true);
    }
    state.signatures.take(session.holdings.newest().id).await?;
    let plans = state.plans.of(&session, session.holdings.newest(), Arrays::All).await?;
    check_queries(state, &session, &plans)?;
    let sends_all = plans.parts().any(|part| part.point().code().sends_every_message());
    if sends_all && skips_absent && plans.site().asking() == plans.site().users() {
        tracing::warn!("this plan sends part of every message however few ask; see --asking");
    }
    try_spool(plans.iter().map(|plan| spooled(plan, plan.answer_bytes())).sum()).map(|()| true)
}

/// Keys that were asked for must be able to serve.
fn check_queries(state: &State, session: &Session, plans: &SitePlan) -> Result<(), Error> {
    if state.settings.queries != Some(Queries::Keys) {
        return Ok(());
    }
    for plan in plans.iter() {
        plan.check_queries(Queries::Keys)?;
    }
    session.require(Need::KEYS)
}

/// What so many bytes of answers take in the spool. Under the threshold code it also keeps them combined.
fn spooled(plan: &Plan, answer_bytes: u64) -> u64 {
    if plan.parts().iter().all(|part| !part.point().code().combines_answers()) {
        return answer_bytes;
    }
    let databases = plan.site().databases();
    let symbols = plan.trust().symbols(databases);
    answer_bytes + answer_bytes / u64::from(databases) * u64::from(symbols)
}

/// Warns of a signature's expiry, for ever. Rounds on demand may not come, so it also looks for a renewal, on a
/// timer that no user sets.
pub(crate) async fn watch_signature(state: &State) -> Infallible {
    loop {
        let period = state.signatures.watch();
        sleep(period.unwrap_or(SIGNATURE_PAUSE)).await;
        if period.is_some()
            && state.settings.pacing.clock().is_none()
            && let Ok(session) = state.connect(Duration::ZERO).await
        {
            // The log has said why, if it is refused.
            let _ = state.signatures.take(session.holdings.newest().id).await;
        }
    }
}

/// Makes up for a [`check`] that could not tell, and ends only if that fails. From then on it looks for
/// databases that are lost, since a coordinator that is not ready may get no call that would.
pub(crate) async fn watch(state: &State, mut is_checked: bool) -> StartError {
    while !is_checked {
        sleep(PAUSE).await;
        is_checked = match check(state).await {
            Ok(is_checked) => is_checked,
            Err(failure) => return failure,
        };
    }
    // The clock of steady rounds looks for them anyway.
    while state.settings.pacing.clock().is_none() {
        state.health.until_databases_are_lost().await;
        sleep(PAUSE).await;
        // The result goes to the site's health.
        let _ = state.connect(Duration::ZERO).await;
    }
    std::future::pending().await
}
