//! Trying a coordinator's settings against its databases, and waiting for those that are down.

use std::time::Duration;

use mupir_core::Plan;
use mupir_core::internal::{Arrays, Code};
use mupir_wire::internal::LinkError;
use tokio::time::sleep;

use crate::coordinator::site::Site;
use crate::coordinator::spool::Spools;
use crate::databases::fleet::is_transient;

/// How often databases that cannot be used are tried again.
const PAUSE: Duration = Duration::from_secs(1);

/// Why a coordinator cannot run.
pub(super) type Failure = Box<dyn std::error::Error + Send + Sync>;

/// Fails if the databases, the plan or the spool would fail every round. It gives `false` if it
/// cannot tell yet, since a database is down.
pub(super) async fn check(site: &Site, spools: &Spools) -> Result<bool, Failure> {
    let spool = |bytes: u64| spools.check(bytes).map_err(|status| status.message().to_owned());
    let (settings, skips_absent) = (&site.settings.settings, site.settings.options.skip_absent);
    settings.search(site.settings.databases.len() as u32)?;
    spool(0)?;
    let session = match site.connect(Duration::ZERO).await {
        Err(error) if is_transient(&error) => return Ok(false),
        session => session?,
    };
    if let Some(old) = session.oldest().filter(|_| skips_absent) {
        return Err(old
            .server
            .fault(mupir_wire::internal::Capabilities::default().too_old("--skip-absent"))
            .into());
    }

    let plans = site.plans(&session, session.newest(), Arrays::All).await?;
    let sends_all =
        plans.iter().flat_map(Plan::parts).any(|part| part.point().code() == Code::Broadcast);
    if sends_all && skips_absent && settings.asking.is_none() {
        tracing::warn!("this plan sends part of every message however few ask; see --asking");
    }
    spool(plans.iter().map(Plan::answer_bytes).sum())?;
    Ok(true)
}

/// Makes up for a [`check`] that could not tell, and ends only if that fails. From then on it looks
/// for databases that are lost, since a coordinator that is not ready may get no call that would.
pub(super) async fn watch(site: &Site, spools: &Spools, mut is_checked: bool) -> Failure {
    while !is_checked {
        sleep(PAUSE).await;
        is_checked = match check(site, spools).await {
            Ok(is_checked) => is_checked,
            Err(failure) => return failure,
        };
    }
    loop {
        site.health.until_databases_are_lost().await;
        sleep(PAUSE).await;
        // The result goes to the site's health.
        let _ = site.connect(Duration::ZERO).await;
    }
}
