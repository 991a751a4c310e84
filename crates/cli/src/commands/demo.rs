//! `mupir demo`.

use anyhow::Result;
use mupir_client::{Fraction, Memory, Plan, Saved, Scheme, Settings};
use mupir_core::internal::{Trust, ideal_load};
use mupir_lab::Trial;
use mupir_lab::internal::{Baselines, Sizes};
use serde_json::{Value, json};

use super::browse;
use crate::bed::{LibraryFlags, USUAL_USERS};
use crate::flags::{MEMORY_HELP, SCHEME_HELP, TrustFlags};
use crate::progress::Bar;
use crate::site::ArrayFlag;
use crate::sweep_report::{class_note, with_decimals};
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
    /// Pack the library with an index, and serve it to a browser through steady rounds, until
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
    if args.browse
        && let Some(library) = &args.library.library
    {
        return browse::run(library, databases, args.trust).await;
    }
    let settings = args.settings()?;
    // Bad settings should cost no packing.
    settings.search(databases)?;
    let bed = args.library.start(databases).await?;
    let bar = Bar::steps("filling caches");
    let trial = bed.trial(&settings, &*bar.callback()).await?;
    drop(bar);
    let sizes = bed.sizes().await?;
    if args.json {
        show::json(&with_decimals(to_json(&trial, sizes)))
    } else {
        show::print(to_text(&trial, sizes))
    }
}

impl Args {
    fn settings(&self) -> Result<Settings> {
        let mut users = self.users;
        let mut memory = self.memory.clone();
        if !self.array.is_given() {
            let usual = if self.library.library.is_some() { "25%" } else { "1/3" };
            users.get_or_insert(USUAL_USERS);
            memory.get_or_insert(usual.parse()?);
        }
        let mut settings = self.array.settings(users, memory)?;
        settings.scheme = self.scheme;
        settings.asking = self.asking;
        self.trust.set(&mut settings);
        Ok(settings)
    }
}

fn to_json(trial: &Trial, sizes: &Sizes) -> Value {
    let plan = &trial.plan;
    let baselines = Baselines::new(plan, sizes.is_sized);
    let mut value = report::json(&trial.report);
    let more = json!({
        "users": plan.site().users(),
        "memory": plan.memory().to_string(),
        "lower_bound": plan.lower_bound().to_string(),
        "paper_load": paper_load(plan).map(|load| load.to_string()),
        "naive_load": baselines.naive.to_string(),
        "separate_load": baselines.separate,
        "prefetch_bytes": trial.prefetch_bytes,
        "size_classes": sizes.classes.len(),
        "total_bytes": trial.total_bytes,
        "mirror_bytes": sizes.mirror_bytes,
    });
    report::extend(&mut value, more);
    value
}

fn to_text(trial: &Trial, sizes: &Sizes) -> String {
    let Trial { plan, report, .. } = trial;
    let codes: Vec<String> = plan.parts().iter().map(|part| show::point(part.point())).collect();
    let mut text = format!(
        "{}, messages of {}, caches of M = {}\nplan: {}\n\n{}\n\n{}\n\n{}",
        show::site(plan.site()),
        show::size(report.message_bytes),
        show::fraction(&plan.memory()),
        codes.join("\n and: "),
        list_files(&report.files),
        report::links(&report.databases, None, None),
        compare_loads(trial, sizes),
    );
    if let Some(note) = class_note(sizes) {
        text += &format!("\n\n{note}");
    }
    text
}

fn list_files(files: &[Saved]) -> String {
    let mut lines = Vec::new();
    for file in files.iter().take(LISTED_USERS) {
        let name = show::escape(&file.name);
        let size = show::size(file.bytes);
        lines.push(format!("user {} got {name} ({size}), hash checked", file.user));
    }
    if files.len() > LISTED_USERS {
        lines.push(format!("and {} more, all checked", files.len() - LISTED_USERS));
    }
    lines.join("\n")
}

/// The round beside the theory and the baselines, and then what is downloaded only once.
fn compare_loads(trial: &Trial, sizes: &Sizes) -> String {
    let Trial { plan, report, .. } = trial;
    let size = report.message_bytes;
    let counted = format!("{:.4}", report.load());
    let mut rows = vec![row("downloaded, as counted", report.payload_bytes(), counted)];
    let paper = paper_load(plan);
    if let Some(load) = &paper {
        rows.push(exact_row("the paper's Theorem 1", load, size));
    }
    if paper.as_ref() != Some(&report.planned_load) {
        rows.push(exact_row("planned", &report.planned_load, size));
    }
    rows.push(exact_row("lower bound", &plan.lower_bound(), size));
    let baselines = Baselines::new(plan, sizes.is_sized);
    rows.push(exact_row("sending all that is not cached", &baselines.naive, size));
    if let Some(load) = baselines.separate {
        let name = "a private retrieval for each user";
        rows.push(row(name, bytes_at(load, size), format!("{load:.4}")));
    }
    if sizes.classes.len() > 1 {
        rows.push(row("every size class, as counted", trial.total_bytes, String::new()));
    }
    rows.push(row("once: filling the caches, as counted", trial.prefetch_bytes, String::new()));
    rows.push(row("once: a plain mirror of all files", sizes.mirror_bytes, String::new()));
    table(&["", "bytes", "load"], 1, rows)
}

fn row(name: &str, bytes: u64, load: String) -> [String; 3] {
    [name.to_owned(), bytes.to_string(), load]
}

fn exact_row(name: &str, load: &Fraction, message_bytes: u64) -> [String; 3] {
    row(name, bytes_at(load.to_f64(), message_bytes), show::fraction(load))
}

fn bytes_at(load: f64, message_bytes: u64) -> u64 {
    (load * message_bytes as f64).round_ties_even() as u64
}

/// The load of Theorem 1, if the site is one that it covers.
fn paper_load(plan: &Plan) -> Option<Fraction> {
    let site = plan.site();
    let is_covered = site.messages() == 2
        && site.databases() > 1
        && site.trust() == Trust::USUAL
        && site.asking() == site.users();
    is_covered.then(|| ideal_load(site, Scheme::Aligned, &plan.memory()))
}
