//! A small round in symbols.
//!
//! The sums are not worked out apart from the real code. Each packet of a made-up library is a
//! unit vector, so the server's answer to a query is that query's coefficient matrix.

use mupir_core::Plan;
use mupir_core::internal::{
    Absent, Addend, Array, Batch, Bitmap, Booking, Cell, ClassSize, Decoder, Feed, Job, Lanes,
    Layout, Messages, Part, Program, Request, Round, Run, Schedule, Work,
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
    let mut pieces = Vec::new();
    for first in demands {
        let run = Run { first: first - 1, width };
        pieces.extend((0..width).map(|lane| run.message(lane)));
    }
    let mut generator = StdRng::seed_from_u64(seed);
    let mut stories = Vec::new();
    for part in plan.parts() {
        stories.push(SymbolicRound::new(part, &pieces, width, &mut generator)?.story());
    }
    Ok(stories)
}

/// A round on one stripe of unit vectors.
struct SymbolicRound {
    round: Round,
    messages: usize,
    /// In a message.
    packets: usize,
    /// The message of each piece. Each user has `width` in a row.
    pieces: Vec<u32>,
    width: usize,
}

impl SymbolicRound {
    fn new(part: &Part, pieces: &[u32], width: u32, generator: &mut StdRng) -> Result<Self, Error> {
        let point = part.point();
        let messages = point.site().messages();
        let packets = point.layout().packets();
        let packet_bytes = messages * packets;
        let plan = Plan::of_point(point.clone(), (packets * packet_bytes).into(), packet_bytes)
            .expect("it is small");
        let requests: Vec<Request<'_>> = (0..point.site().users())
            .map(|user| Request { lanes: Lanes::all(width), ..Request::single(&plan, user) })
            .collect();
        let schedule = match Schedule::uncapped(&requests, Absent::Filled) {
            Ok(schedule) if schedule.batches().len() == 1 => schedule,
            _ => {
                let text = "this round needs several queries; choose a smaller width";
                return Err(Error::Case(text.to_owned()));
            }
        };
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
        let mut story = Story {
            table: table(self.layout().array()),
            caches: Vec::new(),
            tickets: Vec::new(),
            databases: (0..self.databases()).map(|database| self.answers(database)).collect(),
            folds: self.folds().unwrap_or_default(),
            decoding: Vec::new(),
        };
        let bookings: Vec<&Booking> = self.bookings().collect();
        for (user, bookings) in (0..).zip(bookings.chunks(self.width)) {
            story.caches.push(self.cache(user));
            let tickets: Option<Vec<Vec<String>>> =
                bookings.iter().map(|booking| self.ticket(booking)).collect();
            if let Some(tickets) = tickets {
                story.tickets.push(tickets.concat());
            }
            story.decoding.push(bookings.iter().flat_map(|one| self.decoding(one)).collect());
        }
        story
    }

    /// The round's only batch.
    fn batch(&self) -> &Batch {
        &self.round.schedule().batches()[0]
    }

    fn layout(&self) -> &Layout {
        self.batch().segment().layout()
    }

    fn databases(&self) -> usize {
        self.batch().shapes().len()
    }

    fn bookings(&self) -> impl Iterator<Item = &Booking> {
        self.round.schedule().bookings(0..self.pieces.len())
    }

    /// From 0.
    fn user(&self, booking: &Booking) -> u32 {
        (booking.piece / self.width) as u32
    }

    /// Packets in the library, which is also the length of each unit vector.
    fn library_packets(&self) -> usize {
        self.messages * self.packets
    }

    /// The users, from 1, who take a block from `sum` in `group`. With a coded cache, each needs every sum.
    fn users_of(&self, group: u32, sum: u32) -> Vec<u32> {
        let layout = self.layout();
        let pairs = layout.array().table().pairs(sum);
        let mut users = Vec::new();
        for booking in self.bookings().filter(|booking| booking.seat.group() == group) {
            let user = self.user(booking);
            if layout.is_coded() || pairs.iter().any(|pair| pair.member == layout.member(user)) {
                users.push(user + 1);
            }
        }
        users.dedup();
        users
    }

