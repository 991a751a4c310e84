//! Under steady rounds a database sees the same of hits, misses, searches, listings, a store and idleness, whether
//! it is honest or spoils the pages that lookups bring.

use std::thread;

use super::view::{View, compare};
use crate::gateway::http::Gateway;
use crate::indexed::{large, name};
use crate::support::spy::Spy;
use crate::support::{Lab, Server, dbs, until};

/// The clock runs for one grain, since every visit takes a small part of it.
const CLOCK: &str = "--steady 1.4Mbit --window 100ms --linger 3s --timeout 60s";
const GRAIN_ROUNDS: usize = 30;
/// On a busy machine a read can slip into the next grain. A leak shows in every try.
const TRIES: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Conduct {
    Honest,
    /// The first index page of each lookup fails its check.
    SpoilsAll,
    /// That page comes, and the file's piece and its hash page fail.
    SpoilsAfterTheLookup,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Route {
    Direct,
    Coordinator,
}

#[test]
fn lookups_and_stores_look_the_same_to_a_database_whatever_it_does() {
    let lab = large(33 << 20);
    let databases = lab.databases::<2>();
    lab.run(&format!("prefetch {} --keep 3MiB --keep-in full --for-steady", dbs(&databases))).ok();
    for (route, conduct) in [
        (Route::Direct, Conduct::Honest),
        (Route::Direct, Conduct::SpoilsAll),
        (Route::Direct, Conduct::SpoilsAfterTheLookup),
        (Route::Coordinator, Conduct::Honest),
        (Route::Coordinator, Conduct::SpoilsAfterTheLookup),
    ] {
        let mut tries = (0..TRIES).map(|_| compare_visits(&lab, &databases, route, conduct));
        let first = tries.next().unwrap();
        assert!(
            first.is_ok() || tries.any(|next| next.is_ok()),
            "{route:?}, {conduct:?}: {first:?}"
        );
    }
}

fn compare_visits(
    lab: &Lab,
    databases: &[Server; 2],
    route: Route,
    conduct: Conduct,
) -> Result<(), String> {
    let file = format!("/{}", name(77));
    let visits = [
        (&*file, "", 200),
        ("/many/none", "", 404),
        ("/?search=road", "", 200),
        (&file, "--keep 1MiB --keep-in filling", 200),
        ("/style.css", "--keep 3MiB --keep-in full", 200),
    ];
    let _ = std::fs::remove_dir_all(lab.path("filling"));
    let (views, statuses): (Vec<View>, Vec<u16>) = thread::scope(|scope| {
        let start = |(path, flags, _)| {
            scope.spawn(move || watch(lab, databases, route, conduct, path, flags))
        };
        visits.map(start).into_iter().map(|visit| visit.join().unwrap()).unzip()
    });
    if conduct == Conduct::Honest {
        compare("statuses", &statuses, &visits.map(|visit| visit.2).to_vec())?;
    } else if statuses[0] == 200 {
        return Err("the spoiled file was served".to_owned());
    }
    views.iter().zip(visits).try_for_each(|(view, visit)| {
        let rounds = |view: &View| view.answers.len().div_ceil(GRAIN_ROUNDS);
        compare("grains", &rounds(view), &rounds(&views[0]))
            .and(compare("queries", &view.answers, &views[0].answers))
            .and(compare("prefetches", &view.prefetches, &views[0].prefetches))
            .and(compare("relations", &view.relations, &views[0].relations))
            .map_err(|difference| format!("{visit:?}: {difference:.600}"))
    })
}

/// What the first database sees from when a gateway has started, and the status for `path`.
fn watch(
    lab: &Lab,
    databases: &[Server; 2],
    route: Route,
    conduct: Conduct,
    path: &str,
    flags: &str,
) -> (View, u16) {
    let spy = Spy::on(&databases[0]);
    let upstream = format!("--db {spy} --db {} {CLOCK}", databases[1]);
    let site = (route == Route::Coordinator)
        .then(|| lab.server(&format!("coordinate {upstream} --users 1 --memory 0")));
    let upstream = site.as_ref().map_or(upstream, |site| format!("--coordinator {site} --user 1"));
    let gateway = Gateway::start(lab, &format!("{upstream} {flags}"));
    until("a gateway to start", || (gateway.get("/?status").status == 200).then_some(()));
    // A full store spares its client the directory, which shows only that it has run before.
    spy.state().prefetches.clear();
    spy.state().spoiled_from = match conduct {
        Conduct::Honest => None,
        Conduct::SpoilsAll => Some(0),
        Conduct::SpoilsAfterTheLookup => Some(1),
    };
    let status = gateway.get(path).status;
    until("the clock to stop", || {
        let state = spy.state();
        let is_quiet = state.arrivals.last()?.elapsed().as_secs() >= 1;
        (is_quiet && state.answers.len() >= GRAIN_ROUNDS / 2).then_some(())
    });
    (View::of(&spy.stop()), status)
}
