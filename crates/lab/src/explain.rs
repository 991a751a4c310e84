//! A small round in symbols.
//!
//! The sums are not worked out apart from the real code. Each packet of a made-up library is a
//! unit vector, so the server's answer to a query is that query's coefficient matrix.

use mupir_core::Plan;
use mupir_core::internal::{
    Absent, Array, Bitmap, Booking, Cell, ClassSize, Code, Decoder, Feed, Job, Lanes, Messages,
    Part, Program, Request, Round, Run, Schedule, Source, Work,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;

use crate::error::Error;

/// Messages are named by letters.
const MESSAGES: u32 = 26;
/// Packets in the library, and users: what is still worth printing.
const PACKETS: u32 = 512;
const USERS: u32 = 16;

/// One segment's round. Messages are A, B and so on, and `A1` is the first packet of A.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Story {
    /// The array: a line for each block, with `*` for each member that caches it, and the number of
    /// a sum for each other.
    pub table: Vec<String>,
    /// For each user, the packets that it holds.
    pub caches: Vec<Vec<String>>,
    /// Under `sealed`, for each user, the packets of its ticket.
    pub tickets: Vec<Vec<String>>,
    /// What each database sends.
    pub databases: Vec<Vec<Answer>>,
    /// Under `threshold`, an equation for each packet that the answers are combined into.
    pub folds: Vec<String>,
    /// For each user, an equation for each packet that it lacks.
    pub decoding: Vec<Vec<String>>,
}

/// One answer packet.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Answer {
    /// As in `db1[2]`.
    pub name: String,
    /// A row of the matrix, with a space between messages.
    pub coefficients: String,
    /// Its terms, as in `A1 + B2`.
    pub sum: String,
    /// The same, with brackets around those of each block, as in `(A1 + B2) + (A3)`.
    pub grouped: String,
    /// The group of users that it serves, from 1.
    pub group: u32,
    /// Its sum in the array, from 1.
    pub sum_number: u32,
    /// The users, from 1, who take a block from that sum.
    pub users: Vec<u32>,
}

/// A story for each segment of `plan`. `demands` has each user's message, from 1. `seed` fixes the
/// draws: nothing is retrieved, so nothing is at stake.
pub fn explain(plan: &Plan, demands: &[u32], seed: u64) -> Result<Vec<Story>, Error> {
    explain_pieces(plan, demands, 1, seed)
}

/// As [`explain`], but each user wants `width` consecutive messages, from the one in `demands`.
pub fn explain_pieces(
    plan: &Plan,
    demands: &[u32],
    width: u32,
    seed: u64,
) -> Result<Vec<Story>, Error> {
    let messages = plan.site().messages();
    let users = plan.site().users();
    let is_small = |part: &Part| messages * part.point().layout().packets() <= PACKETS;
    if messages > MESSAGES || users > USERS || !plan.parts().iter().all(is_small) {
        return Err(Error::Case(format!(
            "this case is too large to print; explain takes up to {MESSAGES} messages, {USERS} users \
             and {PACKETS} packets in all, and `mupir plan` takes any"
        )));
    }
    if !(1..=messages).contains(&width) {
        return Err(Error::Case(format!("the width must be from 1 to {messages}")));
    }
    let last = messages - width + 1;
    if demands.len() != users as usize || !demands.iter().all(|k| (1..=last).contains(k)) {
        let text = format!(
            "--demands needs a message for each of {users} users: a number from 1 to {last}, or its letter"
        );
        return Err(Error::Case(text));
    }
    let run =
        |&first: &u32| (0..width).map(move |lane| Run { first: first - 1, width }.message(lane));
    let pieces: Vec<u32> = demands.iter().flat_map(run).collect();
    let mut generator = StdRng::seed_from_u64(seed);
    let story = |part: &Part| {
        Symbols::new(part, &pieces, width, &mut generator).map(|symbols| symbols.story())
    };
    plan.parts().iter().map(story).collect()
}

/// A round on one stripe of unit vectors.
struct Symbols {
    round: Round,
    messages: usize,
    /// In a message.
    packets: usize,
    /// The message of each piece. Each user has `width` in a row.
    pieces: Vec<u32>,
    width: usize,
}

