//! The secret side of each code: from demands and random choices to selectors and recipes (the
//! paper's Section V, private delivery).

use crate::code::coding::{Code, Coding};
use crate::code::product::Sums;
use crate::code::threshold::Threshold;
use crate::query::bitmap::Bitmap;
use crate::query::request::Query;
use crate::query::selectors::Selectors;
use crate::query::shape::Shape;
use crate::xor::fold::Seat;
use crate::xor::recipe::{Equation, Recipe, RowRun, Term};

/// What one piece is for. It has no `Debug`, so it cannot reach a log.
#[derive(Clone)]
pub struct Demand {
    /// A coordinator does not know it for a sealed request, and has no use for it.
    pub message: u32,
    /// Under `sealed`, the bits of the user's ticket with the wanted one flipped. A request without
    /// them draws its own, as a dummy does.
    pub sealed: Option<Bitmap>,
}

/// What the requests of a batch are for. It has no `Debug`, so it cannot reach a log.
pub(crate) struct Demands {
    coding: Coding,
    /// For each request of the roster, the wanted message in each lane.
    messages: Vec<u32>,
    /// For each request, the selectors that its ticket gave.
    sealed: Vec<Option<Bitmap>>,
}

/// The demands of a batch, and a draw for each. It has no `Debug`, so it cannot reach a log.
pub(crate) struct Draws {
    coding: Coding,
    demands: Demands,
    secrets: Secrets,
}

enum Secrets {
    /// `Aligned`, `Compact` and `Cia`.
    Selectors(Vec<Draw>),
    Product(Vec<Sums>),
    Sealed(Vec<Bitmap>),
    /// For each request, column and symbol, T elements of the field.
    Threshold(Threshold, Selectors),
    None,
}

struct Draw {
    /// For each lane, the selector of its wanted message at each database. One permutation for all
    /// lanes would show the demands.
    permutations: Vec<u32>,
    /// For each column, the selector of a message that is not wanted, the same at every database.
    others: Selectors,
}

impl From<u32> for Demand {
    fn from(message: u32) -> Self {
        Self { message, sealed: None }
    }
}

impl Demands {
    /// `requests` dummies. Each wants the first message of each lane, which no selector shows.
    pub(crate) fn dummies(coding: Coding, requests: usize) -> Self {
        let messages = (0..requests).flat_map(|_| coding.lanes.range()).collect();
        Self { coding, messages, sealed: vec![None; requests] }
    }

    /// Makes `request` want `demand` in the lane of its message.
    pub(crate) fn set(&mut self, request: usize, demand: &Demand) {
        let index = self.index(request, demand.message);
        self.messages[index] = demand.message;
        self.sealed[request] = demand.sealed.clone();
    }

    /// What `request` wants in the lane of `message`.
    fn in_lane_of(&self, request: usize, message: u32) -> u32 {
        self.messages[self.index(request, message)]
    }

    fn index(&self, request: usize, message: u32) -> usize {
        request * self.coding.lanes.count() as usize + self.row(message) as usize
    }

    /// The place of the lane of `message` among the batch's lanes.
    fn row(&self, message: u32) -> u32 {
        message % self.coding.lanes.width() - self.coding.lanes.range().start
    }

    /// The messages in the lane of `message`.
    fn lane_of(&self, message: u32) -> impl Iterator<Item = u32> + use<> {
        let width = self.coding.lanes.width();
        (message % width..self.coding.messages).step_by(width as usize)
    }

    /// For each request and column, whether its message is wanted.
    fn columns(&self) -> impl Iterator<Item = bool> {
        self.messages
            .iter()
            .flat_map(|&wanted| self.lane_of(wanted).map(move |message| message == wanted))
    }

    /// For each request, its wanted message in each lane.
    fn requests(&self) -> impl Iterator<Item = &[u32]> {
        self.messages.chunks(self.coding.lanes.count() as usize)
    }
}

impl Draws {
    /// Every random choice, a number below the argument, comes from `choose`.
    pub(crate) fn new(slots: u32, demands: Demands, choose: &mut impl FnMut(u32) -> u32) -> Self {
        let coding = demands.coding;
        let Coding { code, messages, databases, .. } = coding;
        let secrets = match code {
            Code::Aligned | Code::Cia | Code::Compact => {
                let draw = |wanted: &[u32]| {
                    let permutations =
                        wanted.iter().flat_map(|_| permutation(databases, choose)).collect();
                    let columns = wanted
                        .iter()
                        .flat_map(|&wanted| demands.lane_of(wanted).map(move |k| k == wanted));
                    let others =
                        columns.map(|is_wanted| if is_wanted { 0 } else { choose(databases) });
                    Draw { permutations, others: Selectors::pack(slots, others) }
                };
                Secrets::Selectors(demands.requests().map(draw).collect())
            }
            Code::Product => {
                let draw = |&wanted: &u32| {
                    let orders = (0..messages).map(|_| permutation(slots, choose)).collect();
                    Sums::new(databases, wanted, orders)
                };
                Secrets::Product(demands.messages.iter().map(draw).collect())
            }
            Code::Sealed => {
                let selectors = |sealed: &Option<Bitmap>| {
                    sealed.clone().unwrap_or_else(|| Bitmap::new(messages, |_| choose(2) == 1))
                };
                Secrets::Sealed(demands.sealed.iter().map(selectors).collect())
            }
            Code::Threshold => {
                let code = coding.threshold().expect("its layout has a field");
                let size = code.field().size();
                let count =
                    demands.columns().count() * code.symbols() * coding.trust.collude as usize;
                Secrets::Threshold(
                    code,
                    Selectors::pack(size - 1, (0..count).map(|_| choose(size))),
                )
            }
            Code::Broadcast | Code::Cached | Code::NoPrivacy => Secrets::None,
        };
        Self { coding, demands, secrets }
    }

