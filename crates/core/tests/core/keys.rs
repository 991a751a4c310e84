//! Keys against independent vectors and the reference, and the limits on what they may ask for.

use std::time::Duration;

use mupir_core::internal::{
    Absent, ClassSize, Code, Expander, Job, Key, KeyPairs, Lanes, Layout, Messages, Program, Query,
    Request, Roster, Round, Rows, Schedule, Segment, Shape, Shard, Split, SteadyShape, Work,
};
use mupir_core::{Plan, Queries, Scheme, Site, limits};
use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};
use serde_json::Value;

use crate::reference;
use crate::support::{check_round, class, grid, plan_on, subsets};

fn hex(text: &Value) -> Vec<u8> {
    let text = text.as_str().unwrap();
    (0..text.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap())
        .collect()
}

fn bits(bytes: &[u8]) -> Vec<bool> {
    (0..8 * bytes.len()).map(|i| bytes[i / 8] >> (i % 8) & 1 == 1).collect()
}

fn compact(messages: u32, users: u32, memory: &str, message_bytes: u64) -> Plan {
    let site = Site::new(messages, users, 2).unwrap();
    Plan::new(site, Scheme::Compact, memory.parse().unwrap(), Some(message_bytes)).unwrap()
}

/// One user's request of `width`, with keys where they are shorter.
fn lone(plan: &Plan, width: u32) -> Schedule {
    let request = Request { lanes: Lanes::all(width), ..Request::single(plan, 0) };
    Schedule::uncapped(&[request], Absent::Filled).unwrap().with_queries(Queries::Keys)
}

/// So many `requests` without a cache, on messages of 1,024 bytes.
fn bare_shape(requests: u32, rows: Rows, packet_bytes: u32) -> Shape {
    let layout = Layout::new(subsets(1, 0, 1), 1, false).unwrap();
    let segment = Segment::new(layout, 0, 1024, packet_bytes).unwrap();
    Shape::new(segment, Roster::new(vec![requests]), rows, false).unwrap()
}

pub(crate) fn with_random_keys(shape: &Shape, rng: &mut StdRng) -> Query {
    let positions = shape.rows().positions();
    let mut pairs = KeyPairs::default();
    for _ in 0..shape.roster().requests() * shape.rows().count() {
        pairs.push(positions, rng.random_range(0..positions), rng.random());
    }
    let [keys, _] = pairs.bytes;
    Query::new(shape.clone().with_keys().unwrap(), keys.into()).unwrap()
}

#[test]
fn keys_and_their_selectors_match_the_vectors() {
    let vectors: Value = serde_json::from_str(include_str!("../vectors/keys.json")).unwrap();
    let cases = vectors["cases"].as_array().unwrap();
    assert_eq!(cases.len(), 6);
    for case in cases {
        let [messages, wanted] = ["messages", "wanted"].map(|name| case[name].as_u64().unwrap());
        let roots =
            [0, 1].map(|at| u128::from_le_bytes(hex(&case["roots"][at]).try_into().unwrap()));
        let mut pairs = KeyPairs::default();
        let of_wanted = pairs.push(messages as u32, wanted as u32, roots);
        for (database, key) in pairs.bytes.into_iter().enumerate() {
            assert_eq!(key, hex(&case["keys"][database]));
            let expected = &bits(&hex(&case["selectors"][database]))[..messages as usize];
            assert_eq!(&reference::expand(&key)[..messages as usize], expected);
            assert_eq!(of_wanted[database] == 1, expected[wanted as usize]);

            let shape = bare_shape(1, Rows::Together(0..messages as u32, Lanes::ONE), 1024);
            let query = Query::new(shape.with_keys().unwrap(), key.into()).unwrap();
            assert!(query.selector_values().eq(expected.iter().map(|&bit| u32::from(bit))));
        }
    }
}

#[test]
fn any_run_of_leaves_matches_the_reference_and_a_pair_differs_only_where_it_is_wanted() {
    let mut rng = StdRng::seed_from_u64(1);
    for positions in [1, 127, 128, 129, 256, 257, 5000, 131_072, 131_073, 300_000] {
        let wanted = [0, positions - 1, rng.random_range(0..positions)][positions as usize % 3];
        let mut pairs = KeyPairs::default();
        pairs.push(positions, wanted, rng.random());
        let [first, second] = pairs.bytes.each_ref().map(|key| reference::expand(key));
        assert!((0..first.len()).filter(|&at| first[at] != second[at]).eq([wanted as usize]));

        let key = Key::parse(&pairs.bytes[0], positions).unwrap();
        let leaves = first.len() / 128;
        for turn in 0..20 {
            let start = if turn == 0 { 0 } else { rng.random_range(0..leaves) };
            let end = if turn == 0 { leaves } else { rng.random_range(start..=leaves) };
            let mut selectors = Vec::new();
            Expander::new(end - start).append(key, start..end, &mut selectors);
            assert!(
                bits(&selectors) == first[128 * start..128 * end],
                "{positions} {start}..{end}"
            );
        }
    }
}

