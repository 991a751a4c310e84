//! The draw that `aligned`, `cia` and `compact` share (the paper's Section V).
//!
//! Two databases' selectors differ only in wanted messages, so the difference of their answers cancels all
//! else. Those equations therefore need only the [`WantedSelectors`], however the others are made or sent.

use crate::code::choices::Choices;
use crate::code::demands::Demands;
use crate::code::equations::equation;
use crate::query::selectors::{Packer, Selectors};
use crate::xor::fold::Seat;
use crate::xor::recipe::{Equation, RowRun, Term};

/// The selectors of the wanted messages.
pub(super) struct WantedSelectors {
    pub(super) demands: Demands,
    /// For each request and lane, the selector at each database. One permutation for all lanes would
    /// show the demands.
    pub(super) permutations: Vec<u32>,
}

/// A selector for each request and column.
pub(super) struct DrawnSelectors {
    pub(super) wanted: WantedSelectors,
    /// Those of the messages that are not wanted, which are the same at every database.
    others: Selectors,
}

impl DrawnSelectors {
    /// Each request draws the permutations of all its lanes, and then its other selectors.
    pub(super) fn new(demands: Demands, choices: &mut dyn Choices) -> Self {
        let databases = demands.scope.databases;
        let mut permutations = vec![0; demands.messages.len() * databases as usize];
        let mut undrawn = permutations.chunks_exact_mut(databases as usize);
        let mut others = Packer::new(databases - 1);
        for request in demands.requests() {
            for permutation in undrawn.by_ref().take(request.len()) {
                choices.permutation(permutation);
            }
            for &wanted in request {
                let lane = demands.lane_of(wanted);
                choices.append(databases, lane.wanted, &mut others);
                others.extend([0]);
                choices.append(databases, lane.count - lane.wanted - 1, &mut others);
            }
        }
        Self { wanted: WantedSelectors { demands, permutations }, others: others.finish() }
    }

    /// Those of the query to `database`.
    pub(super) fn at(&self, database: u32) -> Selectors {
        let demands = &self.wanted.demands;
        let mut selectors = Packer::new(demands.scope.databases - 1);
        let mut first = 0;
        for (index, lane) in demands.lanes().enumerate() {
            let of_wanted = self.wanted.permutation(index)[database as usize];
            selectors.extend((0..lane.count).map(|column| {
                if column == lane.wanted { of_wanted } else { self.others.get(first + column) }
            }));
            first += lane.count;
        }
        selectors.finish()
    }

    /// The selector of `request` for `message` at `database`, in a batch of width 1.
    pub(super) fn get(&self, request: usize, message: u32, database: u32) -> u32 {
        let demands = &self.wanted.demands;
        if demands.in_lane_of(request, message) == message {
            return self.wanted.term(request, message, database).slot;
        }
        self.others.get(request * demands.scope.messages as usize + message as usize)
    }
}

impl WantedSelectors {
    /// Slot b is the difference between the database where the selector of `request` was b and the one
    /// where it was 0, in the lane of `message`.
    pub(super) fn differences(&self, seat: &Seat, request: usize, message: u32) -> Vec<Equation> {
        let permutation = self.permutation(self.demands.index(request, message));
        let mut holders = vec![0; permutation.len()];
        for (database, &selector) in (0..).zip(permutation) {
            holders[selector as usize] = database;
        }
        let mut equations = Vec::new();
        for &holder in &holders[1..] {
            let pair = [holder, holders[0]];
            let rows = pair.map(|database| self.rows_of_lane(seat, message, database));
            equations.push(equation(seat, rows.into(), |other| {
                pair.map(|database| self.term(other, message, database)).into()
            }));
        }
        equations
    }

    /// What `request` selects at `database` of the message that it wants in the lane of `message`.
    fn term(&self, request: usize, message: u32, database: u32) -> Term {
        let index = self.demands.index(request, message);
        let slot = self.permutation(index)[database as usize];
        Term { message: self.demands.messages[index], slot }
    }

    fn rows_of_lane(&self, seat: &Seat, message: u32, database: u32) -> RowRun {
        let rows = seat.shapes[database as usize].rows().count() as u32;
        let count = rows / self.demands.scope.lanes.count();
        RowRun { database, first: self.demands.row(message) * count, count }
    }

    /// That of the lane at `index` among the lanes of all requests.
    fn permutation(&self, index: usize) -> &[u32] {
        let databases = self.demands.scope.databases as usize;
        &self.permutations[index * databases..][..databases]
    }
}
