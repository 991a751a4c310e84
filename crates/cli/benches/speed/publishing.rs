//! Packing a large folder of mixed files, filling a cache, and bringing both up to date.

use std::time::{Duration, Instant};

use crate::support::{Lab, dbs, noise};
use crate::{MIB, figure};

/// Files take these sizes in turn, which gives 10 GiB for a million files.
const SIZES: [usize; 10] = [300, 700, 1000, 1500, 2500, 4000, 6000, 9000, 15_000, 67_400];
const FOLDER_FILES: usize = 1000;
/// An update edits one file in so many. It is prime, so that the edits fall in every size.
const EDIT_STEP: usize = 997;

/// What one command took.
struct Step {
    name: &'static str,
    seconds: f64,
    /// Over all cores.
    cpu_seconds: f64,
    /// Anonymous bytes.
    peak: u64,
}

/// Each step's time for a million files, over its time for a tenth of them.
pub(crate) fn tenfold() {
    let [small, large] = [100_000, 1_000_000].map(steps);
    for (small, large) in small.iter().zip(&large) {
        let detail = format!(
            "{:.2} s, then {:.2} s; CPU: {:.2} s, then {:.2} s; peak anonymous MiB: {}, then {}",
            small.seconds,
            large.seconds,
            small.cpu_seconds,
            large.cpu_seconds,
            small.peak / MIB as u64,
            large.peak / MIB as u64
        );
        figure(small.name, large.seconds / small.seconds, detail);
    }
}

fn steps(files: usize) -> [Step; 5] {
    let lab = Lab::new();
    let name = |file: usize| format!("{}/{file}", file / FOLDER_FILES);
    let write = |file: usize, version: &str| {
        // Half of each file is noise, and the rest is zeros for compression to remove.
        let size = SIZES[file % SIZES.len()];
        let mut bytes = noise(&format!("{file} {version}"), size / 2);
        bytes.resize(size, 0);
        lab.write(&format!("lib/{}", name(file)), &bytes);
    };
    let step = |name: &'static str, line: &str| measure(&lab, name, line);

    (0..files).for_each(|file| write(file, "old"));
    let pack = step("pack", "pack lib -o lib.pack --message-size auto --compress");
    let servers = lab.databases::<2>();
    let settings = "--users 8 --user 1 --memory 25%";
    let fill = step("prefetch", &format!("prefetch {} {settings} --cache c", dbs(&servers)));
    drop(servers);

    (0..files).step_by(EDIT_STEP).for_each(|file| write(file, "new"));
    let repack = step("pack --from", "pack lib -o lib.pack --from lib.pack");
    let servers = lab.databases::<2>();
    let update = step("prefetch, to update", &format!("prefetch {} --cache c", dbs(&servers)));
    let edited = name(EDIT_STEP);
    let get = step("get", &format!("get {edited} {} --cache c -o got", dbs(&servers)));
    lab.assert_is("got", &edited);
    [pack, fill, repack, update, get]
}

fn measure(lab: &Lab, name: &'static str, line: &str) -> Step {
    // No step pays for what the one before it wrote.
    lab.tool("sync", "").ok();
    let cpu_before = cpu_seconds_of_children();
    let started = Instant::now();
    let process = lab.spawn(line);
    let mut peak = 0;
    while let Some(bytes) = process.anonymous_bytes() {
        peak = bytes.max(peak);
        std::thread::sleep(Duration::from_millis(2));
    }
    process.wait().ok();
    let cpu_seconds = cpu_seconds_of_children() - cpu_before;
    Step { name, seconds: started.elapsed().as_secs_f64(), cpu_seconds, peak }
}

/// The user and system time of the processes that have ended.
fn cpu_seconds_of_children() -> f64 {
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = std::fs::read_to_string("/proc/self/stat").unwrap();
    // These are `cutime` and `cstime`, counted from the end of the program's name.
    let ticks = stat.rsplit(')').next().unwrap().split_whitespace().skip(13).take(2);
    ticks.map(|field| field.parse::<f64>().unwrap()).sum::<f64>() / TICKS_PER_SECOND
}
