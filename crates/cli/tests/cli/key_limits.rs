//! Keys that are malformed or ask for too much, and what sound ones may cost a database.

use bytes::Bytes;
use futures_util::future::join_all;
use mupir_core::internal::KeyPairs;
use mupir_wire::pb::database_client::DatabaseClient;
use mupir_wire::pb::{self, query::Rows};
use tonic::transport::Channel;
use tonic::{Code, Status};

use crate::shards::front;
use crate::support::spy::{RUNTIME, channel};
use crate::support::{Lab, Server, noise, until};

const MESSAGE_BYTES: usize = 64;
/// Where a key has the fix of its first level, and that level's flags.
const FIRST_FIX: usize = 16;
const FIRST_FLAGS: usize = 32;

struct Caller {
    client: DatabaseClient<Channel>,
    library_id: Bytes,
}

impl Caller {
    fn to(server: &Server) -> Self {
        let mut client = DatabaseClient::new(channel(server));
        let description = until("a description", || {
            RUNTIME.block_on(client.describe(pb::DescribeRequest::default())).ok()
        });
        Self { client, library_id: description.into_inner().library_id }
    }

    async fn answer(&self, query: pb::Query) -> Result<Vec<u8>, Status> {
        let library_id = self.library_id.clone();
        let request = pb::AnswerRequest { library_id, query: Some(query), ..Default::default() };
        let mut chunks = self.client.clone().answer(request).await?.into_inner();
        let mut answer = Vec::new();
        while let Some(chunk) = chunks.message().await? {
            answer.extend_from_slice(&chunk.data);
        }
        Ok(answer)
    }
}

/// A library of one file, and that file, which fills so many `messages`.
fn library(messages: u32) -> (Lab, Vec<u8>) {
    let lab = Lab::new();
    let file = noise("file", messages as usize * MESSAGE_BYTES);
    lab.write("lib/file", &file);
    lab.run(&format!("pack lib -o lib.pack --message-size {MESSAGE_BYTES}")).ok();
    (lab, file)
}

/// Both databases' queries, in which each of `users` wants the message at `position` of every lane.
fn queries(messages: u32, users: u32, width: u32, position: u32) -> [pb::Query; 2] {
    let mut pairs = KeyPairs::default();
    for key in 0..u128::from(users * width) {
        pairs.push(messages.div_ceil(width), position, [key, !key]);
    }
    let layout = Some(pb::Layout { group: 1, slots: 1, ..Default::default() });
    let length = MESSAGE_BYTES as u64;
    pairs.bytes.map(|keys| pb::Query {
        segment: Some(pb::Segment {
            layout: layout.clone(),
            offset: 0,
            length,
            packet_bytes: length as u32,
        }),
        users,
        rows: Some(Rows::Together(pb::MessageRange { start: 0, end: messages })),
        lanes: Some(pb::Lanes { width, start: 0, end: width }),
        keys: keys.into(),
        ..Default::default()
    })
}

fn sum(first: &[u8], second: &[u8]) -> Vec<u8> {
    first.iter().zip(second).map(|(one, other)| one ^ other).collect()
}

/// The most memory that `server` has held so far.
fn peak_bytes(server: &Server) -> u64 {
    let status = format!("/proc/{}/status", server.process.child.id());
    let status = std::fs::read_to_string(status).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
}

