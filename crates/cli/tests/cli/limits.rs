//! Requests past a limit are refused before any work.

use std::time::Duration;

use bytes::Bytes;
use mupir_wire::pb::database_client::DatabaseClient;
use mupir_wire::pb::{self, layout::Array, query::Rows};
use tokio::time::timeout;
use tonic::transport::Channel;
use tonic::{Code, Status, Streaming};

use crate::support::proxy::Proxy;
use crate::support::spy::{RUNTIME, channel};
use crate::support::{Lab, Server, dbs};

/// Its table takes 94 MiB.
const LARGE_ARRAY: pb::Subsets = pb::Subsets { points: 19, block_points: 9, member_points: 2 };
const LARGE_ARRAY_MEMBERS: usize = 171;

/// A database, and calls to it that no client would make.
struct Database {
    server: Server,
    client: DatabaseClient<Channel>,
    library_id: Bytes,
}

impl Database {
    fn start(lab: &Lab, flags: &str) -> Self {
        let server = lab.server(&format!("serve lib.pack {flags}"));
        let mut client = DatabaseClient::new(channel(&server));
        let description =
            RUNTIME.block_on(client.describe(pb::DescribeRequest::default())).unwrap();
        Self { server, client, library_id: description.into_inner().library_id }
    }

    async fn answer(&self, query: pb::Query) -> Result<Streaming<pb::Chunk>, Status> {
        let library_id = self.library_id.clone();
        let request = pb::AnswerRequest { library_id, query: Some(query), ..Default::default() };
        Ok(self.client.clone().answer(request).await?.into_inner())
    }

    #[track_caller]
    fn refuses(&self, query: pb::Query, code: Code, words: &str) {
        let status = RUNTIME.block_on(self.answer(query)).unwrap_err();
        assert!(status.code() == code && status.message().contains(words), "{words}: {status}");
    }

    /// The most memory that it has held so far.
    fn peak_bytes(&self) -> u64 {
        let status = format!("/proc/{}/status", self.server.process.child.id());
        let status = std::fs::read_to_string(status).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
    }
}

fn all(messages: u32) -> Rows {
    Rows::Together(pb::MessageRange { start: 0, end: messages })
}

fn plain(group: u32, copies: u32, length: u64, packet_bytes: u32) -> pb::Segment {
    let layout = Some(pb::Layout { group, copies, slots: 1, ..Default::default() });
    pb::Segment { layout, offset: 0, length, packet_bytes }
}

fn on_large_array(length: u64, packet_bytes: u32) -> pb::Segment {
    let array = Some(Array::Subsets(LARGE_ARRAY));
    let layout = Some(pb::Layout { array, slots: 1, ..Default::default() });
    pb::Segment { layout, offset: 0, length, packet_bytes }
}

/// A query of `users` users, with `selectors` bytes of selectors that select all.
fn query(segment: pb::Segment, users: u32, rows: Rows, selectors: usize) -> pb::Query {
    let selectors = vec![0xff; selectors].into();
    pb::Query { segment: Some(segment), users, rows: Some(rows), selectors, ..Default::default() }
}

