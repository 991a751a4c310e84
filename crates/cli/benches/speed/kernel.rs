//! One thread's XOR work, with no sockets.

use std::hint::black_box;

use bytes::Bytes;
use mupir_core::internal::{
    Absent, ClassSize, Decoder, Feed, Lanes, Messages, Part, Point, Program, Query, Request,
    Roster, Round, Rows, Schedule, Shape, Split, Work,
};
use mupir_core::{Plan, Scheme, Site};

use crate::support::noise;
use crate::{MIB, figure, race, seconds, thread_seconds};

const LIBRARY_BYTES: usize = 1024 * MIB;
const WIDTH: u32 = 128;
/// A database works evenly where a lane has at most this many messages.
const EVEN_WORK_MESSAGES: u32 = 256;

pub(crate) fn plan(messages: usize, users: u32, memory: &str, size: usize) -> Plan {
    let site = Site::new(messages as u32, users, 2).unwrap();
    Plan::new(site, Scheme::Compact, memory.parse().unwrap(), Some(size as u64)).unwrap()
}

/// Every user asks, each for another message.
pub(crate) fn full_round(plan: &Plan) -> Round {
    let users = 0..plan.site().users();
    let request = |user: u32| Request::single(plan, user);
    let schedule = Schedule::uncapped(&Vec::from_iter(users.clone().map(request)), Absent::Filled);
    let demands = Vec::from_iter(users.map(|user| user % plan.site().messages()));
    Round::draw(schedule.unwrap(), &demands).unwrap()
}

/// One database's answer to a full round, in plain reads of the library.
pub(crate) fn answer() {
    let library = library();
    let mut read = || {
        let words =
            black_box(&library[..]).as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word));
        thread_seconds(|| words.fold(0, |sum, word| sum ^ word))
    };
    let sites = [(1, "0"), (8, "25%"), (64, "25%"), (200, "0"), (200, "25%"), (1000, "25%")];
    for (kib, (users, memory)) in
        [1024, 16].into_iter().flat_map(|kib| sites.map(|site| (kib, site)))
    {
        let message_bytes = kib << 10;
        let plan = plan(LIBRARY_BYTES / message_bytes, users, memory, message_bytes);
        let queries = full_round(&plan).queries(0);
        let answer = |work: Work| {
            queries.iter().map(|(_, query)| run(query, work, &library, message_bytes)).sum()
        };
        let [read, least, even] =
            race(5, [&mut read, &mut || answer(Work::Least), &mut || answer(Work::Even)]);
        let detail =
            format!("{:.1} with even work; {least:.3} s, and a read {read:.3} s", even / read);
        figure(&format!("{kib} KiB messages, {users} users, M = {memory}"), least / read, detail);
    }
}

/// What a request of many pieces costs a database, beside one of a single piece.
pub(crate) fn lanes() {
    let library = library();
    for (messages, kib) in [(750, 16), (16_384, 16), (65_536, 16), (16_384, 64)] {
        for (askers, planned) in [(1, 1), (1, 30), (30, 30)] {
            wide_over_narrow(&library, messages, kib << 10, askers, planned);
        }
    }
}

/// Messages start on a page, as in a packed file.
pub(crate) fn library() -> Bytes {
    let bytes = Bytes::from(noise("library", LIBRARY_BYTES + 4096));
    bytes.slice(bytes.as_ptr().align_offset(4096)..).slice(..LIBRARY_BYTES)
}

/// CPU seconds for the jobs that a database of two threads makes of `query`.
pub(crate) fn run(query: &Query, work: Work, library: &Bytes, message_bytes: usize) -> f64 {
    let size = ClassSize {
        messages: (library.len() / message_bytes) as u32,
        message_bytes: message_bytes as u64,
    };
    let library = Messages::new(size, library.clone());
    let program = Program::new(query.clone(), work);
    let shape = query.shape();
    let split = Split::new(&program, &library, 2);
    thread_seconds(|| {
        for stripe in shape.segment().stripes() {
            let mut total = Vec::new();
            for number in 0..split.jobs(shape) {
                program.answer(&library, &split.job(shape, stripe, number)).add_to(&mut total);
            }
            black_box(total);
        }
    })
}

