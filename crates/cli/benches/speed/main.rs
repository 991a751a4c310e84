//! Every figure of `docs/performance.md`.
//!
//! `cargo bench --bench speed` runs all. Add `-- answer` or another name below to run one.
#![allow(clippy::unwrap_used)]

mod crowd;
mod departures;
mod encyclopedia;
mod growth;
mod kernel;
mod keys;
mod pieces;
mod plain;
mod publishing;
mod rounds;
mod scale;
mod site;
mod steady;
#[allow(dead_code)]
#[path = "../../tests/cli/support/mod.rs"]
mod support;
mod timing;
mod trust;

use std::time::Instant;

const MIB: usize = 1 << 20;

fn main() {
    let names: Vec<String> = std::env::args().skip(1).filter(|name| name != "--bench").collect();
    match names.first().map(String::as_str) {
        Some(plain::SERVE) => return plain::serve(),
        Some(timing::SERVE_UNEVEN) => return timing::serve_uneven(),
        Some(encyclopedia::packing::WRITE) => return encyclopedia::packing::write(&names[1..]),
        Some(encyclopedia::names::WRITE) => return encyclopedia::names::write(&names[1..]),
        Some(scale::SERVE_AVX2) => return scale::serve_with_avx2(),
        _ => {}
    }
    let cores = std::thread::available_parallelism().unwrap();
    println!("{cores} cores, {} kernel", mupir_core::internal::kernel_name());
    let benchmarks: &[(&str, fn())] = &[
        ("answer", kernel::answer),
        ("lanes", kernel::lanes),
        ("decode", kernel::decode),
        ("plan", kernel::planning),
        ("site", site::large_round),
        ("process", scale::process),
        ("expand", keys::expand),
        ("keys", keys::rounds),
        ("upload", keys::upload),
        ("crowd", crowd::lone_readers),
        ("messages", crowd::many_messages),
        ("shards", scale::shards),
        ("memory", scale::memory),
        ("threshold", trust::answer),
        ("fold", trust::fold),
        ("timing", timing::leak),
        ("round", rounds::loopback),
        ("link", rounds::slow_link),
        ("manifest", rounds::manifest),
        ("mistype", scale::mistyped_name),
        ("growth", growth::tenfold),
        ("publish", publishing::tenfold),
        ("cores", growth::cores),
        ("folders", pieces::folders),
        ("overhead", pieces::overhead),
        ("steady", steady::rates),
        ("departures", departures::all),
        ("tenth", encyclopedia::tenth),
        ("encyclopedia", encyclopedia::whole),
    ];
    for &(name, run) in benchmarks {
        if names.is_empty() || names.iter().any(|wanted| wanted == name) {
            println!("\n{name}");
            run();
        }
    }
}

/// The median seconds of each piece of work. They take turns, so that drift touches all alike, and
/// a first turn warms them up.
fn race<const N: usize>(turns: usize, mut work: [&mut dyn FnMut() -> f64; N]) -> [f64; N] {
    let mut times = [(); N].map(|()| Vec::new());
    for _ in 0..=turns {
        work.iter_mut().zip(&mut times).for_each(|(work, times)| times.push(work()));
    }
    times.map(|mut times| {
        times[1..].sort_by(f64::total_cmp);
        times[1 + turns / 2]
    })
}

fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let started = Instant::now();
    std::hint::black_box(work());
    started.elapsed().as_secs_f64()
}

/// The CPU seconds that this thread spends on `work`. Unlike its time, they hold on a busy machine.
fn thread_seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let used = || {
        // Linux brings the count up to date when the thread yields.
        std::thread::yield_now();
        let counts = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap();
        counts.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9
    };
    let before = used();
    std::hint::black_box(work());
    used() - before
}

fn figure(case: &str, value: f64, detail: String) {
    println!("  {case:<44} {value:>7.3}   {detail}");
}
