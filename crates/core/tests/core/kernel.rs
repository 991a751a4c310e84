//! A database's answers to queries of any lanes, whatever code they are for.

use mupir_core::internal::{
    Field, Job, Lanes, Layout, Messages, Path, Program, Query, Roster, Rows, Segment, Shape, Shard,
    Split, Work,
};
use mupir_core::{Plan, Scheme, Site, limits};
use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};

use crate::reference;
use crate::support::{PATHS, class, grid, subsets};

pub(crate) fn with_selectors(shape: &Shape, selectors: &[u32]) -> Query {
    let width = (shape.segment().layout().largest_selector().ilog2() + 1) as usize;
    let mut bytes = vec![0; shape.selector_bytes() as usize];
    for bit in 0..selectors.len() * width {
        bytes[bit / 8] |= ((selectors[bit / width] >> (bit % width) & 1) as u8) << (bit % 8);
    }
    Query::new(shape.clone(), bytes.into()).unwrap()
}

/// A number from 1 to `most`, which is as likely to have few digits as many.
fn up_to(most: u32, rng: &mut StdRng) -> u32 {
    let bits = rng.random_range(0..=most.ilog2() + 1);
    rng.random_range(1..=most.min(1 << bits))
}

fn some_lanes(width: u32, rng: &mut StdRng) -> Lanes {
    let start = rng.random_range(0..width);
    let some = Lanes::new(width, start..start + up_to(width - start, rng)).unwrap();
    if rng.random() { some } else { Lanes::all(width) }
}

fn random_query(messages: u32, message_bytes: u32, rng: &mut StdRng) -> Query {
    let arrays = [subsets(1, 0, 1), subsets(4, 1, 1), subsets(5, 1, 2), grid(3, 2)];
    let array = arrays[rng.random_range(0..arrays.len())].clone();
    let mut counts = Vec::from_iter((0..array.members()).map(|_| rng.random_range(0..3)));
    counts[0] += 1;
    let slots = up_to(9, rng);
    let layout = match Field::new(rng.random_range(1..=8)) {
        Some(field) => {
            Layout::new(array, slots * field.bits(), false).unwrap().over(field).unwrap()
        }
        None => Layout::new(array, slots, rng.random_ratio(1, 4)).unwrap(),
    };
    let offset = rng.random_range(0..message_bytes.div_ceil(4));
    let length = message_bytes - offset;
    let packet_bytes = length.div_ceil(layout.packets() * up_to(3, rng));
    let segment = Segment::new(layout, offset.into(), length.into(), packet_bytes).unwrap();
    let first = rng.random_range(0..messages.div_ceil(4));
    let rows = Rows::Together(first..messages, some_lanes(up_to(messages - first, rng), rng));
    let shape = Shape::new(segment, Roster::new(counts), rows, rng.random()).unwrap();
    with_random_selectors(&shape, rng)
}

fn with_random_selectors(shape: &Shape, rng: &mut StdRng) -> Query {
    let layout = shape.segment().layout();
    let count =
        shape.roster().requests() * shape.rows().columns() * u64::from(layout.column_selectors());
    with_selectors(
        shape,
        &Vec::from_iter((0..count).map(|_| rng.random_range(0..=layout.largest_selector()))),
    )
}

#[test]
fn every_path_matches_the_reference_for_any_lanes_however_jobs_are_cut() {
    let mut rng = StdRng::seed_from_u64(20);
    for turn in 0..320 {
        // Rows of several spans, or stripes of several chunks.
        let (most_messages, most_bytes) = if turn % 4 == 0 { (10, 9000) } else { (150, 300) };
        let messages = rng.random_range(1..=most_messages);
        let message_bytes = rng.random_range(1..=most_bytes);
        let mut library = vec![vec![0; message_bytes as usize]; messages as usize];
        library.iter_mut().for_each(|message| rng.fill_bytes(message));
        let query = random_query(messages, message_bytes, &mut rng);
        let expected = reference::answer(&query, &library);

        let library = class(library.concat(), messages as usize);
        let shape = query.shape();
        let rows = shape.rows().count() as usize;
        let ways = PATHS.into_iter().flat_map(|path| [(path, Work::Even), (path, Work::Least)]);
        for (path, work) in ways {
            let program = Program::on_path(query.clone(), work, path);
            for (stripe, expected) in shape.segment().stripes().zip(&expected) {
                let row = rng.random_range(0..rows);
                let message = rng.random_range(0..messages);
                let mut total = Vec::new();
                for (rows, messages) in
                    [(0..row, 0..messages), (row..rows, 0..message), (row..rows, message..messages)]
                {
                    program.answer(&library, &Job { stripe, rows, messages }).add_to(&mut total);
                }
                assert!(total == *expected, "{turn} {path:?} {work:?}");
                assert!(
                    program.answer(&library, &Job::whole(shape, stripe)).packets == total,
                    "{turn} {path:?}"
                );
            }
        }
    }
}

