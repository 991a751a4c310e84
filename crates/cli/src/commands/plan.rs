//! `mupir plan`.

use anyhow::{Result, ensure};
use mupir_client::{Memory, Options, Plan, Scheme, Settings, Steady};
use mupir_core::internal::{ClassSize, parse_size};
use mupir_lab::{Sample, Sweep};
use serde_json::Value;

use crate::library::PackFlag;
use crate::plans::{self, Described};
use crate::process::Usage;
use crate::signals::detached;
use crate::steady::{self, SteadyFlags};
use crate::sweep::{self, SweepFlags};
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

/// The library to plan for.
#[derive(Clone)]
struct Library {
    classes: Vec<ClassSize>,
    /// Whether its messages have a size.
    is_sized: bool,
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
    sweep.schemes.extend(sweep.schemes.is_empty().then_some(Scheme::Best));
    let is_one_site =
        [&sweep.users, &sweep.databases, &sweep.asking].iter().all(|list| list.len() <= 1);

    let is_one_plan = is_one_site && sweep.schemes.len() == 1 && sweep.memories.len() <= 1;
    if steady.is_some() {
        let advice = "--steady needs one value of each setting, a memory, and a packed library or --message-size";
        ensure!(
            is_one_plan
                && library.is_sized
                && (sweep.array.is_some() || !sweep.memories.is_empty()),
            Usage(advice.to_owned())
        );
        sweep.schemes[0] = Steady::scheme(sweep.schemes[0]);
    }
    let Described { text, value } = if is_one_plan {
        let sweep = sweep.clone();
        let library = library.clone();
        detached(move || one_site(&sweep, &library, tickets, steady)).await?
    } else {
        let samples = library.samples(&sweep).await?;
        Described { text: sweep::to_table(&samples), value: sweep::to_json(&samples) }
    };
    if files.csv.is_some() {
        files.write_csv(&library.samples(&sweep).await?)?;
    }
    if files.plot.is_some() {
        // With no scheme named, a plot of one site compares them all, over the whole range of M.
        let mut plotted = if is_one_site { typed } else { sweep };
        if is_one_site && plotted.memories.len() == 1 {
            plotted.memories.clear();
        }
        files.write_plot(&library.samples(&plotted).await?)?;
    }
    if args.sweep.json { show::json(&value) } else { files.print(text) }
}

impl Library {
    async fn samples(&self, sweep: &Sweep) -> Result<Vec<Sample>> {
        let (Self { classes, is_sized }, sweep) = (self.clone(), sweep.clone());
        detached(move || Ok(sweep.plan(&classes, is_sized)?)).await
    }
}

impl Args {
    fn library(&self) -> Result<Library> {
        let typed = ClassSize {
            messages: self.messages.unwrap_or(0),
            message_bytes: self.message_size.unwrap_or(0),
        };
        Ok(match self.pack.manifest()? {
            Some(manifest) => Library { classes: manifest.sizes(), is_sized: true },
            None => Library { classes: vec![typed], is_sized: self.message_size.is_some() },
        })
    }
}

/// The plan of each class, or without a memory the corners of the largest.
fn one_site(
    sweep: &Sweep,
    library: &Library,
    tickets: u32,
    steady: Option<Steady>,
) -> Result<Described> {
    let memory = sweep.memories.first().cloned().or(sweep.array.as_ref().map(|_| Memory::OF_ARRAY));
    let mut settings = Settings::new(sweep.users[0], memory.clone().unwrap_or_default());
    (settings.scheme, settings.asking) = (sweep.schemes[0], sweep.asking.first().copied());
    settings.array = sweep.array.clone();
    let mut search = settings.search(sweep.databases[0])?;
    search.site = search.site.with_messages(library.classes[0].messages)?;
    search.message_bytes = library.is_sized.then_some(library.classes[0].message_bytes);

    let plans = match library.is_sized {
        true => search.plans(&library.classes, &settings.memory)?,
        false => vec![Plan::search(&search, &settings.memory)?],
    };
    let describe = |plan: &Plan| plans::describe(plan, settings.scheme, library.is_sized, tickets);
    let parts: Vec<Described> = match memory {
        Some(_) => plans.iter().map(describe).collect::<Result<_>>()?,
        None => vec![plans::corners(&search)?],
    };

    let (mut texts, mut values): (Vec<String>, Vec<Value>) = Default::default();
    for (number, (plan, Described { text, value })) in (1..).zip(plans.iter().zip(parts)) {
        let class = if plans.len() > 1 { format!("Class {number}: ") } else { String::new() };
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
    let mut described = Described { text: texts.join("\n\n"), value };
    if let Some(steady) = steady {
        described.add(steady::describe(steady, &plans)?);
    }
    Ok(described)
}
