//! Putting any chosen users in one round at a coordinator, with no wait for a time.

use crate::support::{Lab, Outcome, Process, Server, until};

/// A coordinator whose round starts when all `askers` have called, if user 1 calls last.
///
/// It serves caches of any plan, but waits only for the users of its own, which has just user 1.
/// So several askers must include user 1. `flags` name the databases.
pub(crate) fn coordinator_for(lab: &Lab, askers: &[u32], flags: &str) -> Server {
    assert!(askers.len() == 1 || askers.contains(&1));
    let window = if askers.len() == 1 { "0" } else { "1h" };
    let coordinator =
        lab.server(&format!("coordinate {flags} --users 1 --memory 0 --window {window}"));
    until("readiness", || coordinator.http("/readyz").contains("200 OK").then_some(()));
    coordinator
}

/// Runs `get` with `words` for each of `askers`, which are in rising order, and gives their outcomes.
///
/// The first calls last. If it ends without a call, those who wait for it are killed.
pub(crate) fn ask_together(
    lab: &Lab,
    coordinator: &Server,
    askers: &[u32],
    words: impl Fn(u32) -> String,
) -> Vec<Outcome> {
    let line = |user: u32| format!("get {} --timeout 1min", words(user));
    let (&last, earlier) = askers.split_first().unwrap();
    let waiting = Vec::from_iter(earlier.iter().map(|&user| call(lab, coordinator, &line(user))));

    let calls = coordinator.metric("requests_total");
    let mut outcomes = vec![lab.run(&format!("{} --coordinator {coordinator}", line(last)))];
    let round_has_started = coordinator.metric("requests_total") > calls;
    for mut process in waiting {
        if !round_has_started {
            process.child.kill().unwrap();
        }
        outcomes.push(process.wait());
    }
    outcomes
}

/// Starts `line`, and waits until the coordinator has its call, or it has ended without one.
pub(crate) fn call(lab: &Lab, coordinator: &Server, line: &str) -> Process {
    let calls = coordinator.metric("requests_total");
    let mut process = lab.spawn(&format!("{line} --coordinator {coordinator}"));
    until("a call", || {
        let has_ended = process.child.try_wait().unwrap().is_some();
        (has_ended || coordinator.metric("requests_total") > calls).then_some(())
    });
    process
}
