//! One plan, or a scheme's corners, in words and as JSON.

use anyhow::Result;
use mupir_core::internal::{
    Point, Search, ideal_corners, load_between, optimum_without_privacy, scheme_bound,
};
use mupir_core::{Fraction, Plan, Queries, Scheme, Site};
use mupir_lab::internal::{Baselines, PlannedRound, TicketCost};
use serde_json::{Value, json};

use crate::report::{self, point_json};
use crate::show;
use crate::table::table;

/// One result in both forms, of which a command prints one.
pub(crate) struct Printout {
    pub(crate) text: String,
    pub(crate) value: Value,
}

/// A sealed plan's cost includes that of making `tickets` in a pass.
pub(crate) fn describe(
    plan: &Plan,
    scheme: Scheme,
    queries: Queries,
    is_sized: bool,
    tickets: u32,
) -> Result<Printout> {
    let site = plan.site();
    let memory = plan.memory();
    let load = plan.load();
    let round = PlannedRound::new(&plan.clone().into(), queries)?;
    let bound = scheme_bound(site, scheme, &memory);
    let formula = round.formula_load(plan, scheme);
    let optimum = optimum_without_privacy(site, &memory);
    let baselines = Baselines::new(plan, is_sized);
    let mut rows = Vec::new();
    let mut segments = Vec::new();
    for (part, share) in plan.parts().iter().zip(plan.shares()) {
        let point = part.point();
        rows.push([
            show::point(point),
            show::fraction(&share),
            show::fraction(&point.memory()),
            show::fraction(&point.load()),
            point.layout().packets().to_string(),
        ]);
        let mut segment = point_json(point);
        segment["share"] = share.to_string().into();
        segments.push(segment);
    }
    let bound_is_for = match scheme {
        Scheme::Sealed | Scheme::NoPrivacy => "that of no privacy",
        Scheme::Cia => "for any caches",
        _ => "for uncoded caches",
    };
    let mut runs = format!("{}, as it can be run", both(&load));
    if site.asking() < site.users() {
        runs += &format!(
            ", if all ask\nplanned      {}, for {}, as are the lines below",
            both(&round.load),
            show::count(site.asking(), "user"),
        );
    }
    let mut text = format!(
        "{}\n\nmemory       {}\nload         {runs}\nby formula   {}, with no limit on L\n\
         lower bound  {}, {bound_is_for}\ngap          {}\n\
         no privacy   {}, the optimum of Yu, Maddah-Ali and Avestimehr",
        table(&["segment", "share", "M", "R", "L"], 1, rows),
        both(&memory),
        both(&formula),
        both(&bound),
        gap_text(&round.load, &bound),
        both(&optimum),
    );
    if site.asking() < site.users() {
        let expected = plan.expected_load();
        let asking = site.asking();
        text +=
            &format!("\nexpected     {expected:.4} with --skip-absent, if {asking} ask on average");
    }
    text +=
        &format!("\nnaive        {}, by sending all that is not cached", both(&baselines.naive));
    if let Some(separate) = baselines.separate {
        text += &format!("\nseparate     {separate:.4}, by a private retrieval for each who asks");
    }
    let value = json!({
        "memory": memory.to_string(),
        "load": load.to_string(),
        "planned_load": round.load.to_string(),
        "expected_load": plan.expected_load(),
        "lower_bound": bound.to_string(),
        "gap": gap(&round.load, &bound),
        "formula_load": formula.to_string(),
        "optimum_without_privacy": optimum.to_string(),
        "naive_load": baselines.naive.to_string(),
        "separate_load": baselines.separate,
        "queries": queries.to_string(),
        "query_bytes": round.query_bytes,
        "segments": segments,
    });
    let mut printout = Printout { text, value };
    if is_sized {
        printout.add(sizes(plan, queries));
    }
    if plan.is_sealed() {
        printout.add(ticket_cost(plan, is_sized, tickets)?);
    }
    Ok(printout)
}

/// The corners of the scheme's formula, which is exact at any size, and those that can be run.
pub(crate) fn corners(search: &Search) -> Result<Printout> {
    let points = search.corners()?;
    // A corner's load is that of a round in which all ask.
    let site = search.site.with_asking(search.site.users())?;
    let by_formula = formula_corners(site, search.scheme, &points);
    let mut rows = Vec::new();
    let mut values = Vec::new();
    for point in &points {
        let load = point.load();
        let bound = scheme_bound(site, search.scheme, &point.memory());
        rows.push([
            show::point(point),
            show::fraction(&point.memory()),
            show::fraction(&load),
            show::fraction(&bound),
            gap_text(&load, &bound),
            point.layout().packets().to_string(),
        ]);
        let mut value = point_json(point);
        value["lower_bound"] = bound.to_string().into();
        value["gap"] = gap(&load, &bound).into();
        values.push(value);
    }
    let runnable = table(&["corner", "M", "R", "lower bound", "gap", "L"], 1, rows);
    Ok(Printout {
        text: format!("{}\n\nCorners that can be run\n{runnable}", by_formula.text),
        value: json!({"corners": values, "formula_corners": by_formula.value}),
    })
}