/// The time for a wide query over that for one of width 1, when `askers` of 30 users ask. Their
/// caches of 25% are planned for rounds in which `planned` ask.
fn wide_over_narrow(
    library: &Bytes,
    messages: u32,
    message_bytes: usize,
    askers: u32,
    planned: u32,
) {
    let site = Site::new(messages, 30, 2).unwrap().with_asking(planned).unwrap();
    let plan = Plan::new(site, Scheme::Compact, "25%".parse().unwrap(), Some(message_bytes as u64));
    let plan = plan.unwrap();
    let usual = if messages / WIDTH <= EVEN_WORK_MESSAGES { Work::Even } else { Work::Least };
    let answer = |width: u32, work: Work| {
        let time = |part: &Part| {
            let roster = Roster::of_users(part.segment().layout().array(), askers);
            let rows = Rows::Together(0..messages, Lanes::all(width));
            let shape = Shape::new(part.segment().clone(), roster, rows, false).unwrap();
            let selectors = noise("selectors", shape.selector_bytes() as usize);
            run(&Query::new(shape, selectors.into()).unwrap(), work, library, message_bytes)
        };
        plan.parts().iter().map(time).sum()
    };
    let [narrow, wide, even] = race(
        7,
        [&mut || answer(1, Work::Least), &mut || answer(WIDTH, usual), &mut || {
            answer(1, Work::Even)
        }],
    );
    let case =
        format!("K = {messages} of {} KiB, {askers} ask, {planned} planned", message_bytes >> 10);
    let detail = format!(
        "width {WIDTH} over width 1, which takes {narrow:.4} s; {:.2} over that with even work",
        wide / even
    );
    figure(&case, wide / narrow, detail);
}

/// GB/s of one user's decoding with its hash check, on the arrays that the planner picks.
pub(crate) fn decode() {
    let share = noise("share", 32 * MIB);
    let cache = noise("cache", LIBRARY_BYTES).into();
    for (users, memory, mib) in
        [(3, "1/3", 64), (200, "25%", 1), (1000, "50%", 1), (200, "25%", 64), (4096, "50%", 64)]
    {
        // The array is chosen for a large library, and run on one that fits in memory.
        let size = mib * MIB;
        let large = plan(100_000, users, if users == 3 { "100000/3" } else { memory }, size);
        let part = large.parts().iter().max_by_key(|part| part.segment().length()).unwrap();
        let array = part.segment().layout().array();
        let messages = (LIBRARY_BYTES / size) as u32;
        let site = Site::new(messages, users.min(array.members()), 2).unwrap();
        let point = Point::new(site, part.point().code(), array.clone()).unwrap();
        let plan = Plan::of_point(point, size as u64, part.segment().packet_bytes()).unwrap();

        let segment = plan.parts()[0].segment();
        let recipe = full_round(&plan).recipes(0).remove(0);
        let decoder = Decoder::new(segment.clone(), messages, 0, recipe, Feed::Share { member: 0 });
        let decoder = decoder.unwrap();
        let mut output = Vec::new();
        let mut decode = || {
            seconds(|| {
                let mut hasher = blake3::Hasher::new();
                for stripe in segment.stripes() {
                    decoder.decode(stripe, &[&share], &cache, &mut output);
                    hasher.update(&output);
                }
                hasher.finalize()
            })
        };
        let [time] = race(9, [&mut decode]);
        let packet_bytes = segment.stripes().next().unwrap().packet_bytes;
        let detail = format!("{array}: {} blocks, packets of {packet_bytes} bytes", array.blocks());
        figure(
            &format!("{users} users, M = {memory}, {mib} MiB"),
            size as f64 / time / 1e9,
            detail,
        );
    }
}

/// Seconds to plan for the most users.
pub(crate) fn planning() {
    for (size, asking) in [(MIB, 4096), (MIB, 100), (16 << 10, 4096), (1024 * MIB, 4096)] {
        let site = Site::new(100_000, 4096, 2).unwrap().with_asking(asking).unwrap();
        let time = |memory: &str| {
            seconds(|| Plan::new(site, Scheme::Best, memory.parse().unwrap(), Some(size as u64)))
        };
        let slowest =
            ["1%", "10%", "25%", "37%", "50%", "90%"].map(time).into_iter().fold(0.0, f64::max);
        figure(
            &format!("{} KiB messages, {asking} asking", size >> 10),
            slowest,
            "the slowest of six".into(),
        );
    }
}
