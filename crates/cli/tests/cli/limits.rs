//! Requests past a limit are refused before any work.

use mupir_wire::pb::database_client::DatabaseClient;
use mupir_wire::pb::{self, layout::Array, query::Rows};
use tonic::Code;

use crate::support::proxy::Proxy;
use crate::support::spy::{RUNTIME, channel};
use crate::support::{Lab, dbs};

#[test]
fn a_tiny_query_buys_no_large_work() {
    const SIZE: u64 = 8 << 20;
    let lab = Lab::two(SIZE as usize);
    let server = lab.server("serve lib.pack --max-users 100");
    let mut client = DatabaseClient::new(channel(&server));
    let library_id =
        RUNTIME.block_on(client.describe(pb::DescribeRequest {})).unwrap().into_inner().library_id;
    let query = |group, copies, packet_bytes, rows: Rows, selectors: usize| pb::Query {
        segment: Some(pb::Segment {
            layout: Some(pb::Layout { group, copies, slots: 1, ..Default::default() }),
            offset: 0,
            length: SIZE,
            packet_bytes,
        }),
        users: group,
        rows: Some(rows),
        selectors: vec![0xff; selectors].into(),
        ..Default::default()
    };
    let all = |end| Rows::Together(pb::MessageRange { start: 0, end });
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
        let request = pb::AnswerRequest {
            library_id: library_id.clone(),
            query: Some(query),
            ..Default::default()
        };
        let status = RUNTIME.block_on(client.answer(request)).unwrap_err();
        assert!(status.code() == code && status.message().contains(words), "{words}: {status}");
    }
    let stale = RUNTIME.block_on(client.answer(pb::AnswerRequest::default())).unwrap_err();
    assert_eq!(stale.code(), Code::FailedPrecondition);
    assert_eq!(server.metric("answer_bytes_total"), 0);
    assert!(server.process.anonymous_bytes().is_none_or(|bytes| bytes < 64 << 20));
}

#[test]
fn streams_past_the_limit_are_refused_until_one_ends() {
    let lab = Lab::two(24 << 20);
    let (full, [other]) = (lab.server("serve lib.pack --max-streams 1"), lab.databases::<1>());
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
    lab.run("plan --messages 4000000000 --users 1 --databases 2").fails(2, &["limit is 2097152"]);
}
