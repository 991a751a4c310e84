//! A database sees the same, whatever is asked and whoever asks, and whatever it does about it.
//!
//! Every plan in `options.rs` meets every conduct of a database, and a seed picks the other options.
//! `VIEW_SEEDS=20` runs twenty seeds in place of one.

mod linger;
mod lookups;
mod options;
mod shared;
mod site;
pub(crate) mod together;
pub(crate) mod view;

use std::time::Duration;
use std::{env, thread};

use options::{CONDUCTS, Case, Conduct, Demand, LIBRARIES, Library, Route};
use site::{Round, Saved, Site};
use view::compare;

/// With this one, spoiling meets `--hide-size`, a name for every message, and a sealed segment that is
/// sent whole. Refusing meets a coordinator, and an older library meets `--refresh`.
const SEED: u32 = 19;
/// No honest database is silent for so long.
const LONG_TIMEOUT: Duration = Duration::from_secs(60);
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(500);
/// On a busy machine a timer can add a connection or end a round early. A leak shows in every try.
const TRIES_WITH_A_TIMER: u32 = 5;

#[test]
fn two_demands_and_two_sets_of_askers_look_the_same_to_a_database_whatever_it_does() {
    let seeds = env::var("VIEW_SEEDS").map_or(1, |seeds| seeds.parse().unwrap());
    let failures: Vec<String> = thread::scope(|scope| {
        let start = |library| scope.spawn(move || failures_on(library, seeds));
        let threads = Vec::from_iter(LIBRARIES.iter().map(start));
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    assert!(failures.is_empty(), "{} cases fail:\n{}", failures.len(), failures.join("\n"));
}

#[test]
fn the_comparison_finds_what_skip_absent_shows() {
    let library = &LIBRARIES[0];
    let honest = Case::seeded(library, &library.plans[0], Conduct::Honest, SEED);
    let case = Case { route: Route::Direct, flags: "--skip-absent", ..honest };
    let site = Site::new(library);
    site.fill(case.plan);
    let failure = check(&site, &case).unwrap_err();
    assert!(failure.starts_with("the queries differ"), "{failure}");
}

#[test]
fn show_size_shows_nothing_of_files_of_one_size_whatever_a_database_does() {
    let library = LIBRARIES.iter().find(|library| library.pack.contains("--index")).unwrap();
    let site = Site::new(library);
    site.fill(&library.plans[0]);
    for conduct in [Conduct::Honest, Conduct::SpoilsOneByte, Conduct::Stalls] {
        let case = Case::seeded(library, &library.plans[0], conduct, SEED);
        assert_eq!(check(&site, &Case { flags: "--show-size", ..case }), Ok(()), "{case}");
    }
}

fn failures_on(library: &'static Library, seeds: u32) -> Vec<String> {
    let site = Site::new(library);
    let mut failures = Vec::new();
    for plan in library.plans {
        site.fill(plan);
        for &conduct in CONDUCTS {
            for case in (0..seeds).map(|more| Case::seeded(library, plan, conduct, SEED + more)) {
                if let Err(failure) = check(&site, &case) {
                    failures.push(format!("{case}\n  {failure}"));
                    // The failure may have changed a cache.
                    site.fill(plan);
                }
            }
        }
    }
    failures
}

fn check(site: &Site, case: &Case) -> Result<(), String> {
    let tries = if case.has_timer() { TRIES_WITH_A_TIMER } else { 1 };
    let mut timeout = if case.conduct == Conduct::Stalls { SHORTEST_TIMEOUT } else { LONG_TIMEOUT };
    let mut result = Ok(());
    for _ in 0..tries {
        site.top_up();
        result = compare_rounds(site, case, timeout);
        if result.is_ok() {
            break;
        }
        timeout += SHORTEST_TIMEOUT;
    }
    result
}

fn compare_rounds(site: &Site, case: &Case, timeout: Duration) -> Result<(), String> {
    let [askers, others] = case.askers;
    let first = site.round(case, askers, Demand::Spread, timeout);
    let second = site.round(case, others, Demand::Repeated, timeout);
    compare_views(case, &first, &second)?;
    check_effect(case, &first)?;
    check_effect(case, &second)?;

    if case.serves().is_some() {
        return compare("endings", &first.endings[0], &second.endings[0]);
    }
    if case.promises_one_outcome() {
        // Who fails may depend on the users' places in the array, so the same users ask again.
        let third = site.round(case, askers, Demand::Repeated, timeout);
        compare("saved files", &first.saved, &third.saved)?;
        compare("endings", &first.endings, &third.endings)?;
    }
    Ok(())
}

fn compare_views(case: &Case, one: &Round, other: &Round) -> Result<(), String> {
    one.views[0].compare(&other.views[0])?;
    if case.conduct.ends_early() {
        return Ok(());
    }
    let at_others =
        one.views.iter().zip(&other.views).try_for_each(|(one, other)| one.compare(other));
    at_others.map_err(|difference| format!("at an honest database {difference}"))
}

/// Each user has the outcome that the conduct calls for. Rounds that all failed for some other reason
/// would look the same too.
fn check_effect(case: &Case, round: &Round) -> Result<(), String> {
    let Round { views, endings, saved, log } = round;
    if views[0].answers.is_empty() && !matches!(case.conduct, Conduct::Names(_)) {
        return Err(format!("no query was sent: {log}"));
    }
    let mut queries = views[0].answers.iter().flat_map(|call| &call.query);
    if case.library.queries.contains("keys") && queries.any(|query| query.keys.is_empty()) {
        return Err("a query has no keys".to_owned());
    }
    let (status, files) = match case.serves() {
        Some(true) => (0, Saved::All),
        Some(false) => (1, Saved::None),
        None if log.contains("wrong answer") => return Ok(()),
        None => (0, Saved::All),
    };
    let has_status = endings.iter().all(|ending| ending.status == Some(status));
    if has_status && saved.iter().all(|saved| *saved == files) {
        return Ok(());
    }
    Err(format!("the round should end with status {status}, and gave {endings:?} {saved:?}: {log}"))
}
