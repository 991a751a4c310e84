//! The flags of steady rounds, and what such rounds cost and bring.

use std::time::Duration;

use anyhow::Result;
use mupir_client::Steady;
use mupir_core::Queries;
use mupir_core::internal::SitePlan;
use mupir_wire::broadcast::Rate;
use serde_json::json;

use crate::flags::{duration, long_duration};
use crate::plans::Printout;
use crate::show;

const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(clap::Args)]
pub(crate) struct SteadyFlags {
    /// Run rounds on the clock, whether or not anyone asks, with the databases sending this much
    /// together, as in 8Mbit; a sequence of requests then shows them nothing
    #[arg(long, value_name = "RATE")]
    steady: Option<Rate>,
    /// The time between steady rounds [default: 250ms]; at a coordinator without --steady, how long a
    /// round waits for the other users [default: 2s]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub(crate) window: Option<Duration>,
}

/// [`SteadyFlags`], for a command that runs the clock.
#[derive(clap::Args)]
pub(crate) struct ClockFlags {
    #[command(flatten)]
    pub(crate) rate: SteadyFlags,
    /// Stop the clock once no one has asked for a whole period of this length; the databases then learn
    /// in which such periods the site is active
    #[arg(long, value_name = "TIME", value_parser = long_duration, requires = "steady")]
    linger: Option<Duration>,
}

impl SteadyFlags {
    pub(crate) fn steady(&self) -> Option<Steady> {
        let mut steady = Steady::new(self.steady?.bits_per_second());
        steady.window = self.window.unwrap_or(steady.window);
        Some(steady)
    }
}

impl ClockFlags {
    pub(crate) fn steady(&self) -> Option<Steady> {
        let mut steady = self.rate.steady()?;
        steady.linger = self.linger;
        Some(steady)
    }
}

/// What `steady` rounds of `plans` cost and bring while the clock runs. It warns of settings that fit badly.
pub(crate) fn describe(steady: Steady, plans: &SitePlan, queries: Queries) -> Result<Printout> {
    let shape = steady.shape(plans)?;
    let plan = plans.largest();
    let site = plan.site();
    let each_second = |bytes: u64| bytes as f64 / shape.period.as_secs_f64();
    let down = each_second(shape.answer_bytes);
    let upload_bytes = shape.upload_bytes(plan, queries);
    let up = each_second(upload_bytes);
    let read = each_second(plan.size().bytes());
    let requests = plan
        .parts()
        .iter()
        .map(|part| part.segment().layout().array().members())
        .max()
        .unwrap_or(1);
    let lone = shape.lone_rate(plan);
    let shared = shape.shared_rate(plan, site.asking());

    let warnings = shape.warnings(plan, queries, steady.window);
    for warning in &warnings {
        tracing::warn!("{warning}");
    }
    let text = format!(
        "Steady rounds of width {} leave every {} ms, and each downloads {}.\n\
         one user alone    {} of stored bytes\n\
         {:<17} {} each\n\
         answers           {}, or {} a day\n\
         selectors, up     {}, or {} a day\n\
         a database        reads {} of its library, for {} a round",
        shape.width,
        shape.period.as_millis(),
        show::size(shape.answer_bytes),
        rate(lone),
        format!("{} at once", show::count(site.asking(), "user")),
        rate(shared),
        rate(down),
        daily(down),
        rate(up),
        daily(up),
        rate(read),
        show::count(requests, "request"),
    );
    let value = json!({"steady": {
        "width": shape.width,
        "period_seconds": shape.period.as_secs_f64(),
        "round_bytes": shape.answer_bytes,
        "round_query_bytes": upload_bytes,
        "lone_bytes_per_second": lone,
        "asking_bytes_per_second": shared,
        "answer_bytes_per_day": down * DAY.as_secs_f64(),
        "selector_bytes_per_day": up * DAY.as_secs_f64(),
        "database_read_bytes_per_second": read,
        "requests": requests,
        "warnings": warnings,
    }});
    Ok(Printout { text, value })
}

fn rate(bytes_each_second: f64) -> String {
    format!("{}/s", show::size(bytes_each_second as u64))
}

fn daily(bytes_each_second: f64) -> String {
    show::size((bytes_each_second * DAY.as_secs_f64()) as u64)
}
