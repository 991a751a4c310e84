//! Whole rounds in memory.

use mupir_core::internal::{
    Absent, Array, Booking, ClassSize, Code, Decoder, Family, Feed, Folding, Grid, Job, Messages,
    Path, Placement, Point, Program, Query, Recipe, Request, Round, Schedule, Segment, Subsets,
    Work,
};
use mupir_core::{Manifest, Plan, Site};
use rand::{Rng, RngExt, rngs::StdRng};

use crate::reference;

pub(crate) const PATHS: [Path; 4] = [Path::Gather, Path::Runs, Path::Tables, Path::Together];

/// The class whose `messages` lie end to end in `bytes`.
pub(crate) fn class(bytes: Vec<u8>, messages: usize) -> Messages {
    let size =
        ClassSize { messages: messages as u32, message_bytes: (bytes.len() / messages) as u64 };
    Messages::new(size, bytes.into())
}

pub(crate) fn subsets(points: u32, block_points: u32, member_points: u32) -> Array {
    Array::new(Family::Subsets(Subsets { points, block_points, member_points })).unwrap()
}

pub(crate) fn grid(values: u32, axes: u32) -> Array {
    Array::new(Family::Grid(Grid { values, axes })).unwrap()
}

/// `code` on `array`, for a site of (K, Ku, N).
pub(crate) fn plan_on(
    [k, users, n]: [u32; 3],
    code: Code,
    array: Array,
    size: u64,
    packet: u32,
) -> Plan {
    let point = Point::new(Site::new(k, users, n).unwrap(), code, array).unwrap();
    Plan::of_point(point, size, packet).unwrap()
}

pub(crate) fn requests(plan: &Plan, users: impl IntoIterator<Item = u32>) -> Vec<Request<'_>> {
    users.into_iter().map(|user| Request::single(plan, user)).collect()
}

/// One request for each user.
pub(crate) fn everyone(plan: &Plan) -> Schedule {
    Schedule::uncapped(&requests(plan, 0..plan.site().users()), Absent::Filled).unwrap()
}

