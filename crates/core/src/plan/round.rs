//! From demands to queries and recipes (the paper's Section V, private delivery).

use std::fmt;

use rand::rngs::{StdRng, SysError, SysRng};
use rand::{RngExt, SeedableRng};

use crate::code::product::Sums;
use crate::plan::parts::{Part, Plan};
use crate::plan::point::{Code, Point};
use crate::query::request::Query;
use crate::query::selectors::Selectors;
use crate::xor::decode::{Recipe, RowRun, Sum};

/// The demands of one round and its random draws. It is the round's secret: it cannot be cloned,
/// and its `Debug` shows nothing.
pub struct Round(Vec<Delivery>);

/// One segment's share of a round.
struct Delivery {
    part: Part,
    demands: Vec<u32>,
    draws: Draws,
}

enum Draws {
    /// `Aligned` and `Compact`, for each user.
    Selectors(Vec<Draw>),
    Product(Vec<Sums>),
    None,
}

struct Draw {
    /// The selector of the wanted message at each database.
    permutation: Vec<u32>,
    /// The selector of each other message, the same at every database.
    others: Selectors,
}

impl Round {
    /// Draws a round from a generator that the operating system has just seeded.
    ///
    /// `demands` has a message for each user. `None` is an absent user, who gets a dummy demand.
    pub fn draw(plan: &Plan, demands: &[Option<u32>]) -> Result<Self, SysError> {
        let mut generator = StdRng::try_from_rng(&mut SysRng)?;
        let demands: Vec<u32> = demands.iter().map(|demand| demand.unwrap_or(0)).collect();
        Ok(Self::with_choices(plan, &demands, |below| generator.random_range(0..below)))
    }

    /// A round whose every random choice, a number below the argument, comes from `choose`. It is
    /// for explaining and auditing: a retrieval uses [`Round::draw`].
    pub fn with_choices(plan: &Plan, demands: &[u32], mut choose: impl FnMut(u32) -> u32) -> Self {
        let site = plan.site();
        assert!(demands.len() == site.users as usize && demands.iter().all(|&k| k < site.messages));
        let deliver = |part: &Part| Delivery {
            part: *part,
            demands: demands.to_vec(),
            draws: Draws::new(part.point, demands, &mut choose),
        };
        Self(plan.parts().iter().map(deliver).collect())
    }

    /// The queries for `database`, one for each segment that it has something to send for.
    pub fn queries(&self, database: u32) -> Vec<Query> {
        let queries = self.0.iter().map(|delivery| delivery.query(database));
        queries.filter(|query| query.answer_packets() > 0 && query.segment.length() > 0).collect()
    }

    /// How `user` decodes each segment.
    pub fn recipes(&self, user: u32) -> Vec<Recipe> {
        self.0.iter().map(|delivery| delivery.recipe(user as usize)).collect()
    }
}

impl fmt::Debug for Round {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Round").finish_non_exhaustive()
    }
}

impl Draws {
    fn new(point: Point, demands: &[u32], choose: &mut impl FnMut(u32) -> u32) -> Self {
        let (site, slots) = (point.site, point.layout.slots());
        match point.code {
            Code::Aligned | Code::Compact => {
                let draw = |&wanted: &u32| {
                    let permutation = permutation(site.databases, choose);
                    let other = |k: u32| if k == wanted { 0 } else { choose(site.databases) };
                    Draw {
                        permutation,
                        others: Selectors::pack(slots, (0..site.messages).map(other)),
                    }
                };
                Self::Selectors(demands.iter().map(draw).collect())
            }
            Code::Product => {
                let draw = |&wanted: &u32| {
                    let orders = (0..site.messages).map(|_| permutation(slots, choose)).collect();
                    Sums::new(site, wanted, orders)
                };
                Self::Product(demands.iter().map(draw).collect())
            }
            Code::Broadcast | Code::Cached | Code::NoPrivacy => Self::None,
        }
    }
}