#[test]
fn rounds_with_keys_decode_on_any_array_with_lanes_and_dummies() {
    let mut rng = StdRng::seed_from_u64(2);
    for turn in 0..16 {
        let array =
            [subsets(1, 0, 1), subsets(4, 1, 1), subsets(4, 1, 2), grid(2, 3)][turn % 4].clone();
        let width = [1, 2, 3][turn % 3];
        let messages = width * rng.random_range(700..1100) + rng.random_range(0..width);
        let users = array.members() + rng.random_range(0..3);
        let plan = plan_on([messages, users, 2], Code::Compact, array, rng.random_range(8..30), 3);
        let mut requests = Vec::new();
        for _ in 0..1 + turn % 3 {
            let lanes = Lanes::new(width, rng.random_range(0..width)..width).unwrap();
            requests.push(Request { lanes, ..Request::single(&plan, rng.random_range(0..users)) });
        }
        let absent = [Absent::Filled, Absent::Skipped][turn / 4 % 2];
        let schedule = Schedule::limited(&requests, absent, [4096, 3][turn / 8]).unwrap();
        let schedule = schedule.with_queries(Queries::Keys);
        assert!(schedule.batches().iter().all(|batch| batch.queries() == Queries::Keys), "{turn}");
        check_round(&requests, schedule, &mut rng);
    }
}

#[test]
fn shards_and_jobs_add_up_and_keys_share_a_pass_with_bits() {
    let mut rng = StdRng::seed_from_u64(3);
    for turn in 0..12 {
        let messages = rng.random_range(300..900);
        let mut library = vec![vec![0; 1024]; messages as usize];
        library.iter_mut().for_each(|message| rng.fill_bytes(message));
        let rows = Rows::Together(turn..messages, Lanes::all([1, 2, 5, 100][turn as usize % 4]));
        let shape = bare_shape([1, 3, 12][turn as usize % 3], rows, 1024);
        let mut noise = vec![0; shape.selector_bytes() as usize];
        rng.fill_bytes(&mut noise);
        let queries =
            [with_random_keys(&shape, &mut rng), Query::new(shape.clone(), noise.into()).unwrap()];
        let programs = queries.clone().map(|query| Program::new(query, Work::Least));

        let stripe = shape.segment().stripes().next().unwrap();
        let mut totals = [Vec::new(), Vec::new()];
        for index in 0..3 {
            let served = Shard::new(index, 3).unwrap();
            let shard = Messages { served, ..class(library.concat(), library.len()) };
            let split = Split::on_disk(&shape, &shard, 50_000).unwrap();
            for number in 0..split.jobs(&shape) {
                let job: Job = split.job(&shape, stripe, number);
                let source = |message| job.stripe_of(&shard, message);
                let answers =
                    Program::answer_together(&programs.each_ref(), &source, &job, Work::Least);
                answers
                    .into_iter()
                    .zip(&mut totals)
                    .for_each(|(answer, total)| answer.add_to(total));
            }
        }
        for (query, total) in queries.iter().zip(totals) {
            assert!(total == reference::answer(query, &library)[0], "{turn}");
        }
    }
}

#[test]
fn keys_are_sent_only_where_they_are_shorter_and_can_serve() {
    let plan = compact(1 << 21, 1, "0", 8192);
    assert_eq!(lone(&plan, 1).selector_bytes(), 2 * (32 + 17 * 14));
    assert_eq!(plan.selector_bytes(Queries::Keys), 32 + 17 * 14);
    assert_eq!(plan.selector_bytes(Queries::Bits), 1 << 18);
    assert_eq!(Key::bytes(3_300_000), 287);

    for (messages, width, expected) in [
        (664, 1, Queries::Bits),
        (665, 1, Queries::Keys),
        (8000, 8, Queries::Keys),
        (8000, 16, Queries::Bits),
    ] {
        let schedule = lone(&compact(messages, 1, "0", 8192), width);
        assert_eq!(schedule.batches()[0].queries(), expected, "{messages} {width}");
    }

    for (databases, code, reason) in
        [(3, Code::Compact, "exactly 2 databases"), (2, Code::Aligned, "--scheme compact")]
    {
        let plan = plan_on([1000, 1, databases], code, subsets(1, 0, 1), 100, 10);
        assert!(plan.check_queries(Queries::Bits).is_ok());
        assert!(plan.check_queries(Queries::Keys).unwrap_err().to_string().contains(reason));
        assert_eq!(lone(&plan, 1).batches()[0].queries(), Queries::Bits);
    }
}

