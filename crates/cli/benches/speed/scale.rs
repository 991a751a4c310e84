//! A whole database process on 1 GiB: for many users, for many clients, in shards, and short of memory.
//! Also a search through many names.

use std::fs::{self, File};
use std::io::{self, Read};

use futures_util::future::join_all;
use mupir_core::internal::{force_kernel, kernel_name};
use mupir_wire::pb::{self, database_client::DatabaseClient};

use crate::kernel::{full_round, plan};
use crate::site::{CHILDREN_TIMES, OWN_TIMES, cpu_seconds};
use crate::support::spy::{RUNTIME, channel};
use crate::support::{Lab, Server, until};
use crate::{MIB, figure, race, seconds, timing};

/// The argument that makes the benchmark's own binary a database with no better vectors than AVX2.
pub(crate) const SERVE_AVX2: &str = "serve-avx2";
const MESSAGES: usize = 1024;
const CLIENTS: usize = 64;
const NAMES: usize = 200_000;
/// Each is a library's MiB, and the MiB of memory that its database gets.
const SHORT_OF_MEMORY: [(usize, usize); 2] = [(1024, 384), (3840, 384)];

/// Each is a library's MiB, and its number of shards.
const SHARDED: [(usize, u32); 4] = [(1024, 2), (1024, 4), (4096, 2), (4096, 4)];

/// The calls of a full round to its first database.
fn calls(server: &Server, messages: usize, users: u32) -> Vec<pb::AnswerRequest> {
    let mut client = DatabaseClient::new(channel(server));
    let library_id = RUNTIME
        .block_on(client.describe(pb::DescribeRequest::default()))
        .unwrap()
        .into_inner()
        .library_id;
    let queries =
        full_round(&plan(messages, users, if users == 1 { "0" } else { "25%" }, MIB)).queries(0);
    let call = |query| pb::AnswerRequest {
        library_id: library_id.clone(),
        ..pb::AnswerRequest::first(std::slice::from_ref(query)).unwrap()
    };
    queries.iter().map(call).collect()
}

async fn ask(server: String, calls: Vec<pb::AnswerRequest>) {
    let mut client = DatabaseClient::new(channel(&server));
    for call in calls {
        let mut chunks = client.answer(call).await.unwrap().into_inner();
        while chunks.message().await.unwrap().is_some() {}
    }
}

fn round(server: &Server, calls: &[pb::AnswerRequest]) -> f64 {
    seconds(|| RUNTIME.block_on(ask(server.to_string(), calls.to_vec())))
}

/// The CPU seconds that each of `servers` spends during `work`.
pub(crate) fn cpu<T, const N: usize>(
    servers: [&[Server]; N],
    work: impl FnOnce() -> T,
) -> [f64; N] {
    let of = |server: &Server| cpu_seconds(&server.process.child.id().to_string(), OWN_TIMES);
    let read = || servers.map(|servers| servers.iter().map(of).sum::<f64>());
    let before = read();
    work();
    let after = read();
    std::array::from_fn(|index| after[index] - before[index])
}

pub(crate) fn serve_with_avx2() {
    assert!(force_kernel("avx2"));
    timing::serve(Default::default());
}

pub(crate) fn process() {
    let lab = Lab::sample(MESSAGES as u32, "1MiB");
    let whole = lab.databases::<1>();
    let own = std::env::current_exe().unwrap();
    let mut kernels = vec![(kernel_name(), &whole)];
    let with_avx2;
    if kernel_name() == "avx512" {
        with_avx2 = [Server::start(&mut lab.program(own.to_str().unwrap(), SERVE_AVX2))];
        kernels.push(("avx2", &with_avx2));
    }
    for (users, rounds) in [(1, 20), (8, 5), (64, 3), (200, 2), (1000, 1)] {
        let calls = calls(&whole[0], MESSAGES, users);
        for &(kernel, server) in &kernels {
            let all_rounds = || (0..rounds).map(|_| round(&server[0], &calls)).sum::<f64>();
            let [used] = race(5, [&mut || cpu([server], all_rounds)[0] / f64::from(rounds)]);
            figure(&format!("CPU seconds for {users} users"), used, format!("with {kernel}"));
        }
    }

    let clients = Vec::from_iter((0..CLIENTS).map(|_| calls(&whole[0], MESSAGES, 1)));
    let mut in_turn =
        || cpu([&whole], || clients.iter().map(|calls| round(&whole[0], calls)).sum::<f64>())[0];
    let start =
        |calls: &Vec<pb::AnswerRequest>| RUNTIME.spawn(ask(whole[0].to_string(), calls.clone()));
    let mut at_once = || cpu([&whole], || RUNTIME.block_on(join_all(clients.iter().map(start))))[0];
    let [in_turn, at_once] = race(5, [&mut in_turn, &mut at_once]);
    figure(
        &format!("CPU for {CLIENTS} clients at once, over in turn"),
        at_once / in_turn,
        format!("{at_once:.2} s and {in_turn:.2} s"),
    );
}

