//! `mupir plan`.

use anyhow::{Result, bail, ensure};
use mupir_client::{Memory, Options, Plan, Queries, Scheme, Settings, Steady};
use mupir_core::ParseError;
use mupir_core::internal::{SitePlan, parse_size};
use mupir_lab::Sweep;
use mupir_lab::internal::{Bill, Contents, Points, Sizes};
use serde_json::{Value, json};

use crate::library::PackFlag;
use crate::plans::{self, Printout};
use crate::process::Usage;
use crate::signals::detached;
use crate::steady::{self, ClockFlags};
use crate::sweep::{self, CountList, SizeList, SweepFlags};
use crate::sweep_report::{mirror_note, to_json, to_table, with_decimals};
use crate::{bill, report, show};

/// Where none are given, an indexed library or a bill is planned for one user and so many databases.
const USUAL_DATABASES: u32 = 2;
/// More than ten a second, all day.
const MOST_READS: f64 = 1e6;

#[derive(clap::Args)]
#[command(
    after_help = "It needs --users and --databases. With one value of each setting it shows that plan, \
    or without --memory the corner points. With lists it shows a line for each combination. With --files \
    or --reads, the defaults are one user, two databases and no cache."
)]
pub(crate) struct Args {
    #[command(flatten)]
    pack: PackFlag,
    /// Messages in the library, or a list
    #[arg(long, value_name = "K", value_parser = sweep::counts, required_unless_present_any = ["pack", "files", "library_size"])]
    #[arg(conflicts_with_all = ["file", "library", "files", "library_size"])]
    messages: Option<CountList>,
    /// Plan for an indexed library of so many files
    #[arg(long, value_name = "COUNT", requires = "library_size", conflicts_with_all = ["file", "library"])]
    files: Option<u64>,
    /// What those files take once they are compressed, as in 53GB
    #[arg(long, value_name = "BYTES", value_parser = parse_size, requires = "files", conflicts_with_all = ["file", "library"])]
    library_size: Option<u64>,
    /// Count padding and query bytes for messages of this size, as a real site does, or a list; with --files,
    /// the default is auto
    #[arg(long, value_name = "BYTES", value_parser = message_size, conflicts_with_all = ["file", "library"])]
    message_size: Option<MessageSize>,
    /// Show what a month costs beside a mirror, if each user reads so many files in a day
    #[arg(long, value_name = "COUNT", value_parser = reads, conflicts_with = "messages")]
    reads: Option<f64>,
    /// Under the sealed scheme, the tickets that one pass over the library makes
    #[arg(long, value_name = "T", default_value_t = Options::USUAL_TICKETS, value_parser = clap::value_parser!(u32).range(1..))]
    tickets: u32,
    #[command(flatten)]
    sweep: SweepFlags,
    #[command(flatten)]
    clock: ClockFlags,
}

#[derive(Clone)]
enum MessageSize {
    Auto,
    Given(SizeList),
}

/// A library to plan for.
#[derive(Clone)]
struct Library {
    sizes: Sizes,
    /// What a bill needs, where that is known and may be asked for.
    contents: Option<Contents>,
}

/// What is shown for one plan alone.
#[derive(Clone, Copy)]
struct Details {
    tickets: u32,
    steady: Option<Steady>,
    daily_reads: Option<f64>,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let typed = args.typed_sweep()?;
    let mut files = args.sweep.files()?;
    let libraries = args.libraries()?;
    let details =
        Details { tickets: args.tickets, steady: args.clock.steady(), daily_reads: args.reads };
    let mut sweep = typed.clone();
    if sweep.schemes.is_empty() {
        sweep.schemes.push(Scheme::Best);
    }
    let is_one_site = libraries.len() == 1 && is_one_site(&sweep);
    let is_one_plan = is_one_site && sweep.schemes.len() == 1 && sweep.memories.len() <= 1;
    if details.steady.is_some() {
        let advice = "--steady needs one value of each setting, a memory, and a packed library, --files or --message-size";
        let is_sized = libraries[0].sizes.is_sized;
        ensure!(is_one_plan && is_sized && has_memory(&sweep), Usage(advice.to_owned()));
        sweep.schemes[0] = settings(&sweep).for_steady_rounds().scheme;
    }
    let advice = "--reads needs one value of each setting; run it once for each";
    ensure!(is_one_plan || details.daily_reads.is_none(), Usage(advice.to_owned()));

    let mut planned = None;
    let Printout { text, value } = if is_one_plan {
        let sweep = sweep.clone();
        let library = libraries[0].clone();
        detached(move || one_site(&sweep, &library, details)).await?
    } else {
        let points = planned.insert(points(&libraries, &sweep).await?);
        Printout { text: to_table(&points.samples), value: to_json(points) }
    };
    // With no scheme named, a plot of one site compares them all, over the whole range of M.
    if files.sinks.plot.is_some() && is_one_site {
        let mut plotted = typed;
        if plotted.memories.len() == 1 {
            plotted.memories.clear();
        }
        files.write_plot(&points(&libraries, &plotted).await?.samples)?;
    }
    if files.sinks.csv.is_some() && planned.is_none() {
        planned = Some(points(&libraries, &sweep).await?);
    }
    if let Some(points) = &planned {
        files.write_csv(&points.samples)?;
        files.write_plot(&points.samples)?;
    }
    if args.sweep.json { show::json(&with_decimals(value)) } else { files.sinks.print(text) }
}

