//! One plan, or a scheme's corners, in words and as JSON.

use anyhow::Result;
use mupir_core::internal::{
    Point, Search, ideal_corners, load_between, lower_bound, optimum_without_privacy,
};
use mupir_core::{Fraction, Plan, Scheme};
use mupir_lab::internal::TicketCost;
use serde_json::{Value, json};

use crate::report::{self, point_json};
use crate::show;
use crate::table::table;

pub(crate) struct Described {
    pub(crate) text: String,
    pub(crate) value: Value,
}

/// A sealed plan's cost includes that of making `tickets` in a pass.
pub(crate) fn describe(
    plan: &Plan,
    scheme: Scheme,
    is_sized: bool,
    tickets: u32,
) -> Result<Described> {
    let site = plan.site();
    let memory = plan.memory();
    let load = plan.load();
    let bound = plan.lower_bound();
    let formula = plan.formula_load(scheme);
    let optimum = optimum_without_privacy(site, &memory);
    let parts = || plan.parts().iter().map(|part| part.point()).zip(plan.shares());
    let rows = parts().map(|(point, share)| {
        let [share, memory, load] =
            [share, point.memory(), point.load()].map(|f| show::fraction(&f));
        [show::point(point), share, memory, load, point.layout().packets().to_string()]
    });
    let bound_is_for = if plan.is_sealed() { "that of no privacy" } else { "for uncoded caches" };
    let mut text = format!(
        "{}\n\nmemory       {}\nload         {}, as it can be run\nby formula   {}, with no limit on L\n\
         lower bound  {}, {bound_is_for}\ngap          {}\n\
         no privacy   {}, the optimum of Yu, Maddah-Ali and Avestimehr",
        table(&["segment", "share", "M", "R", "L"], 1, rows),
        both(&memory),
        both(&load),
        both(&formula),
        both(&bound),
        gap_text(&load, &bound),
        both(&optimum),
    );
    if site.asking() < site.users() {
        let expected = plan.expected_load();
        let asking = site.asking();
        text +=
            &format!("\nexpected     {expected:.4} with --skip-absent, if {asking} ask on average");
    }
    let segments = parts().map(|(point, share)| {
        let mut value = point_json(point);
        value["share"] = share.to_string().into();
        value
    });
    let value = json!({
        "memory": memory.to_string(),
        "load": load.to_string(),
        "expected_load": plan.expected_load(),
        "lower_bound": bound.to_string(),
        "gap": gap(&load, &bound),
        "formula_load": formula.to_string(),
        "optimum_without_privacy": optimum.to_string(),
        "segments": Value::from_iter(segments),
    });
    let mut described = Described { text, value };
    if is_sized {
        described.add(sizes(plan));
    }
    if plan.is_sealed() {
        described.add(ticket_cost(plan, is_sized, tickets)?);
    }
    Ok(described)
}

/// The corners of the scheme's formula, which is exact at any size, and those that can be run.
pub(crate) fn corners(search: &Search) -> Result<Described> {
    let site = search.site;
    let points = search.corners()?;
    let runnable: Vec<(Fraction, Fraction)> =
        points.iter().map(|point| (point.memory(), point.load())).collect();
    let formula = ideal_corners(site, search.scheme);
    // Tickets are coded, so the bound for one user with an uncoded cache does not hold for them.
    let lower_bound = if search.scheme.is_sealed() { optimum_without_privacy } else { lower_bound };
    let corner = |point: &Point| runnable_corner(point, lower_bound(site, &point.memory()));
    let (rows, values): (Vec<_>, Vec<_>) = points.iter().map(corner).unzip();
    let mut text = format!(
        "Corners that can be run\n{}",
        table(&["corner", "M", "R", "lower bound", "gap", "L"], 1, rows)
    );

    let loads = |(memory, load): &(Fraction, Fraction)| {
        let bound = lower_bound(site, memory);
        let optimum = optimum_without_privacy(site, memory);
        [memory.clone(), load.clone(), load_between(&runnable, memory), bound, optimum]
    };
    let loads: Vec<[Fraction; 5]> = formula.iter().map(loads).collect();
    let header = ["M", "R by formula", "R that runs", "lower bound", "no privacy"];
    let rows = table(&header, 0, loads.iter().map(|row| row.each_ref().map(show::fraction)));
    let source =
        if (search.scheme, site.messages()) == (Scheme::Aligned, 2) { " (Theorem 1)" } else { "" };
    text = format!("Corners by formula{source}, with no limit on L\n{rows}\n\n{text}");

    let keys = ["memory", "load", "runnable_load", "lower_bound", "optimum_without_privacy"];
    let to_json = |row: &[Fraction; 5]| {
        Value::from_iter(keys.into_iter().zip(row.iter().map(Fraction::to_string)))
    };
    let formula_corners = Value::from_iter(loads.iter().map(to_json));
    Ok(Described { text, value: json!({"corners": values, "formula_corners": formula_corners}) })
}

impl Described {
    pub(crate) fn add(&mut self, more: Self) {
        self.text += &format!("\n\n{}", more.text);
        report::extend(&mut self.value, more.value);
    }
}

fn sizes(plan: &Plan) -> Described {
    let selectors: u64 = plan.parts().iter().map(|part| part.point().selector_bytes()).sum();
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
    Described { text, value }
}

fn ticket_cost(plan: &Plan, is_sized: bool, tickets: u32) -> Result<Described> {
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
            "\nWith {}, it is cheaper from {}.",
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
    Ok(Described { text, value })
}

fn runnable_corner(point: &Point, bound: Fraction) -> ([String; 6], Value) {
    let load = point.load();
    let [m, r, b] = [&point.memory(), &load, &bound].map(show::fraction);
    let mut value = point_json(point);
    report::extend(
        &mut value,
        json!({"lower_bound": bound.to_string(), "gap": gap(&load, &bound)}),
    );
    (
        [
            show::point(point),
            m,
            r,
            b,
            gap_text(&load, &bound),
            point.layout().packets().to_string(),
        ],
        value,
    )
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
