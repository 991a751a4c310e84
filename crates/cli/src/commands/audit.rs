//! `mupir audit`.

use anyhow::{Result, ensure};
use mupir_core::internal::parse_size;
use mupir_core::{Memory, Plan, Scheme};
use mupir_lab::{Audit, Case, Finding, Method};
use serde_json::json;

use crate::flags::{MEMORY_HELP, SCHEME_HELP, SKIP_ABSENT_HELP, SiteFlags, scheme_or_baseline};
use crate::progress::Bar;
use crate::report::{self, site_json};
use crate::show;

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
    /// The user of each request, from 1; one may come several times [default: each user once]
    #[arg(long, value_name = "1,1,3", value_delimiter = ',')]
    requests: Vec<u32>,
    #[arg(long, help = SKIP_ABSENT_HELP)]
    skip_absent: bool,
    /// Draws for each demand vector, if the audit is sampled [default: a few seconds' worth]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(64..))]
    draws: Option<u16>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let (site, scheme) = (args.site.site()?, args.scheme);
    let plan = Plan::new(site, scheme, args.memory, Some(args.message_size))?;
    let mut case = Case::new(plan.clone());
    (case.skip_absent, case.draws) = (args.skip_absent, args.draws);
    if !args.requests.is_empty() {
        case.requests = args.requests;
    }
    let bar = Bar::steps("auditing");
    let Audit { finding: found, control, .. } = Audit::run(&case, &*bar.callback())?;
    drop(bar);
    if args.json {
        let mut value = site_json(site);
        report::extend(
            &mut value,
            json!({"scheme": scheme.to_string(), "memory": plan.memory().to_string()}),
        );
        report::extend(&mut value, to_json(&found)?);
        value["control"] = to_json(&control)?;
        show::json(&value)?;
    } else {
        let codes: Vec<String> =
            plan.parts().iter().map(|part| show::point(part.point())).collect();
        show::print(format!(
            "{}, M = {}\n\nScheme {scheme} ({})\n{}\n\nControl: the no-privacy scheme, which should fail\n{}",
            show::site(site),
            show::fraction(&plan.memory()),
            codes.join("; "),
            to_text(&found),
            to_text(&control),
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

fn to_json(finding: &Finding) -> Result<serde_json::Value> {
    let mut value = serde_json::to_value(finding)?;
    value["private"] = finding.is_private().into();
    Ok(value)
}

fn to_text(finding: &Finding) -> String {
    let (vectors, draws) =
        (show::count(finding.demand_vectors, "demand vector"), show::count(finding.draws, "draw"));
    let (method, measure, pass) = match finding.method {
        Method::Exact => (
            format!("exact, by enumeration: all {vectors}, each with all of its {draws}"),
            "total variation distance",
            "PRIVATE: each database's request has one distribution for all demands",
        ),
        _ => (
            format!(
                "sampled: {vectors}, each with {draws}; chance explains gaps up to {:.3}",
                finding.threshold
            ),
            "largest gap",
            "NO LEAK FOUND: a sample is evidence, not proof",
        ),
    };
    let line = |(database, distance): (u32, &f64)| {
        format!("  database {database}: {measure} {distance:.3}\n")
    };
    let lines: String = (1..).zip(&finding.distances).map(line).collect();
    let verdict = if finding.is_private() {
        pass
    } else {
        "LEAKS: a database's request depends on the demands"
    };
    format!("  {method}\n{lines}  {verdict}")
}