    pub(crate) fn query<'a>(&'a self, shape: &Shape, database: u32) -> Query {
        let slots = shape.segment().layout().slots();
        let selectors = match &self.secrets {
            Secrets::Product(sums) => {
                let terms = sums.iter().flat_map(|sums| &sums.terms[database as usize]).flatten();
                Selectors::pack(slots, terms.map(|term| term.slot))
            }

            Secrets::Threshold(code, noise) => self.shares(code, noise, database),
            _ if !self.coding.code.has_selectors() => Selectors::pack(slots, std::iter::empty()),
            _ => {
                let of_request = |(request, wanted): (usize, &'a [u32])| {
                    let columns = wanted
                        .iter()
                        .flat_map(|&wanted| self.demands.lane_of(wanted).map(move |k| (k, wanted)));
                    columns.enumerate().map(move |(column, (message, wanted))| {
                        match message == wanted {
                            true => self.selector_of_wanted(request, database, wanted),
                            false => self.selector_of_other(request, column),
                        }
                    })
                };
                Selectors::pack(slots, self.demands.requests().enumerate().flat_map(of_request))
            }
        };
        Query { shape: shape.clone(), selectors }
    }

    /// Under `threshold`, the value at the point of `database` of each polynomial.
    fn shares(&self, code: &Threshold, noise: &Selectors, database: u32) -> Selectors {
        let field = code.field();
        let (of_noise, of_symbols) =
            code.row(database as usize).split_at(self.coding.trust.collude as usize);
        let multiples = |&factor: &u32| {
            Vec::from_iter((0..field.size()).map(|other| field.multiply(factor, other)))
        };
        let multiples: Vec<Vec<u32>> = of_noise.iter().map(multiples).collect();
        let secrets = self
            .demands
            .columns()
            .flat_map(|is_wanted| of_symbols.iter().map(move |power| power * u32::from(is_wanted)));
        let share = |(index, secret): (usize, u32)| {
            let terms = multiples.iter().zip(index * multiples.len()..);
            terms.fold(secret, |sum, (multiples, drawn)| sum ^ multiples[noise.get(drawn) as usize])
        };
        Selectors::pack(field.size() - 1, secrets.enumerate().map(share))
    }

    /// How the request in `seat` decodes message `wanted`.
    pub(crate) fn recipe(&self, seat: &Seat, wanted: u32) -> Recipe {
        let request = seat.request();
        let slots = match &self.secrets {
            Secrets::Sealed(selectors) => return sealed_recipe(seat, selectors),
            Secrets::Selectors(_) if self.coding.code == Code::Cia => {
                [self.differences(seat, request, wanted), self.own_block(seat, wanted)].concat()
            }
            Secrets::Selectors(_) => self.differences(seat, request, wanted),
            Secrets::Product(sums) => {
                let terms_at = |other: usize, run: &RowRun| {
                    &sums[other].terms[run.database as usize][run.first as usize]
                };
                let for_slot = |rows: &Vec<RowRun>| {
                    equation(seat, rows.clone(), |other| {
                        rows.iter().flat_map(|run| terms_at(other, run)).copied().collect()
                    })
                };
                sums[request].decoding.iter().map(for_slot).collect()
            }
            Secrets::Threshold(..) => self.plain_coded_caching(seat, wanted),
            Secrets::None if self.coding.code == Code::NoPrivacy => {
                self.plain_coded_caching(seat, wanted)
            }
            Secrets::None => Recipe::plain(seat.shapes[0].segment().layout()).slots,
        };
        let has_extras = seat.shapes[0].segment().layout().extras();
        Recipe {
            slots,
            extras: has_extras.then(|| self.extras(seat, wanted)),
            selectors: Vec::new(),
        }
    }

    /// Each slot has a packet that adds up that slot of each member's wanted message. Symbol j of the
    /// combined answers stands in for database j.
    fn plain_coded_caching(&self, seat: &Seat, wanted: u32) -> Vec<Equation> {
        let layout = seat.shapes[0].segment().layout();
        let size = layout.symbol_packets();
        let for_slot = |slot: u32| {
            let first = self.demands.row(wanted) * size + slot % size;
            let term = |other: usize| {
                vec![Term { message: self.demands.in_lane_of(other, wanted), slot: slot + 1 }]
            };
            equation(seat, vec![RowRun { database: slot / size, first, count: 1 }], term)
        };
        (0..layout.slots()).map(for_slot).collect()
    }

    /// Slot b is the difference between the database where the selector of `request` was b and the one
    /// where it was 0, in the lane of `wanted`. Two databases differ only in wanted messages, so all
    /// else cancels.
    fn differences(&self, seat: &Seat, request: usize, wanted: u32) -> Vec<Equation> {
        let mut holders = vec![0; self.coding.databases as usize];
        for database in 0..self.coding.databases {
            holders[self.selector_of_wanted(request, database, wanted) as usize] = database;
        }
        let rows_of_lane = |database: u32| {
            let count =
                seat.shapes[database as usize].rows().count() as u32 / self.coding.lanes.count();
            RowRun { database, first: self.demands.row(wanted) * count, count }
        };
        let term = |other: usize, database: u32| {
            let message = self.demands.in_lane_of(other, wanted);
            Term { message, slot: self.selector_of_wanted(other, database, message) }
        };
        let difference = |pair: [u32; 2]| {
            let terms = |other: usize| pair.map(|database| term(other, database)).into();
            equation(seat, pair.map(rows_of_lane).into(), terms)
        };
        holders[1..].iter().map(|&holder| difference([holder, holders[0]])).collect()
    }

    /// Under `cia`, the differences that serve the other user give its message's packets of the block
    /// that this user caches. If the two want different messages, the cached sum turns them into ours.
    fn own_block(&self, seat: &Seat, wanted: u32) -> Vec<Equation> {
        // Both members of each group have a request.
        let other = seat.request() ^ 1;
        let differ = wanted != self.demands.in_lane_of(other, wanted);
        let with_cache = |(slot, equation): (u32, Equation)| {
            let cached_sum = Term { message: 0, slot: if differ { slot } else { 0 } };
            Equation { terms: vec![cached_sum; 2], ..equation }
        };
        (1..).zip(self.differences(seat, other, wanted)).map(with_cache).collect()
    }

    /// The row that names the wanted message alone holds its extras.
    fn extras(&self, seat: &Seat, wanted: u32) -> Equation {
        let row_at = |(database, shape): (u32, &Shape)| {
            shape.rows().alone(wanted).map(|first| RowRun { database, first, count: 1 })
        };
        let row = (0..).zip(&*seat.shapes).find_map(row_at).expect("a row for each message");
        // A code with extras has one lane, so a message's column is its number.
        let slot = |other: usize| match self.demands.in_lane_of(other, wanted) == wanted {
            true => self.selector_of_wanted(other, row.database, wanted),
            false => self.selector_of_other(other, wanted as usize),
        };
        equation(seat, vec![row], |other| vec![Term { message: wanted, slot: slot(other) }])
    }

    /// The selector at `database` for the message that `request` wants in the lane of `message`.
    fn selector_of_wanted(&self, request: usize, database: u32, message: u32) -> u32 {
        match &self.secrets {
            Secrets::Selectors(draws) => {
                draws[request].permutations
                    [(self.demands.row(message) * self.coding.databases + database) as usize]
            }
            Secrets::Sealed(selectors) => selectors[request].has(message).into(),
            _ => u32::from(self.coding.code == Code::NoPrivacy),
        }
    }

    /// The selector of `request` for a `column` that it does not want.
    fn selector_of_other(&self, request: usize, column: usize) -> u32 {
        match &self.secrets {
            Secrets::Selectors(draws) => draws[request].others.get(column),
            Secrets::Sealed(selectors) => selectors[request].has(column as u32).into(),
            _ => 0,
        }
    }
}