impl Delivery {
    fn query(&self, database: u32) -> Query {
        let point = self.part.point;
        let (users, rows, slots) =
            (point.query_users(), point.rows(database), point.layout.slots());
        let selectors = match &self.draws {
            Draws::Product(sums) => {
                let terms = sums.iter().flat_map(|sums| &sums.terms[database as usize]).flatten();
                Selectors::pack(slots, terms.map(|&(_, slot)| slot))
            }
            _ => {
                let columns = rows.columns() as u32;
                let of_user =
                    |user: usize| (0..columns).map(move |k| self.selector(user, database, k));
                Selectors::pack(slots, (0..users as usize).flat_map(of_user))
            }
        };
        Query { segment: self.part.segment, users, rows, selectors }
    }

    /// The selector of `user` for `message` at `database`, in a code that names a message once.
    fn selector(&self, user: usize, database: u32, message: u32) -> u32 {
        let wanted = message == self.demands[user];
        match &self.draws {
            Draws::Selectors(draws) if wanted => draws[user].permutation[database as usize],
            Draws::Selectors(draws) => draws[user].others.get(message as usize),
            _ => u32::from(wanted && self.part.point.code == Code::NoPrivacy),
        }
    }

    fn recipe(&self, user: usize) -> Recipe {
        let (point, wanted) = (self.part.point, self.demands[user]);
        let counts = point.row_counts();
        let one_row = |database: u32, first: u32| RowRun { database, first, count: 1 };
        let slots = match &self.draws {
            // Two databases differ only in each user's wanted message, so all else cancels.
            Draws::Selectors(draws) => {
                let mut holder = vec![0; counts.len()];
                for (database, &slot) in (0..).zip(&draws[user].permutation) {
                    holder[slot as usize] = database;
                }
                let sum = |&database: &u32| {
                    let pair = [database, holder[0]];
                    let all =
                        |n: u32| RowRun { database: n, first: 0, count: counts[n as usize] as u32 };
                    self.sum(user, pair.map(all).into(), |other| {
                        let message = self.demands[other];
                        pair.map(|n| (message, self.selector(other, n, message))).into()
                    })
                };
                holder[1..].iter().map(sum).collect()
            }
            Draws::Product(sums) => {
                let sum = |rows: &Vec<(u32, u32)>| {
                    let runs = rows.iter().map(|&(database, row)| one_row(database, row)).collect();
                    self.sum(user, runs, |other| {
                        let terms =
                            |&(n, row): &(u32, u32)| &sums[other].terms[n as usize][row as usize];
                        rows.iter().flat_map(terms).copied().collect()
                    })
                };
                sums[user].decoding.iter().map(sum).collect()
            }
            Draws::None if point.code == Code::NoPrivacy => {
                vec![self.sum(user, vec![one_row(0, 0)], |other| vec![(self.demands[other], 1)])]
            }
            Draws::None if point.code == Code::Cached => vec![Sum::default()],
            Draws::None => Vec::new(),
        };
        // The row that names the wanted message alone holds its extras.
        let extras = point.layout.extras().then(|| {
            let (mut database, mut row) = (point.site.databases - 1, wanted);
            if point.code == Code::Broadcast {
                database = 0;
                while row >= counts[database as usize] as u32 {
                    row -= counts[database as usize] as u32;
                    database += 1;
                }
            }
            self.sum(user, vec![one_row(database, row)], |member| {
                vec![(wanted, self.selector(member, database, wanted))]
            })
        });
        Recipe { slots, extras }
    }

    /// `rows`, with the `terms` of each member of the group of `user`.
    fn sum(&self, user: usize, rows: Vec<RowRun>, terms: impl Fn(usize) -> Vec<(u32, u32)>) -> Sum {
        let group = self.part.point.layout.group() as usize;
        let first = user / group * group;
        let present = first..self.demands.len().min(first + group);
        let mut terms: Vec<(u32, u32)> = present.clone().flat_map(terms).collect();
        terms.resize(terms.len() / present.len() * group, (0, 0));
        Sum { rows, terms }
    }
}

/// A uniform permutation of `0..length`, by Fisher and Yates.
fn permutation(length: u32, choose: &mut impl FnMut(u32) -> u32) -> Vec<u32> {
    let mut order: Vec<u32> = (0..length).collect();
    for i in 0..length - 1 {
        order.swap(i as usize, (i + choose(length - i)) as usize);
    }
    order
}
