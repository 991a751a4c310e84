//! Can database 1 find a demand from how long its own stream takes, when database 2 is slow?
//!
//! The two databases' selectors differ only at the wanted message. If database 2's time follows its
//! selectors, and database 1 waits for it, that message's bit has the opposite effect to the others.
//! It needs Linux, `taskset` and `nice`, and is best run on core 0, since core 1 is database 2's.

use mupir_server::{ServedLibraries, ServedLibrary, Settings};

use crate::support::spy::{RUNTIME, Spy};
use crate::support::{Lab, Process, Server};
use crate::{figure, plain};

/// The argument that makes the benchmark's own binary a database that never works evenly. The real
/// binary has no such setting.
pub(crate) const SERVE_UNEVEN: &str = "serve-uneven";
const ROUNDS: usize = 600;
/// Neighbouring steps share a round, which raises the variance of their correlation by this factor.
const STEP_VARIANCE: f64 = 1.5;
/// The first message, since the files have equal sizes.
const WANTED: &str = "file-1.bin";

pub(crate) fn leak() {
    let (own, real) = (std::env::current_exe().unwrap(), env!("CARGO_BIN_EXE_mupir"));
    let (uneven, usual) = (format!("{own:?} {SERVE_UNEVEN}"), format!("{real:?} serve lib.pack"));
    let few = Lab::sample(4, "48MiB");
    experiment("K = 4, uneven work (the control)", &few, 4, &uneven, false);
    experiment("K = 4, even work", &few, 4, &usual, false);
    experiment("K = 4, uneven work, through a coordinator", &few, 4, &uneven, true);
    drop(few);
    experiment("K = 257, uneven work", &Lab::sample(257, "16MiB"), 257, &usual, false);
}

pub(crate) fn serve_uneven() {
    serve(Settings { even_work_messages: 0, ..Settings::default() });
}

/// Makes this process a database of `lib.pack`.
pub(crate) fn serve(settings: Settings) {
    let library = ServedLibrary::load("lib.pack".as_ref(), None, &|_| (), &|_, _| ()).unwrap();
    RUNTIME.block_on(async {
        let stop = std::future::pending();
        mupir_server::serve(ServedLibraries::new(library), settings, plain::listen().await, stop)
            .await
            .unwrap();
    });
}

/// Prints by how many standard deviations the wanted message stands out.
fn experiment(case: &str, lab: &Lab, messages: usize, second: &str, coordinated: bool) {
    let on_core =
        |core: u32, line: &str| lab.program("/usr/bin/taskset", &format!("-c {core} {line}"));
    let mupir = |line: String| on_core(0, &format!("{:?} {line}", env!("CARGO_BIN_EXE_mupir")));
    let first = Server::start(&mut mupir("serve lib.pack".to_owned()));
    let second = Server::start(&mut on_core(1, &format!("/usr/bin/nice -n 13 {second}")));
    let _rival = Process::spawn(&mut on_core(
        1,
        "/usr/bin/timeout 1h /bin/sh -c 'while kill -0 $PPID; do :; done'",
    ));

    let spy = Spy::on(&first);
    let (dbs, plan) =
        (format!("--db {spy} --db {second}"), "--users 1 --memory 0 --scheme compact");
    lab.run(&format!("prefetch {dbs} {plan} --user 1 --cache c")).ok();
    let site = coordinated.then(|| Server::start(&mut mupir(format!("coordinate {dbs} {plan}"))));
    let via = site.as_ref().map_or(dbs, |site| format!("--coordinator {site}"));

    let rounds = if messages > 4 { ROUNDS / 5 } else { ROUNDS };
    let (mut times, mut contrasts) = (Vec::new(), Vec::new());
    for _ in 0..rounds {
        let before: f64 = first.reading("answer_seconds_sum");
        Process::spawn(&mut mupir(format!("get {WANTED} {via} --cache c --force"))).wait().ok();
        times.push(first.reading::<f64>("answer_seconds_sum") - before);
        let selectors = spy.take().selectors().remove(0);
        let bit = |message: usize| f64::from(selectors[message / 8] >> (message % 8) & 1);
        contrasts.push((1..messages).map(bit).sum::<f64>() / (messages - 1) as f64 - bit(0));
    }
    let mean = times.iter().sum::<f64>() / rounds as f64;
    let detail = format!("{rounds} rounds; database 1's stream took {:.0} ms", 1e3 * mean);
    let logarithms: Vec<f64> = times.iter().map(|time| time.ln()).collect();
    let deviation = (STEP_VARIANCE / rounds as f64).sqrt();
    figure(case, correlation(&steps(&contrasts), &steps(&logarithms)) / deviation, detail);
}

/// The changes from each round to the next, in which the machine's slow drift cancels.
fn steps(values: &[f64]) -> Vec<f64> {
    values.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

fn correlation(xs: &[f64], ys: &[f64]) -> f64 {
    let mean = |values: &[f64]| values.iter().sum::<f64>() / values.len() as f64;
    let covariance = |xs: &[f64], ys: &[f64]| {
        let (x_mean, y_mean) = (mean(xs), mean(ys));
        xs.iter().zip(ys).map(|(x, y)| (x - x_mean) * (y - y_mean)).sum::<f64>()
    };
    covariance(xs, ys) / (covariance(xs, xs) * covariance(ys, ys)).sqrt()
}