impl Args {
    /// The settings as they were given, with their defaults but for the scheme.
    fn typed_sweep(&self) -> Result<Sweep> {
        let is_for_reading = self.files.is_some() || self.reads.is_some();
        let mut sweep = self.sweep.sweep(is_for_reading.then_some(1))?;
        if sweep.databases.is_empty() {
            let advice = "give --databases, the number of independently run databases";
            ensure!(is_for_reading, Usage(advice.to_owned()));
            sweep.databases.push(USUAL_DATABASES);
        }
        if is_for_reading && !has_memory(&sweep) {
            sweep.memories.push(Memory::default());
        }
        Ok(sweep)
    }

    /// There is at least one.
    fn libraries(&self) -> Result<Vec<Library>> {
        if let Some(manifest) = self.pack.manifest()? {
            return Ok(vec![match self.reads {
                Some(_) => Contents::of(&manifest)?.into(),
                None => Sizes::of(&manifest)?.into(),
            }]);
        }
        let message_sizes: Vec<Option<u64>> = match &self.message_size {
            Some(MessageSize::Given(sizes)) => sizes.0.iter().copied().map(Some).collect(),
            Some(MessageSize::Auto) if self.files.is_none() => bail!(Usage(
                "--message-size auto follows the files; give --files and --library-size in place of --messages"
                    .to_owned()
            )),
            Some(MessageSize::Auto) | None => vec![None],
        };
        let mut libraries = Vec::new();
        if let Some((files, stored_bytes)) = self.files.zip(self.library_size) {
            for &size in &message_sizes {
                libraries.push(Contents::indexed(files, stored_bytes, size)?.into());
            }
        }
        for &messages in self.messages.iter().flat_map(|list| &list.0) {
            for &size in &message_sizes {
                libraries.push(Sizes::made_up(messages, size).into());
            }
        }
        let advice = "give a packed library, --messages, or --files with --library-size";
        ensure!(!libraries.is_empty(), Usage(advice.to_owned()));
        Ok(libraries)
    }
}

impl From<Sizes> for Library {
    fn from(sizes: Sizes) -> Self {
        Self { sizes, contents: None }
    }
}

impl From<Contents> for Library {
    fn from(contents: Contents) -> Self {
        Self { sizes: contents.sizes.clone(), contents: Some(contents) }
    }
}

fn message_size(text: &str) -> Result<MessageSize, ParseError> {
    if text.trim().eq_ignore_ascii_case("auto") {
        return Ok(MessageSize::Auto);
    }
    sweep::sizes(text).map(MessageSize::Given)
}

fn reads(text: &str) -> Result<f64, String> {
    match text.trim().parse() {
        Ok(reads) if (0.0..=MOST_READS).contains(&reads) => Ok(f64::abs(reads)),
        _ => Err(format!("write a number from 0 to {MOST_READS}, as in 50 or 0.5")),
    }
}

async fn points(libraries: &[Library], sweep: &Sweep) -> Result<Points> {
    let libraries = libraries.to_vec();
    let sweep = sweep.clone();
    detached(move || {
        let mut points = Points::default();
        for library in &libraries {
            points.append(sweep.plan(&library.sizes)?);
        }
        points.report_skipped()?;
        Ok(points)
    })
    .await
}

/// Whether only its schemes and memories vary.
fn is_one_site(sweep: &Sweep) -> bool {
    let counts = [&sweep.users, &sweep.databases, &sweep.asking, &sweep.collude, &sweep.spare];
    counts.iter().all(|list| list.len() <= 1) && sweep.arrays.len() <= 1 && sweep.queries.len() <= 1
}

/// An array sets the memory too.
fn has_memory(sweep: &Sweep) -> bool {
    !sweep.memories.is_empty() || !sweep.arrays.is_empty()
}

/// The first value of each setting.
fn settings(sweep: &Sweep) -> Settings {
    let memory = sweep.memories.first().cloned().or(sweep.arrays.first().map(|_| Memory::OF_ARRAY));
    let mut settings = Settings::new(sweep.users[0], memory.unwrap_or_default());
    settings.scheme = sweep.schemes[0];
    settings.asking = sweep.asking.first().copied();
    settings.collude = sweep.collude.first().copied().unwrap_or(settings.collude);
    settings.spare = sweep.spare.first().copied().unwrap_or(settings.spare);
    settings.array = sweep.arrays.first().cloned();
    settings
}

/// The plan of each class, or without a memory the corners of the largest.
fn one_site(sweep: &Sweep, library: &Library, details: Details) -> Result<Printout> {
    let Library { sizes: library, contents } = library;
    let Details { tickets, steady, daily_reads } = details;
    let settings = settings(sweep);
    let plans = library.plans(&settings, sweep.databases[0])?;
    let queries = library.queries(&plans, sweep.queries.first().copied())?;
    let mut parts = Vec::new();
    if has_memory(sweep) {
        for plan in plans.iter() {
            parts.push(plans::describe(plan, settings.scheme, queries, library.is_sized, tickets)?);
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
    if library.is_indexed {
        printout.add(indexed(plans.largest(), queries));
    }
    if library.is_sized {
        printout.add(mirror(library));
    }
    if let Some(steady) = steady {
        printout.add(steady::describe(steady, &plans, queries)?);
    }
    if let Some((contents, reads)) = contents.as_ref().zip(daily_reads) {
        printout.add(bill::describe(&Bill::new(
            contents,
            plans.largest(),
            queries,
            steady,
            reads,
        )?)?);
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

fn indexed(plan: &Plan, queries: Queries) -> Printout {
    let text = format!(
        "With its index, the library has about {} of {}.\nIts queries are sent as {queries}.",
        show::count(plan.site().messages(), "message"),
        show::size(plan.message_bytes()),
    );
    Printout { text, value: json!({"indexed": true}) }
}

fn mirror(library: &Sizes) -> Printout {
    Printout { text: mirror_note(library), value: json!({"mirror_bytes": library.mirror_bytes}) }
}
