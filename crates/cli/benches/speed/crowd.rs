//! A database of many small messages, and a crowd of lone readers at different rates.

use std::fs::{self, File};
use std::thread;
use std::time::Duration;

use futures_util::future::join_all;
use mupir_core::Queries;
use mupir_core::internal::{Absent, Lanes, Request, Round, Schedule};
use mupir_wire::pb::{self, database_client::DatabaseClient};
use tonic::transport::Channel;

use crate::kernel::plan;
use crate::scale::cpu;
use crate::support::spy::{RUNTIME, channel};
use crate::support::{Lab, Server, noise};
use crate::{figure, race};

pub(crate) const MESSAGES: u32 = 1 << 17;
pub(crate) const MESSAGE_BYTES: usize = 8 << 10;
const READERS: u32 = 256;
/// Those of steady rounds at about 0.5, 2 and 8 Mbit/s.
const WIDTHS: [u32; 3] = [1, 4, 16];

pub(crate) struct Database {
    pub(crate) server: [Server; 1],
    pub(crate) lab: Lab,
    messages: u32,
    message_bytes: usize,
}

/// An open connection, and the calls of one round.
#[derive(Clone)]
pub(crate) struct Reader {
    client: DatabaseClient<Channel>,
    calls: Vec<pb::AnswerRequest>,
}

impl Database {
    /// It has 1 GiB.
    pub(crate) fn of_noise() -> Self {
        let lab = Lab::new();
        lab.write("lib/file", &noise("file", MESSAGES as usize * MESSAGE_BYTES));
        Self::of(lab, MESSAGES, MESSAGE_BYTES)
    }

    /// The folder `lib` must fill so many `messages`.
    fn of(lab: Lab, messages: u32, message_bytes: usize) -> Self {
        lab.run(&format!("pack lib -o lib.pack --message-size {message_bytes}")).ok();
        fs::remove_dir_all(lab.path("lib")).unwrap();
        let server = [lab.server(&format!("serve lib.pack --max-streams {}", 2 * READERS))];
        Self { server, lab, messages, message_bytes }
    }

    /// A site in which all `users` ask for `width` pieces.
    pub(crate) fn reader(&self, users: u32, memory: &str, width: u32, queries: Queries) -> Reader {
        let mut client = DatabaseClient::new(channel(&self.server[0]));
        let description = RUNTIME.block_on(client.describe(pb::DescribeRequest::default()));
        let library_id = description.unwrap().into_inner().library_id;

        let plan = plan(self.messages as usize, users, memory, self.message_bytes);
        let request = |user| Request { lanes: Lanes::all(width), ..Request::single(&plan, user) };
        let requests = Vec::from_iter((0..users).map(request));
        let schedule = Schedule::uncapped(&requests, Absent::Filled).unwrap().with_queries(queries);
        let demands = Vec::from_iter((0..users * width).map(|piece| piece % width));
        let call = |query| pb::AnswerRequest {
            library_id: library_id.clone(),
            ..pb::AnswerRequest::first(&[query]).unwrap()
        };
        let round = Round::draw(schedule, &demands).unwrap();
        Reader { client, calls: round.queries(0).into_iter().map(call).collect() }
    }

    /// Its CPU seconds for a round of each of `readers`, who come evenly over the time `spread`. It is the
    /// mean of so many `turns`.
    pub(crate) fn cpu(&self, readers: &[Reader], spread: Duration, turns: u32) -> f64 {
        let all_turns = || (0..turns).for_each(|_| ask(readers, spread));
        cpu([&self.server], all_turns)[0] / f64::from(turns)
    }

    fn crowd(&self, widths: &[u32], queries: Queries) -> Vec<Reader> {
        let widths = widths.iter().cycle().take(READERS as usize);
        widths.map(|&width| self.reader(1, "0", width, queries)).collect()
    }
}

impl Reader {
    async fn ask(mut self, delay: Duration) {
        tokio::time::sleep(delay).await;
        for call in self.calls {
            let mut chunks = self.client.answer(call).await.unwrap().into_inner();
            while chunks.message().await.unwrap().is_some() {}
        }
    }
}

fn ask(readers: &[Reader], spread: Duration) {
    let step = spread / readers.len() as u32;
    let tasks =
        (0..).zip(readers).map(|(place, reader)| RUNTIME.spawn(reader.clone().ask(place * step)));
    for result in RUNTIME.block_on(join_all(tasks)) {
        result.unwrap();
    }
}

/// A database's CPU for lone readers, over that for one query of as many users.
pub(crate) fn lone_readers() {
    let database = Database::of_noise();
    let site = [database.reader(READERS, "0", 1, Queries::Keys)];
    for (widths, milliseconds) in
        [(&WIDTHS[..], 0), (&WIDTHS, 100), (&WIDTHS, 1000), (&[1], 0), (&[1, 3, 15], 0)]
    {
        let crowd = database.crowd(widths, Queries::Keys);
        let spread = Duration::from_millis(milliseconds);
        let [lone, together] = race(
            7,
            [&mut || database.cpu(&crowd, spread, 2), &mut || {
                database.cpu(&site, Duration::ZERO, 2)
            }],
        );
        let case = format!("widths {widths:?} within {spread:?}");
        figure(&case, lone / together, format!("{lone:.3} s and {together:.3} s"));
    }
}

/// A database's peak anonymous MiB on 500,000 messages of 16 KiB.
pub(crate) fn many_messages() {
    const MESSAGES: u32 = 500_000;
    const MESSAGE_BYTES: usize = 16 << 10;
    let lab = Lab::new();
    lab.write("lib/file", &[]);
    let zeros = File::create(lab.path("lib/file")).unwrap();
    zeros.set_len(u64::from(MESSAGES) * MESSAGE_BYTES as u64).unwrap();
    let database = Database::of(lab, MESSAGES, MESSAGE_BYTES);
    let mebibytes = || (database.server[0].process.anonymous_bytes().unwrap() >> 20) as f64;
    figure("at rest", mebibytes(), "MiB".into());
    for (case, readers) in [
        ("one lone reader", vec![database.reader(1, "0", 16, Queries::Keys)]),
        ("200 users, M = 25%", vec![database.reader(200, "25%", 1, Queries::Keys)]),
        ("256 lone readers", database.crowd(&WIDTHS, Queries::Keys)),
    ] {
        let mut peak: f64 = 0.0;
        thread::scope(|scope| {
            let round = scope.spawn(|| ask(&readers, Duration::ZERO));
            while !round.is_finished() {
                peak = peak.max(mebibytes());
                thread::sleep(Duration::from_millis(2));
            }
        });
        figure(case, peak, "MiB".into());
    }
}