pub(crate) fn shards() {
    for (messages, count) in SHARDED {
        let lab = Lab::sample(messages as u32, "1MiB");
        let whole = lab.databases::<1>();
        let calls = calls(&whole[0], messages, 200);
        let shards = Vec::from_iter(
            (1..=count)
                .map(|number| lab.server(&format!("serve lib.pack --shard {number}/{count}"))),
        );
        let front = [lab.server(&format!(
            "serve --front-of {}",
            Vec::from_iter(shards.iter().map(Server::to_string)).join(" ")
        ))];
        let rounds = |server: &Server| (0..10).map(|_| round(server, &calls)).sum::<f64>();
        until("readiness", || front[0].http("/readyz").contains("200 OK").then_some(()));
        let [of_front, of_all, of_first] =
            cpu([&front, &shards, &shards[..1]], || rounds(&front[0]));
        let [of_whole] = cpu([&whole], || rounds(&whole[0]));
        let memory = front[0].process.anonymous_bytes().unwrap() >> 20;
        figure(
            &format!("{messages} MiB, {count} shards: the front's CPU over theirs"),
            of_front / of_all,
            format!("the front has {memory} MiB"),
        );
        figure(
            &format!("one's CPU, times {count}, over a whole's"),
            of_first * f64::from(count) / of_whole,
            format!("{:.3} s a round", of_first / 10.0),
        );
    }
}

/// It needs root, since it limits a database's memory with a control group, as Docker does.
pub(crate) fn memory() {
    for (messages, limit) in SHORT_OF_MEMORY {
        let lab = Lab::sample(messages as u32, "1MiB");
        let warm = [8, 200].map(|users| {
            let [server] = lab.databases::<1>();
            let calls = calls(&server, messages, users);
            let [time] = race(3, [&mut || round(&server, &calls)]);
            (users, calls, time)
        });
        let forget = || lab.tool("dd", "if=lib.pack iflag=nocache count=0").ok();
        let mut read = || {
            forget();
            seconds(|| {
                io::copy(
                    &mut io::BufReader::with_capacity(
                        MIB,
                        File::open(lab.path("lib.pack")).unwrap(),
                    )
                    .by_ref(),
                    &mut io::sink(),
                )
            })
        };
        let [read] = race(3, [&mut read]);

        forget();
        let group = MemoryLimit::new(limit * MIB);
        let line = format!(
            "-c 'echo $$ >{}/cgroup.procs && exec \"$0\" \"$@\"' {} serve lib.pack",
            group.0,
            env!("CARGO_BIN_EXE_mupir")
        );
        let mut server = None;
        let start = seconds(|| server = Some(Server::start(&mut lab.program("/bin/sh", &line))));
        let server = server.unwrap();
        figure(
            &format!("{messages} MiB in {limit}: start, over a read"),
            start / read,
            format!("{start:.2} s, and a read from disk {read:.2} s"),
        );
        for (users, calls, warm) in warm {
            let [time] = race(3, [&mut || round(&server, &calls)]);
            let case = format!("{users} users, over a read and a warm round");
            figure(&case, time / (read + warm), format!("{time:.2} s, and warm {warm:.2} s"));
        }
    }
}

/// `get` reads the names in the same way, and ends at the same error.
pub(crate) fn mistyped_name() {
    let lab = Lab::new();
    for file in 0..NAMES {
        lab.write(&format!("lib/reference/chapter-{}/section-{file}.html", file % 400), b"x");
    }
    lab.run("pack lib -o lib.pack").ok();
    // CPU time is counted in hundredths of a second, so each figure is the mean of several runs.
    let cpu_of = |command: &dyn Fn()| {
        let before = cpu_seconds("self", CHILDREN_TIMES);
        (0..10).for_each(|_| command());
        (cpu_seconds("self", CHILDREN_TIMES) - before) / 10.0
    };
    let list = || _ = lab.run("list lib.pack").ok();
    let mistype = || {
        let typed = "reference/chapter-57/sectoin-123657.html";
        lab.run(&format!("list lib.pack {typed}")).fails(1, &["section-123657.html"]);
    };
    let [listed, mistyped] = race(3, [&mut || cpu_of(&list), &mut || cpu_of(&mistype)]);
    figure(
        "CPU for a mistyped name, over listing all",
        mistyped / listed,
        format!("{mistyped:.3} s and {listed:.3} s, at {NAMES} files"),
    );
}

/// The folder of a control group, which goes when this is dropped.
struct MemoryLimit(String);

impl MemoryLimit {
    fn new(bytes: usize) -> Self {
        let is_old = fs::exists("/sys/fs/cgroup/memory").unwrap();
        let (root, file) = if is_old {
            ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")
        } else {
            ("/sys/fs/cgroup", "memory.max")
        };
        let group = Self(format!("{root}/mupir-bench-{}", std::process::id()));
        fs::create_dir(&group.0).expect("only root can make a control group");
        fs::write(format!("{}/{file}", group.0), bytes.to_string()).unwrap();
        group
    }
}

impl Drop for MemoryLimit {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}