impl Symbols {
    fn new(part: &Part, pieces: &[u32], width: u32, generator: &mut StdRng) -> Result<Self, Error> {
        let point = part.point();
        let messages = point.site().messages();
        let packets = point.layout().packets();
        let packet_bytes = messages * packets;
        let plan = Plan::of_point(point.clone(), (packets * packet_bytes).into(), packet_bytes)
            .expect("it is small");
        let request =
            |user: u32| Request { lanes: Lanes::all(width), ..Request::single(&plan, user) };
        let requests: Vec<Request<'_>> = (0..point.site().users()).map(request).collect();
        let schedule = Schedule::uncapped(&requests, Absent::Filled)
            .ok()
            .filter(|schedule| schedule.batches().len() == 1);
        let schedule = schedule.ok_or_else(|| {
            Error::Case("this round needs several queries; choose a smaller width".to_owned())
        })?;
        let round = Round::with_choices(schedule, pieces, |below| generator.random_range(0..below));
        Ok(Self {
            round,
            messages: messages as usize,
            packets: packets as usize,
            pieces: pieces.to_vec(),
            width: width as usize,
        })
    }

    fn story(&self) -> Story {
        let batch = &self.round.schedule().batches()[0];
        let bookings: Vec<&Booking> =
            self.round.schedule().bookings(0..self.pieces.len()).collect();
        let by_user = || bookings.chunks(self.width);
        let tickets = by_user().map(|bookings| {
            bookings.iter().map(|booking| self.ticket(booking)).collect::<Option<Vec<_>>>()
        });
        Story {
            table: table(batch.segment().layout().array()),
            caches: (0..by_user().len() as u32).map(|user| self.cache(user)).collect(),
            tickets: tickets.flatten().map(|tickets| tickets.concat()).collect(),
            databases: (0..batch.shapes().len()).map(|database| self.answers(database)).collect(),
            folds: self.folds().unwrap_or_default(),
            decoding: by_user()
                .map(|bookings| {
                    bookings.iter().flat_map(|booking| self.decoding(booking)).collect()
                })
                .collect(),
        }
    }

    /// The users, from 1, who take a block from `sum` in `group`. With a coded cache, each needs every sum.
    fn users_of(&self, (group, sum): (u32, u32)) -> Vec<u32> {
        let layout = self.round.schedule().batches()[0].segment().layout();
        let is_in_sum = |&user: &u32| {
            layout.is_coded()
                || layout
                    .array()
                    .table()
                    .pairs(sum)
                    .iter()
                    .any(|pair| pair.member == layout.member(user))
        };
        let in_group = self
            .round
            .schedule()
            .bookings(0..self.pieces.len())
            .filter(|booking| booking.seat.group() == group);
        let mut users: Vec<u32> = in_group
            .map(|booking| (booking.piece / self.width) as u32)
            .filter(is_in_sum)
            .map(|user| user + 1)
            .collect();
        users.dedup();
        users
    }

    /// The name of a packet of the ticket for `booking`. A user's tickets are numbered on from each other.
    fn key(&self, booking: &Booking, index: usize) -> String {
        format!(
            "ticket[{}]",
            booking.piece % self.width * booking.share.packets() as usize + index + 1
        )
    }

    fn cache(&self, user: u32) -> Vec<String> {
        let layout = self.round.schedule().batches()[0].segment().layout();
        let slots = layout.slots() as usize;
        let blocks = layout.array().table().cached_blocks(layout.member(user));
        let held: Vec<usize> =
            blocks.flat_map(|block| block as usize * slots..(block as usize + 1) * slots).collect();
        let messages = if layout.is_coded() { 1 } else { self.messages };
        (0..messages).flat_map(|k| held.iter().map(move |&index| self.cached(k, index))).collect()
    }

    /// A coded cache holds a packet only as its sum over all messages.
    fn cached(&self, message: usize, index: usize) -> String {
        match self.round.schedule().batches()[0].segment().layout().is_coded() {
            true => format!(
                "({})",
                Vec::from_iter((0..self.messages).map(|k| packet(k, index))).join("+")
            ),
            false => packet(message, index),
        }
    }

