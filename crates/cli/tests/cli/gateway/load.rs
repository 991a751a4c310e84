//! Crowds, slow readers and hang-ups.

use std::net::TcpStream;

use super::http::{FAST, Gateway, LARGE_BYTES, Reply, large_library};
use crate::support::spy::Spy;
use crate::support::{dbs, noise, until};

const CROWD: usize = 200;
/// As many large files as the gateway reads at once.
const LARGE_READS: usize = 6;
/// Far less than the large file for each of the crowd, or even for each read in progress.
const MOST_GROWTH_BYTES: u64 = 100 << 20;

#[test]
fn a_crowd_costs_bounded_memory_and_changes_nothing_at_a_database() {
    let large = noise("large", LARGE_BYTES);
    let lab = large_library(&large);
    let databases = lab.databases::<2>();
    let spies = databases.each_ref().map(Spy::on);
    let flags = format!("{} {FAST}", dbs(&spies));
    let gateway = Gateway::start(&lab, &flags);
    until("an idle round", || (!spies[0].state().answers.is_empty()).then_some(()));
    let idle = spies[0].take().without_selectors().swap_remove(0);
    let before = gateway.process.anonymous_bytes().unwrap();

    let not_reading = Vec::from_iter((0..CROWD).map(|_| gateway.send("GET", "/large", &[])));
    (0..CROWD).for_each(|_| drop(gateway.send("GET", "/large", &[])));
    let range = |start: usize| format!("Range: bytes={start}-{}", start + 999);
    let starts = (0..CROWD).map(|reader| reader * 10_000);
    let ask = |start: usize| (start, gateway.send("GET", "/large", &[&range(start)]));
    for (start, socket) in Vec::from_iter(starts.map(ask)) {
        Reply::read(socket).assert_is(206, &large[start..start + 1000]);
    }
    let growth = gateway.process.anonymous_bytes().unwrap().saturating_sub(before);
    assert!(growth < MOST_GROWTH_BYTES, "it grew by {growth} bytes");

    drop(not_reading);
    gateway.ask("GET", "/large", &["Range: bytes=0-1999999"]).assert_is(206, &large[..2_000_000]);
    let busy = spies[0].take();
    assert!(busy.call_names().iter().all(|name| ["Answer", "Describe"].contains(name)));
    assert!(
        !busy.answers.is_empty() && busy.without_selectors().iter().all(|query| *query == idle)
    );
}

#[test]
fn readers_that_stand_still_make_way_for_one_that_waits() {
    let large = noise("large", LARGE_BYTES);
    let lab = large_library(&large);
    let databases = lab.databases::<2>();
    let flags = format!("{} --steady 200Mbit --window 100ms --timeout 5s", dbs(&databases));
    let gateway = Gateway::start(&lab, &flags);

    let still: Vec<TcpStream> =
        (0..LARGE_READS).map(|_| gateway.send("GET", "/large", &[])).collect();
    still.iter().for_each(|socket| assert_eq!(socket.peek(&mut [0]).unwrap(), 1));
    gateway.get("/small").assert_is(200, b"small");
    assert!(!gateway.process.log().contains("stood still"));

    gateway.ask("GET", "/large", &["Range: bytes=0-1999999"]).assert_is(206, &large[..2_000_000]);
    assert!(gateway.process.log().contains("stood still"));
}