    /// The name of a packet of the ticket for `booking`. A user's tickets are numbered on from each other.
    fn ticket_packet(&self, booking: &Booking, index: usize) -> String {
        let earlier = booking.piece % self.width * booking.share.packets() as usize;
        format!("ticket[{}]", earlier + index + 1)
    }

    fn cache(&self, user: u32) -> Vec<String> {
        let layout = self.layout();
        let slots = layout.slots() as usize;
        let messages = if layout.is_coded() { 1 } else { self.messages };
        let mut names = Vec::new();
        for message in 0..messages {
            for block in layout.array().table().cached_blocks(layout.member(user)) {
                let first = block as usize * slots;
                names.extend((first..first + slots).map(|index| self.cached(message, index)));
            }
        }
        names
    }

    /// A coded cache holds a packet only as its sum over all messages.
    fn cached(&self, message: usize, index: usize) -> String {
        if !self.layout().is_coded() {
            return packet(message, index);
        }
        let terms: Vec<String> = (0..self.messages).map(|k| packet(k, index)).collect();
        format!("({})", terms.join("+"))
    }

    /// A ticket's bits are the request's selectors, but for the wanted message.
    fn ticket(&self, booking: &Booking) -> Option<Vec<String>> {
        let array = self.layout().array();
        let member = self.layout().member(self.user(booking));
        let selectors = self.round.recipe(booking).selectors.get(member as usize)?.clone();
        let selectors = Bitmap::from_bytes(selectors, self.messages as u32)?;
        let bits = selectors.flipped(self.pieces[booking.piece]);
        let mut equations = Vec::new();
        for block in 0..array.blocks() {
            if let Cell::Sum(_) = array.table().cell(member, block) {
                let name = self.ticket_packet(booking, equations.len());
                let terms = sum(bits.iter().map(|k| packet(k as usize, block as usize)));
                equations.push(format!("{name} = {terms}"));
            }
        }
        Some(equations)
    }

    /// The coefficients of each packet that `database` sends.
    fn matrix(&self, database: usize) -> Vec<u8> {
        let size = ClassSize {
            messages: self.messages as u32,
            message_bytes: (self.packets * self.library_packets()) as u64,
        };
        let library = Messages::new(size, unit_vectors(self.library_packets()).into());
        let mut matrix = Vec::new();
        for (_, query) in self.round.queries(database as u32) {
            let program = Program::new(query, Work::Least);
            let shape = program.query().shape();
            let stripe = shape.segment().stripes().next().expect("it is one stripe");
            matrix.extend(program.answer(&library, &Job::whole(shape, stripe)).packets);
        }
        matrix
    }

    /// The message and the packet of each 1 in a row of coefficients.
    fn terms(&self, row: &[u8]) -> Vec<(usize, usize)> {
        ones(row).map(|place| (place / self.packets, place % self.packets)).collect()
    }

    /// Combining is linear, so on unit vectors it gives the answers that it adds up.
    fn folds(&self) -> Option<Vec<String>> {
        let code = self.batch().threshold()?;
        let each = self.batch().shapes()[0].answer_packets() as usize;
        let count = code.needed() * each;

        let units = unit_vectors(count);
        let units: Vec<Option<&[u8]>> = units.chunks(each * count).map(Some).collect();
        let of_answers = code.combine(&units, count)?.symbols.concat();
        let matrices: Vec<Vec<u8>> =
            (0..self.databases()).map(|database| self.matrix(database)).collect();
        let matrices: Vec<Option<&[u8]>> = matrices.iter().map(|one| Some(&one[..])).collect();
        let of_packets = code.combine(&matrices, self.library_packets())?.symbols.concat();

        let rows = of_answers.chunks(count).zip(of_packets.chunks(self.library_packets()));
        let mut equations = Vec::new();
        for (index, (answers, packets)) in rows.enumerate() {
            let answers = sum(ones(answers).map(|place| answer(place / each, place % each)));
            let packets = sum_of_packets(&self.terms(packets));
            equations.push(format!("{} = {answers} = {packets}", fold(index / each, index % each)));
        }
        Some(equations)
    }

