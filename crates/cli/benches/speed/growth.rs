//! Larger inputs, more cores and more clients.

use std::time::Duration;

use mupir_client::Options;
use mupir_client::internal::dialer;
use mupir_core::LibraryId;
use mupir_core::internal::ClassId;
use mupir_wire::pb::{self, database_client::DatabaseClient};

use crate::kernel::{full_round, plan};
use crate::support::spy::RUNTIME;
use crate::support::{Lab, Server, dbs, number};
use crate::{figure, race, seconds};

/// A round's time at ten times the input, over its time before, beside the growth of its payload.
pub(crate) fn tenfold() {
    for (case, sizes) in [
        ("2 files, from 0.1 to 1 GiB each", [(2, "0.1GiB", 3, "1/3"), (2, "1GiB", 3, "1/3")]),
        (
            "from 10,000 to 100,000 files of 8 KiB",
            [(10_000, "8KiB", 3, "25%"), (100_000, "8KiB", 3, "25%")],
        ),
        ("from 20 to 200 users, M = 0", [(4096, "64KiB", 20, "0"), (4096, "64KiB", 200, "0")]),
        (
            "from 20 to 200 users, M = 25%",
            [(256, "256KiB", 20, "25%"), (256, "256KiB", 200, "25%")],
        ),
    ] {
        let [mut small, mut large] =
            sizes.map(|(messages, size, users, memory)| Case::new(messages, size, users, memory));
        let [before, after] = race(7, [&mut || small.round(), &mut || large.round()]);
        let detail = format!(
            "{before:.3} s, then {after:.3} s; payload x {:.1}; \
             peak anonymous MiB: client {}, database {}",
            large.payload / small.payload,
            large.peak[0] >> 20,
            large.peak[1] >> 20
        );
        figure(case, after / before, detail);
    }
}

/// A site with full caches, and what its rounds have shown.
struct Case {
    servers: [Server; 2],
    lab: Lab,
    command: String,
    payload: f64,
    /// Anonymous bytes of the client and of a database.
    peak: [u64; 2],
}

impl Case {
    fn new(messages: u32, size: &str, users: u32, memory: &str) -> Self {
        let lab = Lab::sample(messages, size);
        let servers = lab.databases::<2>();
        lab.prefetch(&dbs(&servers), users, &format!("--memory {memory}"));
        let wants: String =
            (1..=users).map(|user| format!(" c{user}=file-{}.bin", 1 + user % messages)).collect();
        let command = format!("round {} --want {wants} --out out --json", dbs(&servers));
        Self { servers, lab, command, payload: 0.0, peak: [0; 2] }
    }

    /// Runs a round, and gives its seconds.
    fn round(&mut self) -> f64 {
        let client = self.lab.spawn(&self.command);
        while let Some(bytes) = client.anonymous_bytes() {
            let databases = self.servers.iter().flat_map(|server| server.process.anonymous_bytes());
            self.peak = [self.peak[0].max(bytes), databases.fold(self.peak[1], u64::max)];
            std::thread::sleep(Duration::from_millis(5));
        }
        let report = client.wait().json();
        std::fs::remove_dir_all(self.lab.path("out")).unwrap();
        self.payload = number(&report, "payload_bytes");
        number(&report, "seconds")
    }
}

/// One large query on all cores, and many clients at once.
pub(crate) fn cores() {
    const MESSAGES: u32 = 256;
    let lab = Lab::sample(MESSAGES, "4MiB");
    let (one, all) = (lab.server("serve lib.pack --threads 1"), lab.databases::<2>());
    let query = full_round(&plan(MESSAGES as usize, 8, "0", 4 << 20)).queries(0).remove(0).1;
    let answer = async |server: &Server| {
        let dialer = dialer(&Options::default()).unwrap();
        let connection =
            dialer.dial(&server.address.parse().unwrap(), &Default::default()).await.unwrap();
        let mut client = DatabaseClient::new(connection.channel);
        let id =
            client.describe(pb::DescribeRequest::default()).await.unwrap().into_inner().library_id;
        let queries =
            [(ClassId { library: LibraryId(id[..].try_into().unwrap()), index: 0 }, query.clone())];
        let request = pb::AnswerRequest::first(&queries).unwrap();
        let mut chunks = client.answer(request).await.unwrap().into_inner();
        while chunks.message().await.unwrap().is_some() {}
    };
    let timed = |server: &Server| seconds(|| RUNTIME.block_on(answer(server)));
    let [alone, together] = race(9, [&mut || timed(&one), &mut || timed(&all[0])]);
    figure(
        "one query on all cores, over one thread",
        alone / together,
        format!("{together:.3} s and {alone:.3} s"),
    );

    let sixteen_gets = |clients: usize| {
        let get = |client: usize| {
            lab.run(&format!("get file-1.bin {} -o out/{client} --force", dbs(&all))).ok()
        };
        seconds(|| {
            std::thread::scope(|scope| {
                for client in 0..clients {
                    scope.spawn(move || (0..16 / clients).for_each(|_| drop(get(client))));
                }
            })
        })
    };
    let [two, sixteen] = race(5, [&mut || sixteen_gets(2), &mut || sixteen_gets(16)]);
    let detail = format!("{:.1} and {:.1} files a second", 16.0 / sixteen, 16.0 / two);
    figure("throughput of 16 clients, over 2", two / sixteen, detail);
}