/// The one row, with the selectors of the group of `seat`, which are no secret.
fn sealed_recipe(seat: &Seat, selectors: &[Bitmap]) -> Recipe {
    let shape = &seat.shapes[0];
    let absent = Bitmap::new(shape.rows().columns() as u32, |_| false);
    let of_member = |member: u32| {
        let request = shape.groups()[seat.group].request(member);
        request.map_or(&absent, |request| &selectors[request]).bytes().clone()
    };
    let rows = vec![RowRun { database: 0, first: 0, count: 1 }];
    let selectors = (0..shape.segment().layout().array().members()).map(of_member).collect();
    Recipe { slots: vec![Equation { rows, terms: Vec::new() }], extras: None, selectors }
}

/// `rows`, with the `terms` of each request in the group of `seat`.
fn equation(seat: &Seat, rows: Vec<RowRun>, terms: impl Fn(usize) -> Vec<Term>) -> Equation {
    let shape = &seat.shapes[0];
    let group = &shape.groups()[seat.group];
    let absent = vec![Term::default(); terms(group.requests().start).len()];
    let of_member = |member: u32| group.request(member).map_or_else(|| absent.clone(), &terms);
    let members = 0..shape.segment().layout().array().members();
    Equation { rows, terms: members.flat_map(of_member).collect() }
}

/// A uniform permutation of `0..length`, by Fisher and Yates.
fn permutation(length: u32, choose: &mut impl FnMut(u32) -> u32) -> Vec<u32> {
    let mut order: Vec<u32> = (0..length).collect();
    for i in 0..length - 1 {
        order.swap(i as usize, (i + choose(length - i)) as usize);
    }
    order
}
