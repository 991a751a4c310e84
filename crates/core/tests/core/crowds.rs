//! Queries of different widths in one pass, and the jobs that let them meet.

use std::time::Duration;

use mupir_core::internal::{
    Array, ClassSize, Job, Lanes, Layout, Messages, Program, Query, Roster, Rows, Segment, Shape,
    Shard, Split, SteadyShape, Work,
};
use mupir_core::{Plan, Scheme, Site, limits};
use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};

use crate::keys::with_random_keys;
use crate::reference;
use crate::support::{PATHS, class, grid, subsets};

fn shape(array: &Array, users: u32, message_bytes: u32, rows: Rows) -> Shape {
    let layout = Layout::new(array.clone(), 1, false).unwrap();
    let packet_bytes = message_bytes.div_ceil(layout.packets());
    let segment = Segment::new(layout, 0, message_bytes.into(), packet_bytes).unwrap();
    Shape::new(segment, Roster::of_users(array, users), rows, false).unwrap()
}

fn with_bits(shape: Shape, fill: impl FnOnce(&mut [u8])) -> Query {
    let mut bits = vec![0; shape.selector_bytes() as usize];
    fill(&mut bits);
    Query::new(shape, bits.into()).unwrap()
}

/// A lone reader's query on messages of 8 KiB.
fn lone(messages: u32, lanes: Lanes) -> Program {
    let shape = shape(&subsets(1, 0, 1), 1, 8192, Rows::Together(0..messages, lanes));
    Program::new(with_bits(shape, |_| ()), Work::Least)
}

/// Enough to cut jobs for, though it has no bytes.
fn sized(messages: u32) -> Messages {
    Messages::new(ClassSize { messages, message_bytes: 8192 }, Vec::new().into())
}

#[test]
fn queries_of_nested_widths_each_get_their_own_answer_from_one_pass() {
    let mut rng = StdRng::seed_from_u64(1);
    for turn in 0..48 {
        let array = [subsets(1, 0, 1), subsets(3, 1, 1), grid(2, 2)][turn % 3].clone();
        let (messages, message_bytes) = match turn % 4 {
            0 => (rng.random_range(70..200), 3072),
            _ => (rng.random_range(70..2500), rng.random_range(1..50)),
        };
        let mut library = vec![vec![0; message_bytes as usize]; messages as usize];
        library.iter_mut().for_each(|message| rng.fill_bytes(message));
        let first = rng.random_range(0..6);
        let mut queries = Vec::new();
        for _ in 0..rng.random_range(2..6) {
            let rows = Rows::Together(first..messages, Lanes::all(1 << rng.random_range(0..=6)));
            let shape = shape(&array, rng.random_range(1..4), message_bytes, rows);
            queries.push(if rng.random() {
                with_random_keys(&shape, &mut rng)
            } else {
                with_bits(shape, |bits| rng.fill_bytes(bits))
            });
        }

        let path = PATHS[turn / 12];
        let programs = Vec::from_iter(
            queries.iter().map(|query| Program::on_path(query.clone(), Work::Even, path)),
        );
        let programs = Vec::from_iter(&programs);
        assert!(programs.iter().all(|program| program.joins(programs[0])));
        let widest = Program::widest(&programs);
        let whole = Job::whole(widest, widest.segment().stripes().next().unwrap());
        let cut = rng.random_range(0..messages);
        let shards = rng.random_range(1..3);
        let mut totals = vec![Vec::new(); queries.len()];
        for served in (0..shards).map(|index| Shard::new(index, shards).unwrap()) {
            let shard = Messages { served, ..class(library.concat(), library.len()) };
            for messages in [0..cut, cut..messages] {
                let job = Job { messages, ..whole.clone() };
                let source = |message| job.stripe_of(&shard, message);
                let answers = Program::answer_together(&programs, &source, &job, Work::Even);
                for (answer, total) in answers.into_iter().zip(&mut totals) {
                    answer.add_to(total);
                }
            }
        }
        for (query, total) in queries.iter().zip(totals) {
            assert!(total == reference::answer(query, &library)[0], "{turn}");
        }
    }
}