#[test]
fn a_tiny_query_buys_no_large_work() {
    const SIZE: u64 = 8 << 20;
    let lab = Lab::two(SIZE as usize);
    let mut database = Database::start(&lab, "--max-users 100");
    let query = |group, copies, packet_bytes, rows: Rows, selectors: usize| {
        query(plain(group, copies, SIZE, packet_bytes), group, rows, selectors)
    };
    let repeats = Rows::Listed(pb::RowList { lengths: vec![8000], messages: vec![0; 8000] });
    let on = |array| {
        let mut query = query(1, 0, 4096, all(2), 1);
        query.segment.as_mut().unwrap().layout.as_mut().unwrap().array = Some(array);
        query
    };
    let table = |cells| on(Array::Table(pb::Table { members: 2, cells }));
    let asking = |requests| pb::Query { users: 0, requests, ..query(2, 1, 4096, all(2), 1) };
    let subsets = pb::Subsets { points: 4096, block_points: 1, member_points: 2 };
    for (query, code, words) in [
        (
            on(Array::Grid(pb::Grid { values: 30, axes: 30 })),
            Code::OutOfRange,
            "packets in a stripe",
        ),
        (
            on(Array::Grid(pb::Grid { values: 2000, axes: 2 })),
            Code::OutOfRange,
            "times its members",
        ),
        (on(Array::Subsets(subsets)), Code::OutOfRange, "members of an array"),
        (table(vec![1, 1, 0, 0]), Code::InvalidArgument, "only once in any row"),
        (table(vec![0; 70_000]), Code::OutOfRange, "cells in the array"),
        (asking(vec![u32::MAX, 1]), Code::OutOfRange, "number of users"),
        (asking(vec![1]), Code::InvalidArgument, "each member"),
        (asking(vec![0, 0]), Code::InvalidArgument, "needs a user"),
        (query(64, 32, 1, all(2), 16), Code::OutOfRange, "packets in a stripe"),
        (query(1, 0, 1, all(2), 1), Code::OutOfRange, "the work"),
        (query(1, 0, 4096, repeats, 1000), Code::OutOfRange, "the work"),
        (query(1, 0, u32::MAX, all(2), 1), Code::OutOfRange, "bytes in a stripe"),
        (query(100, 0, 4096, all(2), 25), Code::OutOfRange, "answer packets"),
        (query(101, 0, 4096, all(2), 26), Code::OutOfRange, "number of users"),
        (query(1, 0, 4096, all(3), 1), Code::OutOfRange, "message number"),
        (query(1, 0, 4096, all(2), 40 << 20), Code::OutOfRange, "limit"),
        (query(1, 0, 4096, all(2), 2), Code::InvalidArgument, "one value per user"),
        (query(1, 0, 0, all(2), 1), Code::InvalidArgument, "at least 1"),
        (pb::Query::default(), Code::InvalidArgument, "needs rows"),
    ] {
        database.refuses(query, code, words);
    }
    let stale = RUNTIME.block_on(database.client.answer(pb::AnswerRequest::default())).unwrap_err();
    assert_eq!(stale.code(), Code::FailedPrecondition);
    assert_eq!(database.server.metric("answer_bytes_total"), 0);
    assert!(database.server.process.anonymous_bytes().is_none_or(|bytes| bytes < 64 << 20));
}

#[test]
fn a_query_is_refused_before_its_table_is_built() {
    const SIZE: u64 = 1 << 20;
    let lab = Lab::two(SIZE as usize);
    let database = Database::start(&lab, "");
    let before = database.peak_bytes();
    let lone = |length, rows: Rows, selectors: usize| {
        let mut requests = vec![0; LARGE_ARRAY_MEMBERS];
        requests[7] = 1;
        pb::Query { requests, ..query(on_large_array(length, 12), 0, rows, selectors) }
    };
    let repeats = Rows::Listed(pb::RowList { lengths: vec![8000], messages: vec![0; 8000] });
    let crowd = query(on_large_array(SIZE, 12), 4096, all(2), 1024);
    for (query, code, words) in [
        (lone(SIZE, all(8), 1), Code::OutOfRange, "message number"),
        (lone(SIZE + 1, all(2), 1), Code::OutOfRange, "byte range"),
        (lone(SIZE, all(2), 2), Code::InvalidArgument, "one value per user"),
        (lone(SIZE, repeats, 1000), Code::OutOfRange, "the work"),
        (crowd, Code::OutOfRange, "answer packets"),
    ] {
        database.refuses(query, code, words);
    }
    assert!(database.peak_bytes() < before + (20 << 20));
}

#[test]
fn a_prefetch_of_tiny_packets_is_refused_unless_they_are_few() {
    const SIZE: u64 = 8 << 20;
    let lab = Lab::two(SIZE as usize);
    let database = Database::start(&lab, "");
    let prefetch = |segment: pb::Segment| {
        let request = pb::PrefetchRequest {
            library_id: database.library_id.clone(),
            segment: Some(segment),
            hash_only: true,
            ..Default::default()
        };
        RUNTIME.block_on(database.client.clone().prefetch(request)).map(drop)
    };
    for segment in [plain(1, 1, SIZE, 1), plain(2, 1, SIZE, 2), on_large_array(SIZE, 1)] {
        let status = prefetch(segment).unwrap_err();
        assert!(status.code() == Code::OutOfRange && status.message().contains("larger packets"));
    }
    prefetch(plain(1, 1, SIZE, 8)).unwrap();
    prefetch(plain(2048, 1, 2048, 1)).unwrap();
}

