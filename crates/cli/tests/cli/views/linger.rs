//! Under `--linger`, a database that is honest, spoils or stalls sees the same for any read of one grain.

use std::thread;
use std::time::Duration;

use super::view::compare;
use crate::gateway::http::{Gateway, library};
use crate::support::spy::{Fault, Spy};
use crate::support::{Lab, Server, noise, until};

const WINDOW: Duration = Duration::from_millis(100);
const GRAIN: Duration = Duration::from_secs(1);
/// Each of these four lanes has a file of its own.
const FLAGS: &str = "--steady 2.8Mbit --window 100ms --linger 1s --timeout 1s";
const SMALL: [&str; 4] = ["a", "b", "c", "d"];
/// On a busy machine a read can slip into the next grain. A leak shows in every try.
const TRIES: u32 = 5;

#[derive(Clone, Copy, Debug)]
enum Conduct {
    Honest,
    SpoilsTheFirstLane,
    /// It sends all of the third round, but never ends it.
    HoldsTrailers,
}

#[test]
fn a_lingering_clock_runs_as_long_for_any_read_whatever_a_database_does() {
    let mut files = Vec::from_iter(SMALL.map(|name| (name, noise(name, 4096))));
    files.push(("long", noise("long", 15 * 4096)));
    let lab = library(&Vec::from_iter(files.iter().map(|(name, bytes)| (*name, &bytes[..]))));
    let databases = lab.databases::<2>();
    thread::scope(|scope| {
        for (conduct, names) in [
            (Conduct::Honest, &["a", "long"][..]),
            (Conduct::SpoilsTheFirstLane, &SMALL),
            (Conduct::HoldsTrailers, &["a", "long"]),
        ] {
            let (lab, databases) = (&lab, &databases);
            scope.spawn(move || {
                let mut tries = (0..TRIES).map(|_| compare_reads(lab, databases, conduct, names));
                let first = tries.next().unwrap();
                assert!(first.is_ok() || tries.any(|next| next.is_ok()), "{conduct:?}: {first:?}");
            });
        }
    });
}

fn compare_reads(
    lab: &Lab,
    databases: &[Server; 2],
    conduct: Conduct,
    names: &[&str],
) -> Result<(), String> {
    let (grains, statuses): (Vec<u32>, Vec<u16>) = thread::scope(|scope| {
        let start = |name: &&'_ str| {
            let name = name.to_string();
            scope.spawn(move || watch(lab, databases, conduct, &name))
        };
        Vec::from_iter(names.iter().map(start)).into_iter().map(|one| one.join().unwrap()).unzip()
    });
    let failures = statuses.iter().filter(|&&status| status != 200).count();
    compare(
        "failed reads",
        &failures,
        &usize::from(matches!(conduct, Conduct::SpoilsTheFirstLane)),
    )?;
    compare("grains", &grains, &vec![grains[0]; grains.len()])
}

/// For how many grains the clock runs when `name` is read as `curl --retry 1` would, and the last status.
fn watch(lab: &Lab, databases: &[Server; 2], conduct: Conduct, name: &str) -> (u32, u16) {
    let spy = Spy::on(&databases[0]);
    let gateway = Gateway::start(lab, &format!("--db {spy} --db {} {FLAGS}", databases[1]));
    match conduct {
        Conduct::Honest => {}
        Conduct::SpoilsTheFirstLane => spy.state().fault = Some((0, Fault::Flip)),
        Conduct::HoldsTrailers => spy.state().unended_answer = Some(2),
    }
    let mut reply = gateway.get(&format!("/{name}"));
    if reply.status != 200 {
        thread::sleep(GRAIN);
        reply = gateway.get(&format!("/{name}"));
    }
    let span = until("the clock to stop", || {
        let arrivals = &spy.state().arrivals;
        let last = *arrivals.last()?;
        (last.elapsed() > GRAIN).then(|| last - arrivals[0] + WINDOW)
    });
    (span.div_duration_f64(GRAIN).round() as u32, reply.status)
}
