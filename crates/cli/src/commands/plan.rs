//! `mupir plan`.

use std::path::PathBuf;

use anyhow::Result;
use mupir_core::internal::{Arrays, Point, Search, ideal_load, lower_bound, parse_size};
use mupir_core::{Fraction, Memory, Plan, Scheme, Site};
use mupir_lab::internal::Series;
use serde_json::{Value, json};

use crate::flags::{ASKING_HELP, MEMORY_HELP, SCHEME_HELP};
use crate::library::PackFlag;
use crate::report::{self, point_json, site_json};
use crate::{plot, show};

/// The private schemes, in the order in which they are drawn.
const SCHEMES: [Scheme; 5] =
    [Scheme::Best, Scheme::Broadcast, Scheme::Compact, Scheme::Product, Scheme::Aligned];

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    pack: PackFlag,
    /// Messages in the library
    #[arg(long, value_name = "K", required_unless_present = "pack", conflicts_with_all = ["file", "library"])]
    messages: Option<u32>,
    /// Users of the site
    #[arg(long, value_name = "KU")]
    users: u32,
    /// Independently run databases
    #[arg(long, value_name = "N")]
    databases: u32,
    #[arg(long, value_name = "P", help = ASKING_HELP)]
    asking: Option<u32>,
    #[arg(long, value_name = "M", allow_hyphen_values = true)]
    #[arg(help = format!("{MEMORY_HELP}; without it, the corner points are listed"))]
    memory: Option<Memory>,
    #[arg(long, value_name = "S", help = SCHEME_HELP, default_value = "best")]
    scheme: Scheme,
    /// Count padding and query bytes for messages of this size, as a real site does
    #[arg(long, value_name = "BYTES", value_parser = parse_size, conflicts_with_all = ["file", "library"])]
    message_size: Option<u64>,
    /// Draw load against memory for each scheme
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Replace the plot even if mupir did not draw it
    #[arg(long)]
    force: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let classes = args.pack.manifest()?.map(|manifest| manifest.sizes()).unwrap_or_default();
    let messages = classes.first().map_or(args.messages.unwrap_or(0), |first| first.messages);
    let site = Site::new(messages, args.users, args.databases)?
        .with_asking(args.asking.unwrap_or(args.users))?;
    let (scheme, size) =
        (args.scheme, classes.first().map(|first| first.message_bytes).or(args.message_size));
    Plan::new(site, Scheme::Broadcast, Memory::default(), size)?;
    let corners = |scheme: Scheme| {
        Search { site, scheme, message_bytes: size, arrays: Arrays::All }.corners()
    };
    let (text, more) = match args.memory {
        Some(memory) if classes.len() > 1 => {
            let plans = Search { site, scheme, message_bytes: size, arrays: Arrays::All }
                .plans(&classes, &memory)?;
            let (texts, values): (Vec<String>, Vec<Value>) =
                plans.iter().map(|plan| one_plan(plan, scheme, Some(plan.message_bytes()))).unzip();
            let mut value = values[0].clone();
            value["classes"] = values.into();
            (texts.join("\n\n"), value)
        }
        Some(memory) => one_plan(&Plan::new(site, scheme, memory, size)?, scheme, size),
        None => all_corners(site, &corners(scheme)?),
    };
    if let Some(path) = &args.plot {
        let series = SCHEMES.into_iter().filter_map(|scheme| {
            let corners = corners(scheme).ok()?;
            let corners = corners.iter().map(|point| (point.memory(), point.load())).collect();
            Some(Series { scheme, corners, measured: Vec::new() })
        });
        plot::write(
            plot::create(path, args.force)?,
            site,
            "Planned load",
            &Vec::from_iter(series),
        )?;
    }
    if !args.json {
        return show::print(format!("{}, scheme {scheme}\n\n{text}", show::site(site)));
    }
    let mut value = site_json(site);
    value["scheme"] = scheme.to_string().into();
    report::extend(&mut value, more);
    show::json(&value)
}

fn one_plan(plan: &Plan, scheme: Scheme, size: Option<u64>) -> (String, Value) {
    let (memory, load, bound) = (plan.memory(), plan.load(), plan.lower_bound());
    let ideal = ideal_load(plan.site(), scheme, &memory);
    let parts = || plan.parts().iter().map(|part| part.point()).zip(plan.shares());
    let rows = parts().map(|(point, share)| {
        let [share, memory, load] =
            [share, point.memory(), point.load()].map(|f| show::fraction(&f));
        [show::point(point), share, memory, load, point.layout().packets().to_string()]
    });
    let both = |number: &Fraction| format!("{} = {:.4}", show::fraction(number), number.to_f64());
    let both = |number: &Fraction| {
        if show::fraction(number).contains('/') { both(number) } else { show::fraction(number) }
    };
    let mut text = format!(
        "{}\n\nmemory       {}\nload         {}\nlower bound  {}\ngap          {}",
        show::table(["segment", "share", "M", "R", "L"], 1, rows),
        both(&memory),
        both(&load),
        both(&bound),
        gap_text(&load, &bound),
    );
    if plan.site().asking() < plan.site().users() {
        let (expected, asking) = (plan.expected_load(), plan.site().asking());
        text +=
            &format!("\nexpected     {expected:.4}, if about {asking} ask and --skip-absent is on");
    }
    if ideal != load {
        text += &format!("\nby formula   {}, with no limit on L and free queries", both(&ideal));
    }
    let segments = parts().map(|(point, share)| {
        let mut value = point_json(point);
        value["share"] = share.to_string().into();
        value
    });
    let mut value = json!({
        "memory": memory.to_string(),
        "load": load.to_string(),
        "expected_load": plan.expected_load(),
        "lower_bound": bound.to_string(),
        "gap": gap(&load, &bound),
        "formula_load": ideal.to_string(),
        "segments": Value::from_iter(segments),
    });
    if let Some(size) = size {
        let selectors: u64 = parts().map(|(point, _)| point.selector_bytes()).sum();
        let [cache, answers, query] =
            [plan.cache_bytes(), plan.answer_bytes(), selectors].map(show::size);
        text += &format!("\n\nEach cache holds {cache}. A round downloads {answers}, ");
        text += &format!("and uploads {query} of selectors to each database.");
        let sizes = json!({
            "message_bytes": size,
            "cache_bytes": plan.cache_bytes(),
            "answer_bytes": plan.answer_bytes(),
            "selector_bytes": selectors,
        });
        report::extend(&mut value, sizes);
    }
    (text, value)
}

fn all_corners(site: Site, corners: &[Point]) -> (String, Value) {
    let (mut rows, mut values) = (Vec::new(), Vec::new());
    for point in corners {
        let (load, bound) = (point.load(), lower_bound(site, &point.memory()));
        let [m, r, b] = [&point.memory(), &load, &bound].map(show::fraction);
        let packets = point.layout().packets().to_string();
        rows.push([show::point(point), m, r, b, gap_text(&load, &bound), packets]);
        let mut value = point_json(point);
        report::extend(
            &mut value,
            json!({"lower_bound": bound.to_string(), "gap": gap(&load, &bound)}),
        );
        values.push(value);
    }
    (
        show::table(["corner", "M", "R", "lower bound", "gap", "L"], 1, rows),
        json!({"corners": values}),
    )
}

/// The load over the bound.
fn gap(load: &Fraction, bound: &Fraction) -> f64 {
    if load == bound { 1.0 } else { load.to_f64() / bound.to_f64() }
}

fn gap_text(load: &Fraction, bound: &Fraction) -> String {
    if load == bound { "none".to_owned() } else { format!("x{:.3}", gap(load, bound)) }
}