#[test]
fn a_pass_for_several_widths_reads_each_message_once_whatever_is_selected() {
    let library = class(vec![1; 1000 * 64], 1000);
    for selectors in [0x00, 0x5a, 0xff] {
        let programs = [1, 4, 16].repeat(4).into_iter().map(|width| {
            let shape = shape(&subsets(1, 0, 1), 1, 64, Rows::Together(0..1000, Lanes::all(width)));
            Program::new(with_bits(shape, |bits| bits.fill(selectors)), Work::Least)
        });
        let programs = Vec::from_iter(programs);
        let programs = Vec::from_iter(&programs);
        let widest = Program::widest(&programs);
        let job = Job::whole(widest, widest.segment().stripes().next().unwrap());
        let source = |message| job.stripe_of(&library, message);
        let answers = Program::answer_together(&programs, &source, &job, Work::Even);
        assert_eq!(answers.iter().map(|answer| answer.touched).sum::<usize>(), 1000 * 64);
    }
}

#[test]
fn lone_readers_have_the_same_jobs_if_their_widths_nest() {
    const MESSAGES: u32 = 1 << 17;
    let library = sized(MESSAGES);
    let narrowest = lone(MESSAGES, Lanes::ONE);
    let common = Split::new(&narrowest, &library, 2);
    assert!(common.has_all_rows());
    for width in [2, 16, 64] {
        let program = lone(MESSAGES, Lanes::all(width));
        assert!(program.joins(&narrowest) && Split::new(&program, &library, 2) == common);
    }
    for lanes in [Lanes::all(3), Lanes::all(128), Lanes::new(4, 0..2).unwrap()] {
        assert!(!lone(MESSAGES, lanes).joins(&narrowest), "{lanes:?}");
    }
    assert!(!lone(MESSAGES - 1, Lanes::all(2)).joins(&narrowest));
}

#[test]
fn no_job_lists_many_messages_however_large_the_library() {
    const MESSAGES: u32 = limits::MESSAGES as u32;
    let library = sized(MESSAGES);
    for (users, width) in [(1, 1), (1, 3), (1, 1024), (32, 1), (20, 5)] {
        let rows = Rows::Together(0..MESSAGES, Lanes::all(width));
        let shape = shape(&subsets(1, 0, 1), users, 8192, rows).with_keys().unwrap();
        shape.check(MESSAGES, 8192).unwrap();
        let program = Program::new(with_bits(shape.clone(), |_| ()), Work::Least);
        let stripe = shape.segment().stripes().next().unwrap();
        for split in
            [Split::new(&program, &library, 1), Split::on_disk(&shape, &library, 1 << 30).unwrap()]
        {
            let job = split.job(&shape, stripe, 0);
            let columns = job.rows.len() * job.messages.len() / width as usize;
            assert!(columns <= 1 << 15, "{users} {width}: {columns}");
        }
    }
}

#[test]
fn a_lone_reader_of_a_large_library_takes_a_power_of_two_and_still_uses_its_rate() {
    let window = Duration::from_millis(250);
    let steady = |messages: u32, bits: u64| {
        let site = Site::new(messages, 1, 2).unwrap();
        let plan = Plan::new(site, Scheme::Compact, Default::default(), Some(8192)).unwrap();
        SteadyShape::new(&plan.into(), bits, window).unwrap()
    };
    for bits in (1..60).map(|step| 600_000 * step) {
        let shape = steady(1 << 17, bits);
        let used = 8.0 * shape.answer_bytes as f64 / shape.period.as_secs_f64() / bits as f64;
        assert!(shape.width.is_power_of_two() && (0.88..0.99).contains(&used), "{shape:?}");
        assert!((window / 2..=window).contains(&shape.period), "{shape:?}");
    }
    assert_eq!([steady(1 << 17, 4_000_000).width, steady(1000, 4_000_000).width], [4, 7]);
}