    fn answers(&self, database: usize) -> Vec<Answer> {
        let shape = &self.batch().shapes()[database];
        let sums: Vec<(u32, u32)> = shape.sent_sums().collect();
        let mut answers = Vec::new();
        for (index, row) in self.matrix(database).chunks(self.library_packets()).enumerate() {
            let (group, sum) = sums[index / shape.sum_packets() as usize];
            let by_message: Vec<String> = row.chunks(self.packets).map(digits).collect();
            let terms = self.terms(row);
            answers.push(Answer {
                name: answer(database, index),
                coefficients: by_message.join(" "),
                sum: sum_of_packets(&terms),
                grouped: self.grouped(terms),
                group: group + 1,
                sum_number: sum + 1,
                users: self.users_of(group, sum),
            });
        }
        answers
    }

    /// `terms` are pairs of a message and a packet.
    fn grouped(&self, mut terms: Vec<(usize, usize)>) -> String {
        terms.sort_by_key(|&(_, index)| self.block(index));
        sum(terms.chunk_by(|a, b| self.block(a.1) == self.block(b.1)).map(bracketed))
    }

    /// The block of packet `index`. Extras count as one more block.
    fn block(&self, index: usize) -> u32 {
        let layout = self.layout();
        (index as u32 / layout.slots().max(1)).min(layout.array().blocks())
    }

    fn decoding(&self, booking: &Booking) -> Vec<String> {
        let recipe = self.round.recipe(booking);
        let wanted = self.pieces[booking.piece];
        let segment = self.batch().segment().clone();
        let feed = Feed::Answers(booking.seat.clone());
        // Only the steps are read, so any key stands for the ticket's.
        let any_key = if recipe.selectors.is_empty() { Vec::new() } else { vec![0] };
        let decoder = Decoder::new(segment, self.messages as u32, wanted, recipe, feed);
        let decoder = decoder.expect("a round's recipes fit its batches").with_key(any_key.into());

        let wanted = wanted as usize;
        let mut steps = Vec::new();
        decoder.steps(|target, addends| {
            if addends != [Addend::Cached { message: wanted, packet: target }] {
                let terms = sum(addends.iter().map(|&addend| self.name(addend, booking)));
                steps.push(format!("{} = {terms}", packet(wanted, target)));
            }
        });
        steps
    }

    /// The name of a packet that is read to decode `booking`.
    fn name(&self, addend: Addend, booking: &Booking) -> String {
        let is_combined = self.batch().code().combines_answers();
        match addend {
            Addend::Answer { database, packet } if is_combined => fold(database, packet),
            Addend::Answer { database, packet } => answer(database, packet),
            Addend::Cached { message, packet: index } => self.cached(message, index),
            Addend::Decoded { packet: index } => packet(self.pieces[booking.piece] as usize, index),
            Addend::Key { packet: index } => self.ticket_packet(booking, index),
        }
    }
}

fn table(array: &Array) -> Vec<String> {
    let width = array.sums().to_string().len();
    let mut lines = Vec::new();
    for block in 0..array.blocks() {
        let mut cells = Vec::new();
        for member in 0..array.members() {
            cells.push(match array.table().cell(member, block) {
                Cell::Cached(_) => format!("{:>width$}", "*"),
                Cell::Sum(sum) => format!("{:>width$}", sum + 1),
            });
        }
        lines.push(cells.join(" "));
    }
    lines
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

fn digits(vector: &[u8]) -> String {
    vector.iter().map(u8::to_string).collect()
}

/// `terms` are pairs of a message and a packet.
fn sum_of_packets(terms: &[(usize, usize)]) -> String {
    sum(terms.iter().map(|&(message, index)| packet(message, index)))
}

/// The same, in brackets if there are several.
fn bracketed(terms: &[(usize, usize)]) -> String {
    let sum = sum_of_packets(terms);
    if terms.len() == 1 { sum } else { format!("({sum})") }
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
