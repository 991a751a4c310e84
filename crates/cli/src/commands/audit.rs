//! `mupir audit`.

use anyhow::{Result, ensure};
use mupir_core::Scheme;
use mupir_core::internal::parse_size;
use mupir_lab::{Audit, Case, Finding, Method};
use serde_json::json;

use crate::flags::{SCHEME_HELP, SKIP_ABSENT_HELP, scheme_or_baseline};
use crate::progress::Bar;
use crate::report::{self, site_json};
use crate::show;
use crate::site::SiteFlags;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    site: SiteFlags,
    #[arg(long, value_name = "S", default_value = "best", value_parser = scheme_or_baseline)]
    #[arg(help = format!("{SCHEME_HELP}, or no-privacy"))]
    scheme: Scheme,
    /// The message size that the plan is made for
    #[arg(long, value_name = "BYTES", default_value = "1GiB", value_parser = parse_size)]
    message_size: u64,
    /// The user of each request, from 1; one may come several times [default: each user once]
    #[arg(long, value_name = "1,1,3", value_delimiter = ',')]
    requests: Vec<u32>,
    /// Consecutive messages that each request wants, as for a file in so many pieces
    #[arg(long, value_name = "COUNT", default_value = "1")]
    width: u32,
    #[arg(long, help = SKIP_ABSENT_HELP)]
    skip_absent: bool,
    /// Let the databases, the coordinator and the other users pool what they see; a sealed plan is
    /// always audited so
    #[arg(long)]
    joint: bool,
    /// Draws for each demand vector, if the audit is sampled [default: a few seconds' worth]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(64..))]
    draws: Option<u16>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let plan = args.site.plan(args.scheme, Some(args.message_size))?;
    let site = plan.site();
    let scheme = args.scheme;
    let mut case = Case::new(plan.clone());
    case.width = args.width;
    case.joint |= args.joint;
    case.skip_absent = args.skip_absent;
    case.draws = args.draws;
    if !args.requests.is_empty() {
        case.requests = args.requests;
    }
    let bar = Bar::steps("auditing");
    let Audit { finding: found, control, beyond, .. } = Audit::run(&case, &*bar.callback())?;
    drop(bar);
    if args.json {
        let mut value = site_json(site);
        report::extend(
            &mut value,
            json!({"scheme": scheme.to_string(), "memory": plan.memory().to_string()}),
        );
        report::extend(&mut value, to_json(&found)?);
        value["control"] = to_json(&control)?;
        value["beyond"] = beyond.as_ref().map(to_json).transpose()?.into();
        show::json(&value)?;
    } else {
        let beyond = beyond.map(|finding| {
            format!(
                "\n\nOne more database than may collude, which should be able to tell\n{}",
                to_text(&finding)
            )
        });
        let codes: Vec<String> =
            plan.parts().iter().map(|part| show::point(part.point())).collect();
        show::print(format!(
            "{}, M = {}\n\nScheme {scheme} ({})\n{}{}\n\nControl: the no-privacy scheme, which should fail\n{}",
            show::site(site),
            show::fraction(&plan.memory()),
            codes.join("; "),
            to_text(&found),
            beyond.unwrap_or_default(),
            to_text(&control),
        ))?;
    }
    let (party, remedy) = match case.joint {
        true => ("parties that pool their views", "use the sealed scheme against them"),
        false => ("a database", "do not use it"),
    };
    ensure!(found.is_private(), "the {scheme} scheme shows the demands to {party}; {remedy}");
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
    let vectors = show::count(finding.demand_vectors, "demand vector");
    let draws = show::count(finding.draws, "draw");
    let is_pooled = finding.joint || finding.databases[0].len() > 1;
    let view = match (finding.joint, is_pooled) {
        (true, _) => "the joint view",
        (_, true) => "each set's joint view",
        _ => "each database's request",
    };
    let (method, measure, pass) = match finding.method {
        Method::Exact => (
            format!("exact, by enumeration: all {vectors}, each with all of its {draws}"),
            "total variation distance",
            format!("PRIVATE: {view} has one distribution for all demands"),
        ),
        _ => (
            format!(
                "sampled: {vectors}, each with {draws}; chance explains gaps up to {:.3}",
                finding.threshold
            ),
            "largest gap",
            "NO LEAK FOUND: a sample is evidence, not proof".to_owned(),
        ),
    };
    let line = |(databases, distance): (&Vec<u32>, &f64)| {
        let party = match &databases[..] {
            _ if finding.joint => "all parties together".to_owned(),
            [database] => format!("database {database}"),
            _ => format!(
                "databases {}",
                Vec::from_iter(databases.iter().map(u32::to_string)).join(", ")
            ),
        };
        format!("  {party}: {measure} {distance:.3}\n")
    };
    let lines: String = finding.databases.iter().zip(&finding.distances).map(line).collect();
    let verdict = if finding.is_private() {
        pass
    } else if is_pooled {
        "LEAKS: the joint view depends on the demands".to_owned()
    } else {
        "LEAKS: a database's request depends on the demands".to_owned()
    };
    format!("  {method}\n{lines}  {verdict}")
}