    /// A ticket's bits are the request's selectors, but for the wanted message.
    fn ticket(&self, booking: &Booking) -> Option<Vec<String>> {
        let layout = self.round.schedule().batches()[0].segment().layout();
        let recipe = self.round.recipe(booking);
        let member = layout.member((booking.piece / self.width) as u32);
        let selectors = Bitmap::from_bytes(
            recipe.selectors.get(member as usize)?.clone(),
            self.messages as u32,
        )?;
        let bits = selectors.flipped(self.pieces[booking.piece]);
        let is_lacked = |&block: &u32| layout.array().table().cell(member, block).sum().is_some();
        let key = |(index, block): (usize, u32)| {
            format!(
                "{} = {}",
                self.key(booking, index),
                sum(bits.iter().map(|k| packet(k as usize, block as usize)))
            )
        };
        Some((0..layout.array().blocks()).filter(is_lacked).enumerate().map(key).collect())
    }

    /// The coefficients of each packet that `database` sends.
    fn matrix(&self, database: usize) -> Vec<u8> {
        let width = self.messages * self.packets;
        let size = ClassSize {
            messages: self.messages as u32,
            message_bytes: (self.packets * width) as u64,
        };
        let library = Messages::new(size, unit_vectors(width).into());
        let answer = |(_, query)| {
            let program = Program::new(query, Work::Least);
            let shape = program.query().shape();
            let stripe = shape.segment().stripes().next().expect("it is one stripe");
            program.answer(&library, &Job::whole(shape, stripe)).packets
        };
        self.round.queries(database as u32).into_iter().flat_map(answer).collect()
    }

    /// Combining is linear, so on unit vectors it gives the answers that it adds up.
    fn folds(&self) -> Option<Vec<String>> {
        let batch = &self.round.schedule().batches()[0];
        let code = batch.threshold()?;
        let each = batch.shapes()[0].answer_packets() as usize;
        let count = code.needed() * each;
        let width = self.messages * self.packets;
        let combine = |answers: Vec<&[u8]>, packet_bytes: usize| {
            code.combine(&Vec::from_iter(answers.into_iter().map(Some)), packet_bytes)
                .map(|combined| combined.symbols.concat())
        };
        let of_answers = combine(unit_vectors(count).chunks(each * count).collect(), count)?;
        let matrices: Vec<Vec<u8>> =
            (0..batch.shapes().len()).map(|database| self.matrix(database)).collect();
        let of_packets = combine(matrices.iter().map(Vec::as_slice).collect(), width)?;
        let equation = |(index, (answers, packets)): (usize, (&[u8], &[u8]))| {
            let answers = sum(ones(answers).map(|place| answer(place / each, place % each)));
            let packets =
                sum(ones(packets).map(|place| packet(place / self.packets, place % self.packets)));
            format!("{} = {answers} = {packets}", fold(index / each, index % each))
        };
        Some(
            of_answers
                .chunks(count)
                .zip(of_packets.chunks(width))
                .enumerate()
                .map(equation)
                .collect(),
        )
    }

    fn answers(&self, database: usize) -> Vec<Answer> {
        let width = self.messages * self.packets;
        let shape = &self.round.schedule().batches()[0].shapes()[database];
        let sums: Vec<(u32, u32)> = shape
            .sent_sums()
            .flat_map(|sum| std::iter::repeat_n(sum, shape.sum_packets() as usize))
            .collect();
        let describe = |(index, row): (usize, &[u8])| {
            let digits = |message: &[u8]| message.iter().map(u8::to_string).collect::<String>();

            let terms: Vec<(usize, usize)> =
                ones(row).map(|i| (i / self.packets, i % self.packets)).collect();
            Answer {
                name: answer(database, index),
                coefficients: Vec::from_iter(row.chunks(self.packets).map(digits)).join(" "),
                sum: sum(terms.iter().map(|&(k, index)| packet(k, index))),
                grouped: self.grouped(terms),
                group: sums[index].0 + 1,
                sum_number: sums[index].1 + 1,
                users: self.users_of(sums[index]),
            }
        };
        self.matrix(database).chunks(width).enumerate().map(describe).collect()
    }

