//! `mupir demo`.

use anyhow::Result;
use mupir_client::{Fraction, Memory, Plan, Scheme};
use mupir_core::Site;
use mupir_core::internal::{Trust, ideal_load};
use mupir_lab::Trial;
use serde_json::json;

use super::browse;
use crate::bed::{LibraryFlags, USUAL_USERS};
use crate::flags::{MEMORY_HELP, SCHEME_HELP, TrustFlags};
use crate::progress::Bar;
use crate::site::ArrayFlag;
use crate::sweep_report::class_note;
use crate::table::table;
use crate::{report, show};

/// Users whose files are named one by one.
const LISTED_USERS: usize = 8;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    library: LibraryFlags,
    /// Databases to start [default: the fewest that are enough, which is usually 2]
    #[arg(long, value_name = "N")]
    databases: Option<u32>,
    #[command(flatten)]
    trust: TrustFlags,
    #[arg(long, value_name = "KU", help = format!("Users of the site [default: {USUAL_USERS}]"))]
    users: Option<u32>,
    /// Plan for this many users asking, let that many ask, and skip the rest [default: all]
    #[arg(long, value_name = "P")]
    asking: Option<u32>,
    #[command(flatten)]
    array: ArrayFlag,
    #[arg(long, value_name = "M", allow_hyphen_values = true)]
    #[arg(help = format!("{MEMORY_HELP} [default: 1/3, or 25% with --library]"))]
    memory: Option<Memory>,
    #[arg(long, value_name = "S", help = SCHEME_HELP, default_value = "best")]
    scheme: Scheme,
    /// Pack the library in compressed pieces, and serve it to a browser through steady rounds, until
    /// Ctrl-C
    #[arg(long, requires = "library")]
    #[arg(conflicts_with_all = ["users", "asking", "array", "memory", "scheme", "json"])]
    pub(super) browse: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let databases = args.databases.unwrap_or(args.trust.fewest_databases());
    if let Some(library) = args.library.library.as_ref().filter(|_| args.browse) {
        return browse::run(library, databases, args.trust).await;
    }
    let usual: Memory = if args.library.library.is_some() { "25%" } else { "1/3" }.parse()?;
    let is_usual = !args.array.is_given();
    let users = args.users.or(is_usual.then_some(USUAL_USERS));
    let memory = args.memory.or(is_usual.then_some(usual));
    let mut settings = args.array.settings(users, memory)?;
    settings.scheme = args.scheme;
    settings.asking = args.asking;
    args.trust.set(&mut settings);
    // Bad settings should cost no packing.
    settings.search(databases)?;
    let bed = args.library.start(databases).await?;
    let bar = Bar::steps("filling caches");
    let Trial { plan, report, prefetch_bytes, total_bytes, .. } =
        bed.trial(&settings, &*bar.callback()).await?;
    drop(bar);
    let sizes = bed.sizes().await?;

    let site = plan.site();
    let memory = plan.memory();
    let size = report.message_bytes;
    let alone = Site::new(site.messages(), 1, site.databases().max(2))?
        .with_threshold(site.collude(), site.spare())?;
    let alone = Plan::new(alone, Scheme::Best, memory.clone().into(), Some(size))?;
    let separate = alone.load().to_f64() * f64::from(site.asking());
    let all_ask = site.asking() == site.users();
    let paper =
        (site.messages() == 2 && site.databases() > 1 && site.trust() == Trust::USUAL && all_ask)
            .then(|| ideal_load(site, Scheme::Aligned, &memory));
    if args.json {
        let mut value = report::json(&report);
        let more = json!({
            "users": site.users(),
            "memory": memory.to_string(),
            "lower_bound": plan.lower_bound().to_string(),
            "paper_load": paper.map(|load| load.to_string()),
            "separate_load": separate,
            "prefetch_bytes": prefetch_bytes,
            "size_classes": sizes.classes.len(),
            "total_bytes": total_bytes,
            "mirror_bytes": sizes.mirror_bytes,
        });
        report::extend(&mut value, more);
        return show::json(&value);
    }

    let mut files: Vec<String> = report
        .files
        .iter()
        .take(LISTED_USERS)
        .map(|file| {
            format!(
                "user {} got {} ({}), hash checked",
                file.user,
                show::escape(&file.name),
                show::size(file.bytes)
            )
        })
        .collect();
    let more = report.files.len() - files.len();
    files.extend((more > 0).then(|| format!("and {more} more, all checked")));

    let row = |name: &str, load: f64, exact: String| {
        [name.to_owned(), format!("{:.0}", load * size as f64), exact]
    };
    let exact = |name: &str, load: Fraction| row(name, load.to_f64(), show::fraction(&load));
    let counted = report.payload_bytes().to_string();
    let mut rows =
        vec![["downloaded, as counted".to_owned(), counted, format!("{:.4}", report.load())]];
    rows.extend(paper.clone().map(|load| exact("the paper's Theorem 1", load)));
    let planned = report.planned_load.clone();
    rows.extend((paper.as_ref() != Some(&planned)).then(|| exact("planned", planned)));
    rows.extend(all_ask.then(|| exact("lower bound", plan.lower_bound())));
    rows.push(exact("sending everything", Fraction::new(site.messages().into(), 1)));
    rows.push(row("a private retrieval for each user", separate, format!("{separate:.4}")));
    if sizes.classes.len() > 1 {
        let in_bytes = |name: &str, bytes: u64| [name.to_owned(), bytes.to_string(), String::new()];
        rows.push(in_bytes("every size class, as counted", total_bytes));
        rows.push(in_bytes("a plain mirror of all files", sizes.mirror_bytes));
    }
    let note = class_note(sizes).map(|note| format!("\n\n{note}")).unwrap_or_default();
    let codes: Vec<String> = plan.parts().iter().map(|part| show::point(part.point())).collect();
    show::print(format!(
        "{}, messages of {}, caches of M = {}\nplan: {}\n\n{}\n\n{}\n\n{}{note}",
        show::site(site),
        show::size(size),
        show::fraction(&memory),
        codes.join("\n and: "),
        files.join("\n"),
        report::links(&report.databases, None, None),
        table(&["", "bytes", "load"], 1, rows),
    ))
}
