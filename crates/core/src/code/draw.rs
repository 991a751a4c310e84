//! The secret side of each code: from demands and random choices to selectors and recipes (the
//! paper's Section V, private delivery).

use crate::code::coding::{Code, Coding};
use crate::code::product::Sums;
use crate::query::bitmap::Bitmap;
use crate::query::request::Query;
use crate::query::selectors::Selectors;
use crate::query::shape::Shape;
use crate::xor::fold::Seat;
use crate::xor::recipe::{Equation, Recipe, RowRun, Term};

/// What one request is for. It has no `Debug`, so it cannot reach a log.
#[derive(Clone)]
pub struct Demand {
    /// A coordinator does not know it for a sealed request, and has no use for it.
    pub message: u32,
    /// Under `sealed`, the bits of the user's ticket with the wanted one flipped. A request without
    /// them draws its own, as a dummy does.
    pub sealed: Option<Bitmap>,
}

/// The demands of a batch, and a draw for each. It has no `Debug`, so it cannot reach a log.
pub(crate) struct Draws {
    coding: Coding,
    /// For each request of the roster.
    demands: Vec<u32>,
    secrets: Secrets,
}

enum Secrets {
    /// `Aligned`, `Compact` and `Cia`.
    Selectors(Vec<Draw>),
    Product(Vec<Sums>),
    Sealed(Vec<Bitmap>),
    None,
}

struct Draw {
    /// The selector of the wanted message at each database.
    permutation: Vec<u32>,
    /// The selector of each other message, the same at every database.
    others: Selectors,
}

impl From<u32> for Demand {
    fn from(message: u32) -> Self {
        Self { message, sealed: None }
    }
}

impl Draws {
    /// Every random choice, a number below the argument, comes from `choose`.
    pub(crate) fn new(
        coding: Coding,
        slots: u32,
        requests: Vec<Demand>,
        choose: &mut impl FnMut(u32) -> u32,
    ) -> Self {
        let Coding { code, messages, databases } = coding;
        let demands: Vec<u32> = requests.iter().map(|request| request.message).collect();
        let secrets = match code {
            Code::Aligned | Code::Cia | Code::Compact => {
                let draw = |&wanted: &u32| {
                    let permutation = permutation(databases, choose);
                    let other = |k: u32| if k == wanted { 0 } else { choose(databases) };
                    Draw { permutation, others: Selectors::pack(slots, (0..messages).map(other)) }
                };
                Secrets::Selectors(demands.iter().map(draw).collect())
            }
            Code::Product => {
                let draw = |&wanted: &u32| {
                    let orders = (0..messages).map(|_| permutation(slots, choose)).collect();
                    Sums::new(databases, wanted, orders)
                };
                Secrets::Product(demands.iter().map(draw).collect())
            }
            Code::Sealed => {
                let selectors = |request: Demand| {
                    request.sealed.unwrap_or_else(|| Bitmap::new(messages, |_| choose(2) == 1))
                };
                Secrets::Sealed(requests.into_iter().map(selectors).collect())
            }
            Code::Broadcast | Code::Cached | Code::NoPrivacy => Secrets::None,
        };
        Self { coding, demands, secrets }
    }

    pub(crate) fn query(&self, shape: &Shape, database: u32) -> Query {
        let slots = shape.segment().layout().slots();
        let selectors = match &self.secrets {
            Secrets::Product(sums) => {
                let terms = sums.iter().flat_map(|sums| &sums.terms[database as usize]).flatten();
                Selectors::pack(slots, terms.map(|term| term.slot))
            }
            _ => {
                let columns = 0..shape.rows().columns() as u32;
                let of_request = |request: usize| {
                    columns.clone().map(move |message| self.selector(request, database, message))
                };
                Selectors::pack(slots, (0..self.demands.len()).flat_map(of_request))
            }
        };
        Query { shape: shape.clone(), selectors }
    }

    /// How the request in `seat` decodes message `wanted`.
    pub(crate) fn recipe(&self, seat: &Seat, wanted: u32) -> Recipe {
        let request = seat.request();
        let slots = match &self.secrets {
            Secrets::Sealed(selectors) => return sealed_recipe(seat, selectors),
            Secrets::Selectors(draws) if self.coding.code == Code::Cia => {
                [self.differences(seat, &draws[request].permutation), self.own_block(seat, draws)]
                    .concat()
            }
            Secrets::Selectors(draws) => self.differences(seat, &draws[request].permutation),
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
            Secrets::None if self.coding.code == Code::NoPrivacy => {
                let only_row = RowRun { database: 0, first: 0, count: 1 };
                let term = |other: usize| vec![Term { message: self.demands[other], slot: 1 }];
                vec![equation(seat, vec![only_row], term)]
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

    /// Slot b is the difference between the database where the request's selector was b and the one
    /// where it was 0. Two databases differ only in wanted messages, so all else cancels.
    fn differences(&self, seat: &Seat, permutation: &[u32]) -> Vec<Equation> {
        let mut holders = vec![0; permutation.len()];
        for (database, &slot) in (0..).zip(permutation) {
            holders[slot as usize] = database;
        }
        let all_rows = |database: u32| {
            let count = seat.shapes[database as usize].rows().count() as u32;
            RowRun { database, first: 0, count }
        };
        let term = |other: usize, database: u32| {
            let message = self.demands[other];
            Term { message, slot: self.selector(other, database, message) }
        };
        let difference = |pair: [u32; 2]| {
            let terms = |other: usize| pair.map(|database| term(other, database)).into();
            equation(seat, pair.map(all_rows).into(), terms)
        };
        holders[1..].iter().map(|&holder| difference([holder, holders[0]])).collect()
    }

    /// Under `cia`, the differences that serve the other user give its message's packets of the block
    /// that this user caches. If the two want different messages, the cached sum turns them into ours.
    fn own_block(&self, seat: &Seat, draws: &[Draw]) -> Vec<Equation> {
        // Both members of each group have a request.
        let (ours, theirs) = (seat.request(), seat.request() ^ 1);
        let differ = self.demands[ours] != self.demands[theirs];
        let with_cache = |(slot, equation): (u32, Equation)| {
            let cached_sum = Term { message: 0, slot: if differ { slot } else { 0 } };
            Equation { terms: vec![cached_sum; 2], ..equation }
        };
        (1..).zip(self.differences(seat, &draws[theirs].permutation)).map(with_cache).collect()
    }

    /// The row that names the wanted message alone holds its extras.
    fn extras(&self, seat: &Seat, wanted: u32) -> Equation {
        let row_at = |(database, shape): (u32, &Shape)| {
            shape.rows().alone(wanted).map(|first| RowRun { database, first, count: 1 })
        };
        let row = (0..).zip(&*seat.shapes).find_map(row_at).expect("a row for each message");
        equation(seat, vec![row], |other| {
            vec![Term { message: wanted, slot: self.selector(other, row.database, wanted) }]
        })
    }

    /// The selector of `request` for `message` at `database`, in a code that names a message once.
    fn selector(&self, request: usize, database: u32, message: u32) -> u32 {
        let wanted = message == self.demands[request];
        match &self.secrets {
            Secrets::Selectors(draws) if wanted => draws[request].permutation[database as usize],
            Secrets::Selectors(draws) => draws[request].others.get(message as usize),
            Secrets::Sealed(selectors) => selectors[request].has(message).into(),
            _ => u32::from(wanted && self.coding.code == Code::NoPrivacy),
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
