//! Under steady rounds a database sees the same of hits, misses, searches, listings, a store and idleness, whether
//! it is honest or spoils the pages that lookups bring.

use std::thread;
use std::time::Duration;

use super::view::{View, compare};
use crate::gateway::http::Gateway;
use crate::indexed::{large, name, small};
use crate::support::spy::Spy;
use crate::support::{Lab, Server, dbs, until};

/// Every visit takes a small part of a grain.
const CLOCK: &str = "--steady 1.4Mbit --window 100ms --linger 2s --timeout 60s";
const GRAIN: Duration = Duration::from_secs(2);
const WINDOW: Duration = Duration::from_millis(100);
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

/// What the first database sees of one visit, and the status that the reader gets.
struct Seen {
    /// Equal queries count once, since a busy machine leaves rounds out.
    view: View,
    grains: u32,
    status: u16,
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

#[test]
fn whatever_a_held_index_answers_starts_a_lingering_clock() {
    let lab = small(&[("folder/file", b"bytes"), ("empty", b"")]);
    let databases = lab.databases::<2>();
    let clock = "--steady 1Mbit --window 50ms --linger 100ms";
    for path in ["/folder", "/folder/", "/empty", "/none", "/?search=none"] {
        let spy = Spy::on(&databases[0]);
        let gateway = Gateway::start(&lab, &format!("--db {spy} --db {} {clock}", databases[1]));
        gateway.get(path);
        until(path, || spy.state().answers.first().map(drop));
    }
    for name in ["empty", "none"] {
        let spy = Spy::on(&databases[0]);
        lab.run(&format!("list {name} --db {spy} --db {} {clock}", databases[1]));
        assert!(!spy.stop().answers.is_empty(), "{name}");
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
    let seen = thread::scope(|scope| {
        let start = |(path, flags, _)| {
            scope.spawn(move || watch(lab, databases, route, conduct, path, flags))
        };
        visits.map(start).map(|visit| visit.join().unwrap())
    });
    let statuses = seen.each_ref().map(|one| one.status);
    if conduct == Conduct::Honest {
        compare("statuses", &statuses, &visits.map(|visit| visit.2))?;
    } else if statuses[0] == 200 {
        return Err("the spoiled file was served".to_owned());
    }
    let first = &seen[0];
    seen.iter().zip(visits).try_for_each(|(Seen { view, grains, .. }, visit)| {
        compare("grains", grains, &first.grains)
            .and(compare("queries", &view.answers, &first.view.answers))
            .and(compare("prefetches", &view.prefetches, &first.view.prefetches))
            .and(compare("relations", &view.relations, &first.view.relations))
            .map_err(|difference| format!("{visit:?}: {difference:.600}"))
    })
}

fn watch(
    lab: &Lab,
    databases: &[Server; 2],
    route: Route,
    conduct: Conduct,
    path: &str,
    flags: &str,
) -> Seen {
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
    let span = until("the clock to stop", || {
        let arrivals = &spy.state().arrivals;
        let last = *arrivals.last()?;
        (last.elapsed() > GRAIN / 2).then(|| last - arrivals[0] + WINDOW)
    });
    let mut view = View::of(&spy.stop());
    view.answers.dedup();
    Seen { view, grains: span.div_duration_f64(GRAIN).round() as u32, status }
}
