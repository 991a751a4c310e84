//! Whole rounds, against real database processes.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use mupir_client::{Cache, Databases, Options, Target, Want};

use crate::support::proxy::{Line, Proxy};
use crate::support::spy::RUNTIME;
use crate::support::{Lab, Server, dbs, noise, number};
use crate::{MIB, figure, plain, race, seconds};

const WANTS: [(usize, &str); 3] = [(1, "a"), (2, "b"), (3, "a")];

/// A private round of three users, over a plain download of their three files.
pub(crate) fn loopback() {
    let lab = Lab::two(256 * MIB);
    let servers = lab.databases::<2>();
    lab.prefetch(&dbs(&servers), 3, "--memory 1/3");
    let addresses = servers.each_ref().map(|server| server.address.parse().unwrap());
    let plain = [(); 2].map(|()| plain::start(&lab));
    let hashes = WANTS.map(|(_, name)| blake3::hash(&lab.read(&format!("lib/{name}"))));
    let out = |user: usize| lab.path(&format!("out/{user}"));
    let timed = |work: &dyn Fn()| {
        let time = seconds(work);
        fs::remove_dir_all(lab.path("out")).unwrap();
        time
    };

    let private = || {
        let cache = |user: usize| Cache::open(lab.path(&format!("c{user}"))).unwrap();
        let wants =
            WANTS.map(|(user, name)| Want::new(&cache(user), name, Target::File(out(user))));
        let databases =
            RUNTIME.block_on(Databases::connect(&addresses, &Options::default())).unwrap();
        RUNTIME.block_on(databases.round(&wants)).unwrap();
    };
    let download = || {
        let start = |(user, name): (usize, &'static str)| {
            RUNTIME.spawn(plain::download(plain[user % 2].to_string(), name, out(user)))
        };
        assert!(RUNTIME.block_on(join_all(WANTS.map(start))).into_iter().flatten().eq(hashes));
    };
    let [private, download] = race(9, [&mut || timed(&private), &mut || timed(&download)]);
    let detail = format!("{private:.3} s and {download:.3} s");
    figure("(2, 3, 2), 256 MiB, over a plain download", private / download, detail);

    let lab = Lab::two(64 * MIB);
    let servers = lab.databases::<2>();
    let plain = plain::start(&lab);
    let mut get = || {
        let _ = fs::remove_dir_all(lab.path("out"));
        number(&lab.run(&format!("get a {} -o out/ --json", dbs(&servers))).json(), "seconds")
    };
    let mut download = || {
        seconds(|| RUNTIME.block_on(plain::download(plain.to_string(), "a", lab.path("out/plain"))))
    };
    let [get, download] = race(9, [&mut get, &mut download]);
    figure(
        "one 64 MiB file of two, M = 0, over the same",
        get / download,
        format!("{get:.3} s and {download:.3} s"),
    );
}

/// Through 100 Mbit/s with a round trip of 50 ms.
pub(crate) fn slow_link() {
    let (bytes_per_second, round_trip) = (100e6 / 8.0, Duration::from_millis(50));
    let line = Arc::new(Line {
        bytes_per_second,
        round_trip,
        idle: [(); 2].map(|()| Instant::now().into()),
    });
    let slow = |server: &Server| Proxy::over(server, Some(line.clone()));

    let lab = Lab::two(32 * MIB);
    let servers = lab.databases::<2>();
    lab.prefetch(&dbs(&servers), 3, "--memory 1/3");
    let (proxies, mut payload) = (servers.each_ref().map(slow), 0.0);
    let round = format!("round {} --want c1=a c2=b c3=a --out out --force --json", dbs(&proxies));
    let [time] =
        race(3, [&mut || seconds(|| payload = number(&lab.run(&round).json(), "payload_bytes"))]);
    figure(
        "32 MiB round, over payload / rate",
        time * bytes_per_second / payload,
        format!("{time:.2} s"),
    );

    let lab = Lab::two(600);
    let servers = lab.databases::<2>();
    lab.prefetch(&dbs(&servers), 3, "--memory 1/3");
    let proxies = servers.each_ref().map(slow);
    let get = |dbs: String| {
        number(&lab.run(&format!("get a {dbs} --cache c1 --force --json")).json(), "seconds")
    };
    let [near, far] = race(9, [&mut || get(dbs(&servers)), &mut || get(dbs(&proxies))]);
    let detail = format!("{:.0} ms, and {:.0} ms direct", 1e3 * far, 1e3 * near);
    figure("small get, in round trips", (far - near) / round_trip.as_secs_f64(), detail);
}

/// A small `get` from a long manifest, over one from a short manifest with the same messages.
pub(crate) fn manifest() {
    let [short, long] = [10, 100_000].map(|files: usize| {
        let lab = Lab::new();
        lab.write("lib/a", &noise("a", 100_000));
        (0..files).for_each(|file| lab.write(&format!("lib/{}/{file}", file % 100), b"x"));
        lab.run("pack lib -o lib.pack").ok();
        let servers = lab.databases::<2>();
        lab.prefetch(&dbs(&servers), 3, "--memory 1/3");
        move || {
            number(
                &lab.run(&format!("get 7/7 {} --cache c1 --force --json", dbs(&servers))).json(),
                "seconds",
            )
        }
    });
    let [short, long] = race(51, [&mut { short }, &mut { long }]);
    figure(
        "get among 100,000 files, over 10",
        long / short,
        format!("{:.1} ms and {:.1} ms", 1e3 * long, 1e3 * short),
    );
}