/// Each corner of the formula, beside the load that the `runnable` corners give at its memory.
fn formula_corners(site: Site, scheme: Scheme, runnable: &[Point]) -> Printout {
    let line: Vec<(Fraction, Fraction)> =
        runnable.iter().map(|point| (point.memory(), point.load())).collect();
    let mut rows = Vec::new();
    let mut values = Vec::new();
    for (memory, load) in ideal_corners(site, scheme) {
        let runs = load_between(&line, &memory);
        let bound = scheme_bound(site, scheme, &memory);
        let optimum = optimum_without_privacy(site, &memory);
        rows.push([&memory, &load, &runs, &bound, &optimum].map(show::fraction));
        values.push(json!({
            "memory": memory.to_string(),
            "load": load.to_string(),
            "runnable_load": runs.to_string(),
            "lower_bound": bound.to_string(),
            "optimum_without_privacy": optimum.to_string(),
        }));
    }
    let rows = table(&["M", "R by formula", "R that runs", "lower bound", "no privacy"], 0, rows);
    let is_papers = scheme == Scheme::Aligned && site.messages() == 2;
    let theorem = if is_papers { " (Theorem 1)" } else { "" };
    Printout {
        text: format!("Corners by formula{theorem}, with no limit on L\n{rows}"),
        value: values.into(),
    }
}

impl Printout {
    pub(crate) fn add(&mut self, more: Self) {
        self.text += &format!("\n\n{}", more.text);
        report::extend(&mut self.value, more.value);
    }
}

fn sizes(plan: &Plan, queries: Queries) -> Printout {
    let selectors = plan.selector_bytes(queries);
    let [cache, answers, query] =
        [plan.cache_bytes(), plan.answer_bytes(), selectors].map(show::size);
    let text = format!(
        "Each cache holds {cache}. A round of all users downloads {answers},\n\
         and uploads {query} of selectors to each database."
    );
    let value = json!({
        "message_bytes": plan.message_bytes(),
        "cache_bytes": plan.cache_bytes(),
        "answer_bytes": plan.answer_bytes(),
        "selector_bytes": selectors,
    });
    Printout { text, value }
}

fn ticket_cost(plan: &Plan, is_sized: bool, tickets: u32) -> Result<Printout> {
    let cost = TicketCost::new(plan, is_sized, tickets)?;
    let mut text = format!(
        "A pass over the library makes {}. With it, a round costs {:.4} if all\n\
         users share the pass by broadcast, and {:.4} if each makes its own.\n\
         The best scheme without tickets costs {:.4} with {} databases.\n",
        show::count(tickets, "ticket"),
        cost.load_with_pass,
        cost.load_with_own_passes,
        cost.rival_load,
        cost.rival_databases,
    );
    text += &match cost.pays_from_tickets {
        Some(least) => format!(
            "With a shared pass, sealed is cheaper here from {} a pass.",
            show::count(least, "ticket")
        ),
        None => "No number of tickets makes sealed cheaper here.".to_owned(),
    };
    text += &match cost.pays_from_users {
        Some(least) => format!(
            "\nWith {}, it is first cheaper at {}.",
            show::count(tickets, "ticket"),
            show::count(least, "user")
        ),
        None => format!(
            "\nWith {}, it is cheaper at no number of users.",
            show::count(tickets, "ticket")
        ),
    };
    let mut value = serde_json::to_value(&cost)?;
    if is_sized {
        text += &format!("\nEach ticket takes {} on disk.", show::size(plan.ticket_bytes()));
        value["ticket_bytes"] = plan.ticket_bytes().into();
    }
    Ok(Printout { text, value })
}

/// Exact, and also as a decimal if it is a fraction.
fn both(number: &Fraction) -> String {
    let shown = show::fraction(number);
    if shown.contains('/') { format!("{shown} = {:.4}", number.to_f64()) } else { shown }
}

/// The load over the bound.
fn gap(load: &Fraction, bound: &Fraction) -> f64 {
    if load == bound { 1.0 } else { load.to_f64() / bound.to_f64() }
}

fn gap_text(load: &Fraction, bound: &Fraction) -> String {
    if load == bound { "none".to_owned() } else { format!("x{:.3}", gap(load, bound)) }
}