#[test]
fn malformed_keys_are_refused_with_the_reason() {
    let shape = bare_shape(2, Rows::Together(0..1000, Lanes::ONE), 1024);
    let query = with_random_keys(&shape, &mut StdRng::seed_from_u64(4));
    let refusal = |change: fn(&mut Vec<u8>)| {
        let mut keys = query.selectors().to_vec();
        change(&mut keys);
        Query::new(query.shape().clone(), keys.into()).unwrap_err().to_string()
    };
    assert!(refusal(|keys| keys.push(0)).contains("one key per user and lane"));
    assert!(refusal(|keys| keys.truncate(83)).contains("one key per user and lane"));
    assert!(refusal(|keys| keys[83 + 16 + 17] |= 1).contains("lowest bit"));
    assert!(refusal(|keys| keys[32] |= 4).contains("at most 3"));

    let apart = bare_shape(1, Rows::Apart(0..1000), 1024);
    assert!(apart.with_keys().err().unwrap().to_string().contains("together"));
    let three = plan_on([1000, 1, 3], Code::Compact, subsets(1, 0, 1), 100, 10);
    let two_slots = lone(&three, 1).batches()[0].shapes()[0].clone();
    assert!(two_slots.with_keys().err().unwrap().to_string().contains("one slot"));
}

#[test]
fn a_short_query_buys_no_more_than_its_bits_would_and_no_job_expands_much() {
    const MESSAGES: u32 = 1 << 21;
    let shape = |requests: u32, width: u32, packet_bytes: u32| {
        let rows = Rows::Together(0..MESSAGES, Lanes::all(width));
        bare_shape(requests, rows, packet_bytes).with_keys().unwrap()
    };
    let query =
        |shape: Shape| Query::new(shape.clone(), vec![0; shape.selector_bytes() as usize].into());

    let too_many = query(shape(1025, 1, 1024)).unwrap_err().to_string();
    assert!(too_many.contains("that the keys expand to"), "{too_many}");
    let tiny_stripes = shape(1, 1, 1).check(MESSAGES, 1024).unwrap_err().to_string();
    assert!(tiny_stripes.contains("the work"), "{tiny_stripes}");

    let size = ClassSize { messages: MESSAGES, message_bytes: 1024 };
    let library = Messages { size, ..class(vec![0], 1) };
    for width in [1, 3, 8] {
        let largest = shape(1024, width, 1024);
        largest.check(MESSAGES, 1024).unwrap();
        let program = Program::new(query(largest.clone()).unwrap(), Work::Least);
        let stripe = largest.segment().stripes().next().unwrap();
        for split in [
            Split::new(&program, &library, 1),
            Split::on_disk(&largest, &library, 1 << 28).unwrap(),
        ] {
            let job = split.job(&largest, stripe, 0);
            let columns = job.rows.len() * job.messages.len() / width as usize;
            assert!(1024 / 8 * columns as u64 <= limits::EXPANDED_JOB_BYTES, "{width} {columns}");
        }
    }
}

#[test]
fn the_controls_keys_give_the_same_selectors_and_show_the_path() {
    let plan = compact(1024, 1, "0", 8192);
    let (mut agree_left, mut agree_right) = (0, 0);
    for _ in 0..100 {
        let round = Round::draw(lone(&plan, 1), &[1023]).unwrap();
        let honest = [0, 1].map(|database| round.queries(database).remove(0).1);
        let leaking = Query::with_leaking_keys(honest.each_ref());
        assert!(leaking[1].selector_values().eq(honest[1].selector_values()));
        let key = leaking[0].selectors();
        agree_left += u32::from(key[16] & 1 == key[32] & 1);
        agree_right += u32::from(key[16] & 1 == key[32] >> 1);
    }
    assert!(agree_left == 100 && agree_right < 100, "{agree_left} {agree_right}");
}

#[test]
fn steady_rounds_warn_of_a_heavy_upload_or_a_grown_window_and_name_the_cure() {
    let window = Duration::from_millis(250);
    let warnings = |plan: Plan, queries: Queries| {
        let shape = SteadyShape::new(&plan.clone().into(), 2_000_000, window).unwrap();
        shape.warnings(&plan, queries, window).join("\n")
    };
    let large = || compact(1 << 20, 1, "0", 8192);
    assert!(warnings(large(), Queries::Bits).ends_with("download; use --queries keys"));
    assert_eq!(warnings(large(), Queries::Keys), "");
    assert_eq!(warnings(compact(1000, 1, "0", 8192), Queries::Bits), "");
    let tiny = warnings(compact(1 << 20, 1, "0", 256), Queries::Keys);
    assert!(tiny.ends_with("download; pack the library with a larger --message-size"), "{tiny}");
    let slow = warnings(compact(200_000, 30, "10%", 256 << 10), Queries::Keys);
    assert!(slow.contains("raise --steady") && !slow.contains("upload"), "{slow}");
}