#[test]
fn cancelled_calls_hold_no_more_memory_than_their_slots_allow() {
    const SIZE: u64 = 1 << 20;
    let lab = Lab::two(SIZE as usize);
    let database = Database::start(&lab, "--max-streams 1");
    let before = database.peak_bytes();
    let query = query(on_large_array(SIZE, 12), 1, all(2), 1);
    for _ in 0..24 {
        let call =
            async { timeout(Duration::from_millis(3), database.answer(query.clone())).await };
        drop(RUNTIME.block_on(call));
    }
    database.server.await_metric("streams", 0);
    RUNTIME.block_on(database.answer(query)).unwrap();
    assert!(database.peak_bytes() < before + (300 << 20));
}

#[test]
fn a_cancelled_call_stops_in_the_middle_of_a_job() {
    const MESSAGES: u32 = 256;
    const SIZE: u64 = 256 << 10;
    let lab = Lab::sample(MESSAGES, SIZE);
    let database = Database::start(&lab, "--threads 1");
    // One job, which sums the library for 4,096 users, and once more for each further slot.
    let mut segment = plain(4096, 4095, SIZE, 10);
    segment.layout.as_mut().unwrap().slots = 7;
    let query = query(segment, 4096, all(MESSAGES), 4096 * MESSAGES as usize * 3 / 8);
    let mut answer = RUNTIME.block_on(database.answer(query)).unwrap();
    let heartbeat = RUNTIME.block_on(answer.message()).unwrap().unwrap();
    assert!(heartbeat.data.is_empty());
    drop(answer);
    database.server.await_metric("streams", 0);
    assert!(database.server.metric("even_work_bytes_total") < 7 * u64::from(MESSAGES) * SIZE);
}

#[test]
fn work_is_even_where_a_lane_has_few_messages() {
    const MESSAGES: u32 = 771;
    const SIZE: u64 = 1000;
    let lab = Lab::sample(MESSAGES, SIZE);
    let database = Database::start(&lab, "");
    // The shortest lane has 257 messages at width 3, and 192 at width 4.
    for (width, lanes, messages_read) in
        [(1, 0..1, 0), (3, 0..3, 0), (4, 0..4, MESSAGES), (4, 3..4, 192), (128, 0..128, MESSAGES)]
    {
        let columns = (0..MESSAGES).filter(|k| lanes.contains(&(k % width))).count();
        for selectors in [0x00, 0x5a, 0xff] {
            let before = database.server.metric("even_work_bytes_total");
            let query = pb::Query {
                lanes: Some(pb::Lanes { width, start: lanes.start, end: lanes.end }),
                selectors: vec![selectors; columns.div_ceil(8)].into(),
                ..query(plain(1, 0, SIZE, SIZE as u32), 1, all(MESSAGES), 0)
            };
            let mut answer = RUNTIME.block_on(database.answer(query)).unwrap();
            while RUNTIME.block_on(answer.message()).unwrap().is_some() {}
            let read = database.server.metric("even_work_bytes_total") - before;
            assert_eq!(read, u64::from(messages_read) * SIZE, "{width} {lanes:?} {selectors}");
        }
    }
}

#[test]
fn streams_past_the_limit_are_refused_until_one_ends() {
    let lab = Lab::two(24 << 20);
    let full = lab.server("serve lib.pack --max-streams 1");
    let [other] = lab.databases::<1>();
    let proxy = Proxy::to(&full);
    proxy.hold_after(100_000);
    let holder = lab.spawn(&format!("get a --db {proxy} --db {other} --timeout 1h"));
    proxy.await_hold();
    lab.run(&format!("list --db {full}")).fails(1, &["limit of 1 streams"]);
    lab.run(&format!("health {full}")).ok();
    drop((holder, proxy));
    full.await_metric("streams", 0);
    lab.run(&format!("list --db {full}")).ok();
}

#[test]
fn a_site_or_a_spool_past_its_limit_is_refused() {
    let lab = Lab::two(6000);
    let servers = lab.databases::<2>();
    let coordinate = format!("coordinate {} --memory 1/3 --listen 127.0.0.1:0", dbs(&servers));
    lab.run(&format!("{coordinate} --users 3 --spool-limit 8999"))
        .fails(1, &["9000 bytes", "--spool-limit"]);
    lab.run(&format!("{coordinate} --users 3 --spool-dir nowhere")).fails(1, &["--spool-dir"]);
    lab.run(&format!("{coordinate} --users 4000000000")).fails(2, &["limit is 4096"]);
    lab.run("plan --messages 4000000000 --users 1 --databases 2").fails(2, &["limit is 67108864"]);
}
