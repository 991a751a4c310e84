//! `mupir plan`.

use anyhow::{Result, ensure};
use mupir_client::{Memory, Options, Plan, Scheme, Settings, Steady};
use mupir_core::internal::{SitePlan, parse_size};
use mupir_lab::internal::Sizes;
use mupir_lab::{Sample, Sweep};
use serde_json::{Value, json};

use crate::library::PackFlag;
use crate::plans::{self, Printout};
use crate::process::Usage;
use crate::signals::detached;
use crate::steady::{self, SteadyFlags};
use crate::sweep::SweepFlags;
use crate::sweep_report::{mirror_note, to_json, to_table};
use crate::{report, show};

#[derive(clap::Args)]
#[command(
    after_help = "It needs --users and --databases. With one value of each setting it shows that plan, \
    or without --memory the corner points. With lists it shows a line for each combination."
)]
pub(crate) struct Args {
    #[command(flatten)]
    pack: PackFlag,
    /// Messages in the library
    #[arg(long, value_name = "K", required_unless_present = "pack", conflicts_with_all = ["file", "library"])]
    messages: Option<u32>,
    /// Count padding and query bytes for messages of this size, as a real site does
    #[arg(long, value_name = "BYTES", value_parser = parse_size, conflicts_with_all = ["file", "library"])]
    message_size: Option<u64>,
    /// Under the sealed scheme, the tickets that one pass over the library makes
    #[arg(long, value_name = "T", default_value_t = Options::USUAL_TICKETS, value_parser = clap::value_parser!(u32).range(1..))]
    tickets: u32,
    #[command(flatten)]
    sweep: SweepFlags,
    #[command(flatten)]
    steady: SteadyFlags,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let typed = args.sweep.sweep(None)?;
    let mut files = args.sweep.files()?;
    let advice = "give --databases, the number of independently run databases";
    ensure!(!typed.databases.is_empty(), Usage(advice.to_owned()));
    let library = args.library()?;
    let tickets = args.tickets;
    let steady = args.steady.steady();
    let mut sweep = typed.clone();
    if sweep.schemes.is_empty() {
        sweep.schemes.push(Scheme::Best);
    }
    let is_one_site = [&sweep.users, &sweep.databases, &sweep.asking, &sweep.collude, &sweep.spare]
        .iter()
        .all(|list| list.len() <= 1);

    let is_one_plan = is_one_site && sweep.schemes.len() == 1 && sweep.memories.len() <= 1;
    if steady.is_some() {
        let advice = "--steady needs one value of each setting, a memory, and a packed library or --message-size";
        ensure!(is_one_plan && library.is_sized && has_memory(&sweep), Usage(advice.to_owned()));
        sweep.schemes[0] = settings(&sweep).for_steady_rounds().scheme;
    }
    let Printout { text, value } = if is_one_plan {
        let sweep = sweep.clone();
        let library = library.clone();
        detached(move || one_site(&sweep, &library, tickets, steady)).await?
    } else {
        let samples = samples(&library, &sweep).await?;
        Printout { text: to_table(&samples, &library), value: to_json(&samples, &library) }
    };
    if files.csv.is_some() {
        files.write_csv(&samples(&library, &sweep).await?, &library)?;
    }
    if files.plot.is_some() {
        // With no scheme named, a plot of one site compares them all, over the whole range of M.
        let mut plotted = if is_one_site { typed } else { sweep };
        if is_one_site && plotted.memories.len() == 1 {
            plotted.memories.clear();
        }
        files.write_plot(&samples(&library, &plotted).await?, &library)?;
    }
    if args.sweep.json { show::json(&value) } else { files.print(text) }
}

impl Args {
    fn library(&self) -> Result<Sizes> {
        Ok(match self.pack.manifest()? {
            Some(manifest) => Sizes::of(&manifest)?,
            None => Sizes::made_up(self.messages.unwrap_or(0), self.message_size),
        })
    }
}

async fn samples(library: &Sizes, sweep: &Sweep) -> Result<Vec<Sample>> {
    let library = library.clone();
    let sweep = sweep.clone();
    detached(move || Ok(sweep.plan(&library)?)).await
}

/// An array sets the memory too.
fn has_memory(sweep: &Sweep) -> bool {
    !sweep.memories.is_empty() || sweep.array.is_some()
}

/// The first value of each setting.
fn settings(sweep: &Sweep) -> Settings {
    let memory = sweep.memories.first().cloned().or(sweep.array.as_ref().map(|_| Memory::OF_ARRAY));
    let mut settings = Settings::new(sweep.users[0], memory.unwrap_or_default());
    settings.scheme = sweep.schemes[0];
    settings.asking = sweep.asking.first().copied();
    settings.collude = sweep.collude.first().copied().unwrap_or(settings.collude);
    settings.spare = sweep.spare.first().copied().unwrap_or(settings.spare);
    settings.array = sweep.array.clone();
    settings
}

/// The plan of each class, or without a memory the corners of the largest.
fn one_site(
    sweep: &Sweep,
    library: &Sizes,
    tickets: u32,
    steady: Option<Steady>,
) -> Result<Printout> {
    let settings = settings(sweep);
    let plans = library.plans(&settings, sweep.databases[0])?;
    let mut parts = Vec::new();
    if has_memory(sweep) {
        for plan in plans.iter() {
            parts.push(plans::describe(plan, settings.scheme, library.is_sized, tickets)?);
        }
    } else {
        parts.push(plans::corners(&library.search(&settings, sweep.databases[0])?)?);
    }

    let mut texts = Vec::new();
    let mut values: Vec<Value> = Vec::new();
    for (number, (plan, Printout { text, value })) in (1..).zip(plans.iter().zip(parts)) {
        let class =
            if plans.class_count() > 1 { format!("Class {number}: ") } else { String::new() };
        texts.push(format!(
            "{class}{}, scheme {}\n\n{text}",
            show::site(plan.site()),
            settings.scheme
        ));
        let mut all = report::site_json(plan.site());
        all["scheme"] = settings.scheme.to_string().into();
        report::extend(&mut all, value);
        values.push(all);
    }
    let mut value = values[0].clone();
    if values.len() > 1 {
        value["classes"] = values.into();
    }
    let mut printout = Printout { text: texts.join("\n\n"), value };
    if plans.class_count() > 1 {
        printout.add(totals(&plans, has_memory(sweep)));
    }
    if library.is_sized {
        printout.add(mirror(library));
    }
    if let Some(steady) = steady {
        printout.add(steady::describe(steady, &plans)?);
    }
    Ok(printout)
}

/// What all size classes come to.
fn totals(plans: &SitePlan, has_memory: bool) -> Printout {
    if !has_memory {
        let text = format!(
            "These corners are for the largest of {} size classes alone.",
            plans.class_count()
        );
        return Printout { text, value: json!({}) };
    }
    let cache: u64 = plans.iter().map(Plan::cache_bytes).sum();
    let round: u64 = plans.iter().map(Plan::answer_bytes).sum();
    let text = format!(
        "In total each cache holds {}, and a round that asks every class\ndownloads {}.",
        show::size(cache),
        show::size(round)
    );
    Printout { text, value: json!({"total_cache_bytes": cache, "total_bytes": round}) }
}

fn mirror(library: &Sizes) -> Printout {
    Printout { text: mirror_note(library), value: json!({"mirror_bytes": library.mirror_bytes}) }
}