/// Answers must match the reference on every path, and every request must get its message, both from
/// the answers and from its folded share.
pub(crate) fn check_round(requests: &[Request<'_>], schedule: Schedule, rng: &mut StdRng) {
    let (site, size) = (requests[0].plan.site(), requests[0].plan.message_bytes() as usize);
    let mut library = vec![vec![0; size]; site.messages() as usize];
    library.iter_mut().for_each(|message| rng.fill_bytes(message));
    let pieces = Vec::from_iter(
        requests.iter().flat_map(|request| request.lanes.range().map(move |lane| (request, lane))),
    );
    let in_lane = |&(request, lane): &(&Request<'_>, u32)| {
        let width = request.lanes.width();
        lane + width * rng.random_range(0..(site.messages() - lane).div_ceil(width))
    };
    let demands: Vec<_> = pieces.iter().map(in_lane).collect();
    let round = Round::with_choices(schedule, &demands, |below| rng.random_range(0..below));
    let batches = round.schedule().batches();

    // By batch, stripe and database.
    let stripes = |batch: usize| batches[batch].segment().stripe_count() as usize;
    let mut answers: Vec<Vec<Vec<Vec<u8>>>> =
        (0..batches.len()).map(|b| vec![vec![]; stripes(b)]).collect();
    for database in 0..site.databases() {
        let mut queries = round.queries(database).into_iter();
        for (batch, answers) in batches.iter().zip(&mut answers) {
            let sent = match batch.shapes()[database as usize].answer_bytes() {
                0 => vec![vec![]; answers.len()],
                _ => answer(queries.next().unwrap().1, &library, rng),
            };
            answers.iter_mut().zip(sent).for_each(|(stripe, sent)| stripe.push(sent));
        }
    }
    assert_eq!(answers.concat().concat().concat().len() as u64, round.schedule().answer_bytes());
    for (batch, answers) in batches.iter().zip(&mut answers) {
        let Some(code) = batch.threshold() else { continue };
        for (stripe, answers) in batch.segment().stripes().zip(answers) {
            let all = Vec::from_iter(answers.iter().map(|answer| Some(&answer[..])));
            let combined = code.combine(&all, stripe.packet_bytes).unwrap();
            assert!(combined.liars.is_empty());
            *answers = combined.symbols;
            answers.resize(site.databases() as usize, Vec::new());
        }
    }

    for (index, ((request, _), &wanted)) in pieces.iter().zip(&demands).enumerate() {
        let (mut direct, mut from_shares) = (Vec::<u8>::new(), Vec::<u8>::new());
        let bookings = round.schedule().bookings(index..index + 1).zip(round.recipes(index));
        for (part, (booking, recipe)) in request.plan.parts().iter().zip(bookings) {
            let (ours, theirs) = (part.segment(), batches[booking.batch].segment());
            let (cache, member) =
                (cache(&library, ours, request.user), ours.layout().member(request.user));
            assert_eq!(cache.len() as u64, part.cache_bytes());
            let cache = cache.into();
            let decoder = |segment: &Segment, recipe, feed| {
                Decoder::new(segment.clone(), site.messages(), wanted, recipe, feed).unwrap()
            };

            let (mut share, mut output) = (Vec::new(), vec![7; 3]);
            let mut folding = Folding::new(Booking::clone(booking), recipe.clone());
            let whole_answers =
                decoder(theirs, recipe.clone(), Feed::Answers(booking.seat.clone()));
            for (stripe, answers) in theirs.stripes().zip(&answers[booking.batch]) {
                let answers: Vec<&[u8]> = answers.iter().map(Vec::as_slice).collect();
                whole_answers.decode(stripe, &answers, &cache, &mut output);
                direct.extend(&output);
                share.extend(folding.next(stripe, &answers));
                while folding.is_within_stripe() {
                    share.extend(folding.next(stripe, &answers));
                }
            }

            assert_eq!(share.len() as u64, ours.lacking_bytes());
            let recipe = if booking.whole { Recipe::plain(ours.layout()) } else { recipe };
            let folded = decoder(ours, recipe, Feed::Share { member });
            for stripe in ours.stripes() {
                let start =
                    stripe.packet_offset as usize * ours.layout().lacking_packets() as usize;
                folded.decode(stripe, &[&share[start.min(share.len())..]], &cache, &mut output);
                from_shares.extend(&output);
            }
        }
        assert!(direct == library[wanted as usize] && from_shares == direct, "{:?}", request.plan);
    }
}

fn cache(library: &[Vec<u8>], segment: &Segment, user: u32) -> Vec<u8> {
    let mine = reference::cached(segment.layout(), user);
    let stripes: Vec<_> = library.iter().flat_map(|k| reference::cut(k, segment)).collect();
    stripes.iter().flat_map(|stripe| mine.iter().flat_map(|&p| &stripe[p])).copied().collect()
}

/// The answer for each stripe, computed in two ranges of messages.
fn answer(query: Query, library: &[Vec<u8>], rng: &mut StdRng) -> Vec<Vec<u8>> {
    let query = Query::new(query.shape().clone(), query.selectors().clone()).unwrap();
    let expected = reference::answer(&query, library);
    let class = class(library.concat(), library.len());
    let end = library.len() as u32;
    for (path, work) in PATHS.into_iter().flat_map(|path| [(path, Work::Even), (path, Work::Least)])
    {
        let (program, split) =
            (Program::on_path(query.clone(), work, path), rng.random_range(0..=end));
        for (stripe, expected) in query.shape().segment().stripes().zip(&expected) {
            let mut answer = Vec::new();
            for messages in [0..split, split..end] {
                program
                    .answer(&class, &Job { messages, ..Job::whole(query.shape(), stripe) })
                    .add_to(&mut answer);
            }
            assert!(answer == *expected, "{path:?} {work:?} {query:?}");
        }
    }
    expected
}

/// The manifest of `classes`, with zeros for hashes.
pub(crate) fn manifest(classes: &[Placement]) -> Manifest {
    let hashes =
        Vec::from_iter(classes.iter().map(|class| vec![[0; 32]; class.size.messages as usize]));
    Manifest::open(Manifest::encode(classes, &hashes).into()).unwrap()
}