#[test]
fn shards_add_up_and_a_shared_pass_gives_each_query_its_own_answer() {
    let mut rng = StdRng::seed_from_u64(23);
    for turn in 0..40 {
        let messages = rng.random_range(1..40);
        let message_bytes = rng.random_range(9000..70_000);
        let mut bytes = vec![0; (messages * message_bytes) as usize];
        rng.fill_bytes(&mut bytes);
        let whole = class(bytes, messages as usize);
        let shape = random_query(messages, message_bytes, &mut rng).shape().clone();
        let programs = Vec::from_iter(
            (0..up_to(12, &mut rng))
                .map(|_| Program::new(with_random_selectors(&shape, &mut rng), Work::Least)),
        );
        let count = rng.random_range(1..5);
        let stripe = shape.segment().stripes().last().unwrap();
        let mut totals = vec![Vec::new(); programs.len()];
        for served in (0..count).map(|index| Shard::new(index, count).unwrap()) {
            let in_pack = Messages { served, ..whole.clone() };
            let own: Vec<u8> = (0..messages)
                .filter_map(|message| in_pack.get(message))
                .flatten()
                .copied()
                .collect();
            let library = if turn % 2 == 0 {
                in_pack
            } else {
                Messages { stored: served, bytes: own.into(), ..in_pack }
            };
            let split = Split::on_disk(&shape, &library, 100_000).unwrap_or(Split::new(
                &programs[0],
                &library,
                3,
            ));
            for job in (0..split.jobs(&shape)).map(|number| split.job(&shape, stripe, number)) {
                let answers = Program::answer_together(
                    &Vec::from_iter(&programs),
                    &|message| job.stripe_of(&library, message),
                    &job,
                    Work::Even,
                );
                answers
                    .into_iter()
                    .zip(&mut totals)
                    .for_each(|(answer, total)| answer.add_to(total));
            }
        }
        for (program, total) in programs.iter().zip(totals) {
            assert!(program.answer(&whole, &Job::whole(&shape, stripe)).packets == total, "{turn}");
        }
    }
}

#[test]
fn tables_for_many_requests_match_the_reference() {
    let mut rng = StdRng::seed_from_u64(24);
    let mut library = vec![vec![0; 700]; 97];
    library.iter_mut().for_each(|message| rng.fill_bytes(message));
    for (array, width) in [(subsets(1, 0, 1), 1), (subsets(4, 1, 1), 1), (grid(3, 2), 3)] {
        let roster = Roster::of_users(&array, 130);
        let segment = Segment::new(Layout::new(array, 1, false).unwrap(), 0, 700, 700).unwrap();
        let rows = Rows::Together(0..97, Lanes::all(width));
        let shape = Shape::new(segment, roster, rows, false).unwrap();
        let query = with_random_selectors(&shape, &mut rng);
        let job = Job::whole(&shape, shape.segment().stripes().next().unwrap());
        let program = Program::on_path(query.clone(), Work::Even, Path::Tables);
        let answer = program.answer(&class(library.concat(), 97), &job);
        assert!(answer.packets == reference::answer(&query, &library)[0]);
    }
}

#[test]
fn lanes_of_a_planned_site_are_never_refused_for_their_work() {
    let mut rng = StdRng::seed_from_u64(21);
    let mut accepted = 0;
    for _ in 0..150 {
        let messages = up_to(1 << 18, &mut rng);
        let message_bytes = u64::from(up_to(1 << 12, &mut rng) << rng.random_range(0..14));
        let users = up_to(300, &mut rng);
        let site = Site::new(messages, users, 1 + up_to(9, &mut rng)).unwrap();
        let memory = format!("{}%", rng.random_range(0..90)).parse().unwrap();
        let plan = Plan::new(site, Scheme::Compact, memory, Some(message_bytes)).unwrap();
        let parts = plan.parts().iter().filter(|part| part.point().code().has_selectors());
        for segment in parts.map(|part| part.segment()) {
            let packet_bytes = segment.packet_total().clamp(1, segment.packet_bytes().into());
            let layout = segment.layout().clone();
            let segment =
                Segment::new(layout, segment.offset(), segment.length(), packet_bytes as u32)
                    .unwrap();
            for width in [1, messages, up_to(messages, &mut rng), up_to(messages, &mut rng)] {
                let roster = Roster::of_users(segment.layout().array(), up_to(users, &mut rng));
                let rows = Rows::Together(0..messages, some_lanes(width, &mut rng));
                let shape = Shape::new(segment.clone(), roster, rows, false).unwrap();
                let packets = shape.answer_packets();
                let library_packets = u64::from(messages) * u64::from(segment.layout().packets());
                let fits = packets <= library_packets.min(limits::ANSWER_PACKETS)
                    && packets * packet_bytes <= limits::STRIPE_BYTES;
                let result = shape.check(messages, message_bytes);
                assert_eq!(result.is_ok(), fits, "{result:?} {:?} {plan:?}", shape.rows());
                accepted += u32::from(fits);
            }
        }
    }
    assert!(accepted > 300, "{accepted}");
}

#[test]
fn a_stopped_program_reads_nothing_more() {
    let query = random_query(100, 300, &mut StdRng::seed_from_u64(22));
    let stripe = query.shape().segment().stripes().next().unwrap();
    let library = class(vec![1; 100 * 300], 100);
    let job = Job::whole(query.shape(), stripe);
    for path in PATHS {
        let program = Program::on_path(query.clone(), Work::Even, path);
        assert_ne!(program.answer(&library, &job).touched, 0);
        program.stop();
        assert_eq!(program.answer(&library, &job).touched, 0);
    }
}