#[test]
fn a_database_and_a_front_refuse_bad_keys_with_the_reason() {
    const MESSAGES: u32 = 1 << 14;
    let (lab, _) = library(MESSAGES);
    let database = lab.server("serve lib.pack --max-users 100");
    let shard = lab.server("serve lib.pack --shard 1/1");
    let front = front(&lab, &[&shard], "--max-users 100");

    let asking = |messages, users| queries(messages, users, 1, 0)[0].clone();
    let changed = |change: fn(&mut pb::Query)| {
        let mut query = asking(MESSAGES, 2);
        change(&mut query);
        query
    };
    let with_keys = |change: fn(&mut Vec<u8>)| {
        let query = asking(MESSAGES, 2);
        let mut keys = query.keys.to_vec();
        change(&mut keys);
        pb::Query { keys: keys.into(), ..query }
    };
    let malformed = [
        (with_keys(|keys| keys.push(0)), "one key per user and lane"),
        (with_keys(|keys| keys.truncate(keys.len() / 2)), "one key per user and lane"),
        (with_keys(|keys| keys[FIRST_FIX] |= 1), "lowest bit"),
        (with_keys(|keys| keys[FIRST_FLAGS] |= 4), "at most 3"),
        (changed(|query| query.selectors = vec![0].into()), "not both"),
        (changed(|query| layout(query).slots = 2), "one slot"),
        (changed(|query| layout(query).extras = true), "no extras"),
        (
            changed(|query| query.rows = Some(Rows::Apart(pb::MessageRange { start: 0, end: 9 }))),
            "`together`",
        ),
        (
            changed(|query| {
                query.lanes = Some(pb::Lanes { width: 1 << 27, start: 0, end: 1 << 27 })
            }),
            "must name a message",
        ),
    ];
    let too_large = [
        (asking(MESSAGES, 101), "number of users"),
        (asking(2 * MESSAGES, 1), "message number"),
        (asking(1 << 26, 33), "that the keys expand to"),
        (asking(u32::MAX, 1), "number of columns"),
    ];
    for server in [&database, &front] {
        let caller = Caller::to(server);
        for (cases, code) in
            [(&malformed[..], Code::InvalidArgument), (&too_large, Code::OutOfRange)]
        {
            for (query, words) in cases {
                let status = RUNTIME.block_on(caller.answer(query.clone())).unwrap_err();
                assert!(
                    status.code() == code && status.message().contains(words),
                    "{words}: {status}"
                );
            }
        }
    }
    assert_eq!([&database, &shard].map(|server| server.metric("jobs_total")), [0, 0]);
}

fn layout(query: &mut pb::Query) -> &mut pb::Layout {
    query.segment.as_mut().unwrap().layout.as_mut().unwrap()
}

#[test]
fn neither_a_shard_nor_its_front_holds_a_whole_expansion() {
    const MESSAGES: u32 = 1 << 17;
    const USERS: u32 = 4096;
    const EXPANSION_BYTES: u64 = MESSAGES as u64 * USERS as u64 / 8;
    let (lab, file) = library(MESSAGES);
    let shard = lab.server("serve lib.pack --shard 1/1 --threads 1");
    let front = front(&lab, &[&shard], "");
    let caller = Caller::to(&front);
    let before = [&shard, &front].map(peak_bytes);

    let [first, second] = queries(MESSAGES, USERS, 1, 70_000)
        .map(|query| RUNTIME.block_on(caller.answer(query)).unwrap());
    let wanted = &file[70_000 * MESSAGE_BYTES..][..MESSAGE_BYTES];
    assert!(sum(&first, &second) == wanted.repeat(USERS as usize));
    for (server, before) in [&shard, &front].into_iter().zip(before) {
        let growth = peak_bytes(server) - before;
        assert!(growth < EXPANSION_BYTES / 2, "{growth}");
    }
}

#[test]
fn lone_readers_of_several_widths_share_jobs_and_each_gets_its_own_messages() {
    const MESSAGES: u32 = 1 << 16;
    let (lab, file) = library(MESSAGES);
    let database = lab.server("serve lib.pack --threads 1");
    let caller = Caller::to(&database);
    // The two queries of a pair go in two waves, so any job that is shared serves different widths.
    let widths = [1, 2, 4, 8, 16, 32, 64];
    let pairs = widths.map(|width| queries(MESSAGES, 1, width, 777));
    until("a shared job", || {
        let [first, second] = [0, 1].map(|side| {
            RUNTIME.block_on(join_all(pairs.iter().map(|pair| caller.answer(pair[side].clone()))))
        });
        for ((first, second), width) in first.into_iter().zip(second).zip(widths) {
            let bytes = width as usize * MESSAGE_BYTES;
            assert!(
                sum(&first.unwrap(), &second.unwrap()) == file[777 * bytes..][..bytes],
                "{width}"
            );
        }
        (database.metric("shared_jobs_total") > 0).then_some(())
    });
}
