//! A database's answers to queries of any lanes, whatever code they are for.

use mupir_core::internal::{
    Job, Lanes, Layout, Program, Query, Roster, Rows, Segment, Shape, Work,
};
use mupir_core::{Plan, Scheme, Site, limits};
use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};

use crate::reference;
use crate::support::{PATHS, grid, subsets};

pub(crate) fn with_selectors(shape: &Shape, selectors: &[u32]) -> Query {
    let width = (shape.segment().layout().slots().ilog2() + 1) as usize;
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
    let layout = Layout::new(array, slots, rng.random_ratio(1, 4)).unwrap();
    let offset = rng.random_range(0..message_bytes.div_ceil(4));
    let length = message_bytes - offset;
    let packet_bytes = length.div_ceil(layout.packets() * up_to(3, rng));
    let segment = Segment::new(layout, offset.into(), length.into(), packet_bytes).unwrap();
    let first = rng.random_range(0..messages.div_ceil(4));
    let rows = Rows::Together(first..messages, some_lanes(up_to(messages - first, rng), rng));
    let shape = Shape::new(segment, Roster::new(counts), rows, rng.random()).unwrap();
    let count = shape.roster().requests() * shape.rows().columns();
    with_selectors(&shape, &Vec::from_iter((0..count).map(|_| rng.random_range(0..=slots))))
}

#[test]
fn every_path_matches_the_reference_for_any_lanes_however_jobs_are_cut() {
    let mut rng = StdRng::seed_from_u64(20);
    for turn in 0..240 {
        // Rows of several spans, or stripes of several chunks.
        let (most_messages, most_bytes) = if turn % 4 == 0 { (10, 9000) } else { (150, 300) };
        let messages = rng.random_range(1..=most_messages);
        let message_bytes = rng.random_range(1..=most_bytes);
        let mut library = vec![vec![0; message_bytes as usize]; messages as usize];
        library.iter_mut().for_each(|message| rng.fill_bytes(message));
        let query = random_query(messages, message_bytes, &mut rng);
        let expected = reference::answer(&query, &library);

        let library = library.concat();
        let message_bytes = message_bytes as usize;
        let columns = query.shape().rows().columns() as usize;
        let ways = PATHS.into_iter().flat_map(|path| [(path, Work::Even), (path, Work::Least)]);
        for (path, work) in ways {
            let program = Program::on_path(query.clone(), work, path);
            for (stripe, expected) in query.shape().segment().stripes().zip(&expected) {
                let job = |columns| Job { library: &library, message_bytes, stripe, columns };
                let mut cuts =
                    [0, columns, rng.random_range(0..columns), rng.random_range(0..columns)];
                cuts.sort();
                let mut total = Vec::new();
                for cut in cuts.windows(2) {
                    program.answer_share(&job(cut[0]..cut[1])).add_to(&mut total);
                }
                assert!(total == *expected, "{turn} {path:?} {work:?}");
                assert!(program.answer(&job(0..columns)).packets == total, "{turn} {path:?}");
            }
        }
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
    let columns = 0..query.shape().rows().columns() as usize;
    let job = Job { library: &[1; 100 * 300], message_bytes: 300, stripe, columns };
    for path in PATHS {
        let program = Program::on_path(query.clone(), Work::Even, path);
        assert_ne!(program.answer(&job).touched, 0);
        program.stop();
        assert_eq!(program.answer(&job).touched, 0);
    }
}
