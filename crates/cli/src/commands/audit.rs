//! `mupir audit`.

use anyhow::{Result, ensure};
use mupir_core::internal::parse_size;
use mupir_core::{Plan, Queries, Scheme};
use mupir_lab::{Audit, Case, Control, Finding, Method};
use serde_json::Value;

use crate::flags::{SCHEME_HELP, SKIP_ABSENT_HELP, scheme_or_baseline};
use crate::progress::Bar;
use crate::report::{self, site_json};
use crate::show;
use crate::site::SiteFlags;
use crate::sweep_report::with_decimals;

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
    /// How queries carry their selectors: bits, or keys, which need two databases and the compact code
    #[arg(long, value_name = "bits|keys", default_value = "bits")]
    queries: Queries,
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
    let scheme = args.scheme;
    let mut case = Case::new(plan.clone());
    case.width = args.width;
    case.joint |= args.joint;
    case.skip_absent = args.skip_absent;
    case.queries = args.queries;
    case.draws = args.draws;
    if !args.requests.is_empty() {
        case.requests = args.requests;
    }
    let bar = Bar::steps("auditing");
    let audit = Audit::run(&case, &*bar.callback())?;
    drop(bar);
    if audit.queries != case.queries {
        tracing::warn!(
            "these rounds send bits, since keys would be no shorter; to audit keys, take over 1,000 messages for each piece of the width"
        );
    }
    if args.json {
        show::json(&with_decimals(audit_json(&audit, &plan, scheme)?))?;
    } else {
        show::print(audit_text(&audit, &plan, scheme))?;
    }
    let (party, remedy) = if case.joint {
        ("parties that pool their views", "use the sealed scheme against them")
    } else {
        ("a database", "do not use it")
    };
    ensure!(
        audit.finding.is_private(),
        "the {scheme} scheme shows the demands to {party}; {remedy}"
    );
    ensure!(
        !audit.control.is_private() || plan.site().messages() == 1,
        "the control passed, so this audit proves nothing; raise --draws"
    );
    Ok(())
}

fn audit_json(audit: &Audit, plan: &Plan, scheme: Scheme) -> Result<Value> {
    let mut value = site_json(plan.site());
    value["scheme"] = scheme.to_string().into();
    value["memory"] = plan.memory().to_string().into();
    report::extend(&mut value, finding_json(&audit.finding)?);
    value["control"] = finding_json(&audit.control)?;
    value["control"]["kind"] = serde_json::to_value(audit.control_kind)?;
    value["queries"] = audit.queries.to_string().into();
    value["beyond"] = match &audit.beyond {
        Some(finding) => finding_json(finding)?,
        None => Value::Null,
    };
    Ok(value)
}

fn audit_text(audit: &Audit, plan: &Plan, scheme: Scheme) -> String {
    let codes: Vec<String> = plan.parts().iter().map(|part| show::point(part.point())).collect();
    let keys = if audit.queries == Queries::Keys { ", with keys" } else { "" };
    let mut text = format!(
        "{}, M = {}\n\nScheme {scheme} ({}){keys}\n{}",
        show::site(plan.site()),
        show::fraction(&plan.memory()),
        codes.join("; "),
        finding_text(&audit.finding),
    );
    if let Some(finding) = &audit.beyond {
        text += "\n\nOne more database than may collude, which should be able to tell\n";
        text += &finding_text(finding);
    }
    let control = match audit.control_kind {
        Control::LeakingKeys => "keys whose fixes keep their lowest bit",
        _ => "the no-privacy scheme",
    };
    text += &format!("\n\nControl: {control}, which should fail\n");
    text + &finding_text(&audit.control)
}

fn finding_json(finding: &Finding) -> Result<Value> {
    let mut value = serde_json::to_value(finding)?;
    value["private"] = finding.is_private().into();
    Ok(value)
}

fn finding_text(finding: &Finding) -> String {
    let vectors = show::count(finding.demand_vectors, "demand vector");
    let draws = show::count(finding.draws, "draw");
    let is_pooled = finding.joint || finding.databases[0].len() > 1;
    let view = if finding.joint {
        "the joint view"
    } else if is_pooled {
        "each set's joint view"
    } else {
        "each database's request"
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
    let mut lines = String::new();
    for (databases, distance) in finding.databases.iter().zip(&finding.distances) {
        let party = if finding.joint { "all parties together".to_owned() } else { name(databases) };
        lines += &format!("  {party}: {measure} {distance:.3}\n");
    }
    let verdict = if finding.is_private() {
        pass
    } else if is_pooled {
        "LEAKS: the joint view depends on the demands".to_owned()
    } else {
        "LEAKS: a database's request depends on the demands".to_owned()
    };
    format!("  {method}\n{lines}  {verdict}")
}

fn name(databases: &[u32]) -> String {
    let numbers: Vec<String> = databases.iter().map(u32::to_string).collect();
    let noun = if numbers.len() == 1 { "database" } else { "databases" };
    format!("{noun} {}", numbers.join(", "))
}