    /// `terms` are pairs of a message and a packet. Extras count as one more block.
    fn grouped(&self, mut terms: Vec<(usize, usize)>) -> String {
        let layout = self.round.schedule().batches()[0].segment().layout();
        let block = |term: &(usize, usize)| {
            (term.1 as u32 / layout.slots().max(1)).min(layout.array().blocks())
        };
        terms.sort_by_key(block);
        let bracket = |terms: &[(usize, usize)]| match terms {
            &[(k, index)] => packet(k, index),
            _ => format!("({})", sum(terms.iter().map(|&(k, index)| packet(k, index)))),
        };
        sum(terms.chunk_by(|a, b| block(a) == block(b)).map(bracket))
    }

    fn decoding(&self, booking: &Booking) -> Vec<String> {
        let schedule = self.round.schedule();
        let recipe = self.round.recipe(booking);
        let wanted = self.pieces[booking.piece];
        let segment = schedule.batches()[booking.batch].segment().clone();
        let feed = Feed::Answers(booking.seat.clone());
        // Only the steps are read, so any key stands for the ticket's.
        let any_key = vec![0; usize::from(!recipe.selectors.is_empty())];
        let decoder = Decoder::new(segment, self.messages as u32, wanted, recipe, feed);
        let decoder = decoder.expect("a round's recipes fit its batches").with_key(any_key.into());

        let wanted = wanted as usize;
        let is_combined = schedule.batches()[booking.batch].code() == Code::Threshold;
        let mut steps = Vec::new();
        let name = |source: &Source| match *source {
            Source::Answer { database, packet } if is_combined => fold(database, packet),
            Source::Answer { database, packet } => answer(database, packet),
            Source::Cached { message, packet: index } => self.cached(message, index),
            Source::Decoded { packet: index } => packet(wanted, index),
            Source::Key { packet: index } => self.key(booking, index),
        };
        decoder.steps(|target, sources| {
            if sources != [Source::Cached { message: wanted, packet: target }] {
                steps.push(format!(
                    "{} = {}",
                    packet(wanted, target),
                    sum(sources.iter().map(name))
                ));
            }
        });
        steps
    }
}

fn table(array: &Array) -> Vec<String> {
    let width = array.sums().to_string().len();
    let line = |block: u32| {
        let cell = |member: u32| match array.table().cell(member, block) {
            Cell::Cached(_) => format!("{:>width$}", "*"),
            Cell::Sum(sum) => format!("{:>width$}", sum + 1),
        };
        (0..array.members()).map(cell).collect::<Vec<String>>().join(" ")
    };
    (0..array.blocks()).map(line).collect()
}

/// The name of a message, which counts from 0.
pub fn letter(message: usize) -> char {
    char::from(b'A' + message as u8)
}

fn packet(message: usize, index: usize) -> String {
    format!("{}{}", letter(message), index + 1)
}

fn answer(database: usize, index: usize) -> String {
    format!("db{}[{}]", database + 1, index + 1)
}

fn fold(symbol: usize, index: usize) -> String {
    format!("fold{}[{}]", symbol + 1, index + 1)
}

/// The unit matrix, with a byte for each entry.
fn unit_vectors(count: usize) -> Vec<u8> {
    (0..count * count).map(|place| u8::from(place / count == place % count)).collect()
}

fn ones(vector: &[u8]) -> impl Iterator<Item = usize> {
    (0..vector.len()).filter(|&place| vector[place] == 1)
}

/// Terms that come twice cancel.
fn sum(terms: impl Iterator<Item = String>) -> String {
    let mut left: Vec<String> = Vec::new();
    for term in terms {
        match left.iter().position(|other| *other == term) {
            Some(twin) => drop(left.remove(twin)),
            None => left.push(term),
        }
    }
    if left.is_empty() { "0".to_owned() } else { left.join(" + ") }
}
