//! `mupir audit`: does what a database receives depend on the demands?
//!
//! It compares the very bytes that a round would send, from the same draw and the same encoder.

mod exact;
mod sampled;

use anyhow::{Result, ensure};
use mupir_core::internal::{Code, Point, Round, parse_size};
use mupir_core::{LibraryId, Memory, Plan, Scheme};
use mupir_wire::pb;
use prost::Message;
use serde::Serialize;
use serde_json::json;

use super::plan::site_json;
use crate::flags::{MEMORY_HELP, SCHEME_HELP, SiteFlags, scheme_or_baseline};
use crate::{report, show};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    site: SiteFlags,
    #[arg(long, value_name = "M", help = MEMORY_HELP, allow_hyphen_values = true)]
    memory: Memory,
    #[arg(long, value_name = "S", default_value = "best", value_parser = scheme_or_baseline)]
    #[arg(help = format!("{SCHEME_HELP}, or no-privacy"))]
    scheme: Scheme,
    /// The message size that the plan is made for
    #[arg(long, value_name = "BYTES", default_value = "1GiB", value_parser = parse_size)]
    message_size: u64,
    /// Draws for each demand vector, if the audit is sampled [default: a few seconds' worth]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(64..))]
    draws: Option<u16>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// What one plan's audit found.
#[derive(Serialize)]
struct Finding {
    method: Method,
    demand_vectors: u64,
    /// For each demand vector.
    draws: u64,
    /// For each database, the largest distance between two demand vectors' requests.
    distances: Vec<f64>,
    /// The most that chance explains.
    threshold: f64,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Method {
    Exact,
    Sampled,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let (site, scheme) = (args.site.site()?, args.scheme);
    let plan = Plan::new(site, scheme, args.memory, Some(args.message_size))?;
    let control =
        Plan::of_point(Point::new(site, Code::NoPrivacy, 1, 0)?, args.message_size.max(1), 1);
    let audit =
        |plan: &Plan| exact::audit(plan).map_or_else(|| sampled::audit(plan, args.draws), Ok);
    let (found, control) = (audit(&plan)?, audit(&control.expect("its stripes are tiny"))?);
    if args.json {
        let mut value = site_json(site);
        report::extend(
            &mut value,
            json!({"scheme": scheme.to_string(), "memory": plan.memory().to_string()}),
        );
        report::extend(&mut value, found.json()?);
        value["control"] = control.json()?;
        show::json(&value)?;
    } else {
        let codes: Vec<String> =
            plan.parts().iter().map(|part| show::point(part.point())).collect();
        show::print(format!(
            "{}, M = {}\n\nScheme {scheme} ({})\n{}\n\nControl: the no-privacy scheme, which should fail\n{}",
            show::site(site),
            show::fraction(&plan.memory()),
            codes.join("; "),
            found.text(),
            control.text(),
        ))?;
    }
    ensure!(
        found.is_private(),
        "the {scheme} scheme shows the demands to a database; do not use it"
    );
    ensure!(
        !control.is_private() || site.messages() == 1,
        "the control passed, so this audit proves nothing"
    );
    Ok(())
}

/// The bytes that each database is sent. One with no queries gets no call.
fn requests(plan: &Plan, round: &Round) -> impl Iterator<Item = Vec<u8>> {
    (0..plan.site().databases()).map(|database| match &round.queries(database)[..] {
        [] => Vec::new(),
        queries => pb::AnswerRequest::new(LibraryId([0; 32]), queries).encode_to_vec(),
    })
}

/// Roughly the work of one round's requests, in bits.
fn round_cost(plan: &Plan) -> u64 {
    let bytes: u64 = plan.parts().iter().map(|part| 32 + part.point().selector_bytes()).sum();
    8 * bytes * u64::from(plan.site().databases())
}

impl Finding {
    fn is_private(&self) -> bool {
        self.distances.iter().all(|&distance| distance <= self.threshold)
    }

    fn json(&self) -> Result<serde_json::Value> {
        let mut value = serde_json::to_value(self)?;
        value["private"] = self.is_private().into();
        Ok(value)
    }

    fn text(&self) -> String {
        let (vectors, draws) =
            (show::count(self.demand_vectors, "demand vector"), show::count(self.draws, "draw"));
        let (method, measure, pass) = match self.method {
            Method::Exact => (
                format!("exact, by enumeration: all {vectors}, each with all of its {draws}"),
                "total variation distance",
                "PRIVATE: each database's request has one distribution for all demands",
            ),
            Method::Sampled => (
                format!(
                    "sampled: {vectors}, each with {draws}; chance explains gaps up to {:.3}",
                    self.threshold
                ),
                "largest gap",
                "NO LEAK FOUND: a sample is evidence, not proof",
            ),
        };
        let line = |(database, distance): (u32, &f64)| {
            format!("  database {database}: {measure} {distance:.3}\n")
        };
        let lines: String = (1..).zip(&self.distances).map(line).collect();
        let verdict = if self.is_private() {
            pass
        } else {
            "LEAKS: a database's request depends on the demands"
        };
        format!("  {method}\n{lines}  {verdict}")
    }
}
