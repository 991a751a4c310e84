//! The paper's scheme (Section V), and `cia`, which makes the same queries for coded caches.

use num_bigint::BigInt;

use crate::array::family::Array;
use crate::code::choices::Choices;
use crate::code::demands::Demands;
use crate::code::differences::DrawnSelectors;
use crate::code::equations::{equation, row_of_extras};
use crate::code::ideal::IdealPoint;
use crate::code::rules::{Decoding, Draws, Holds, Privacy, Properties, Rules, Sends};
use crate::code::scope::Scope;
use crate::query::Query;
use crate::query::error::QueryError;
use crate::query::layout::Layout;
use crate::query::rows::Rows;
use crate::query::shape::Shape;
use crate::xor::fold::Seat;
use crate::xor::recipe::{Equation, Recipe, Term};

const NOT_TWO_BY_TWO: QueryError = QueryError::Malformed("it is for two messages and two users");

pub(super) struct Aligned;

pub(super) struct Cia;

struct AlignedDraws(DrawnSelectors);

struct CiaDraws(AlignedDraws);

impl Rules for Aligned {
    fn properties(&self) -> Properties {
        Properties {
            name: "aligned",
            sends: Sends::Selections,
            privacy: Privacy::Draws,
            holds: Holds::UsualTrust,
            decoding: Decoding::Answers,
            has_lanes: false,
            sums_whole_stripes: false,
            is_in_first_release: true,
        }
    }

    fn layout(&self, scope: Scope, array: Array) -> Result<Layout, QueryError> {
        Layout::new(array, scope.databases - 1, true)
    }

    fn rows(&self, scope: Scope, database: u32) -> Rows {
        if database == scope.databases - 1 {
            return Rows::Apart(0..scope.messages);
        }
        scope.lane_rows()
    }

    fn total_rows(&self, scope: Scope, _: &Layout) -> u64 {
        u64::from(scope.databases) - 1 + u64::from(scope.messages)
    }

    /// For K = 2 these are the pairs of Theorem 1.
    fn ideal_points(&self, scope: Scope, users: u32) -> Vec<IdealPoint> {
        let [k, users, n] = [scope.messages, users, scope.databases].map(i64::from);
        let mut points = Vec::new();
        for t in 0..users {
            let memory = t * (t + 1) * (n - 1);
            let load = users * (users - t) * (n - 1 + k);
            let below = users * ((n - 1) * (t + 1) + users - t);
            points.push([memory, load, below].map(BigInt::from));
        }
        points
    }

    fn draw(&self, demands: Demands, _: &Layout, choices: &mut dyn Choices) -> Box<dyn Draws> {
        Box::new(AlignedDraws(DrawnSelectors::new(demands, choices)))
    }
}

impl Draws for AlignedDraws {
    fn query(&self, shape: &Shape, database: u32) -> Query {
        Query::drawn(shape, self.0.at(database))
    }

    fn recipe(&self, seat: &Seat, wanted: u32) -> Recipe {
        let slots = self.0.wanted.differences(seat, seat.request(), wanted);
        let row = row_of_extras(seat, wanted);
        let extras = equation(seat, vec![row], |request| {
            vec![Term { message: wanted, slot: self.0.get(request, wanted, row.database) }]
        });
        Recipe { extras: Some(extras), ..Recipe::of_slots(slots) }
    }
}

impl Rules for Cia {
    fn properties(&self) -> Properties {
        Properties { name: "cia", is_in_first_release: false, ..Aligned.properties() }
    }

    fn layout(&self, scope: Scope, array: Array) -> Result<Layout, QueryError> {
        if scope.messages != 2 || array != Array::crossed() {
            return Err(NOT_TWO_BY_TWO);
        }
        Ok(Aligned.layout(scope, array)?.coded())
    }

    fn rows(&self, scope: Scope, database: u32) -> Rows {
        Aligned.rows(scope, database)
    }

    fn total_rows(&self, scope: Scope, layout: &Layout) -> u64 {
        Aligned.total_rows(scope, layout)
    }

    fn ideal_points(&self, scope: Scope, users: u32) -> Vec<IdealPoint> {
        if scope.messages != 2 || users != 2 {
            return Vec::new();
        }
        let n = i64::from(scope.databases);
        vec![[n - 1, 4 * (n + 1), 4 * n].map(BigInt::from)]
    }

    fn draw(&self, demands: Demands, _: &Layout, choices: &mut dyn Choices) -> Box<dyn Draws> {
        Box::new(CiaDraws(AlignedDraws(DrawnSelectors::new(demands, choices))))
    }

    fn own_array(&self) -> Option<Array> {
        Some(Array::crossed())
    }

    fn check_users(&self, users: u32) -> Result<(), QueryError> {
        if users == 2 { Ok(()) } else { Err(NOT_TWO_BY_TWO) }
    }
}

impl Draws for CiaDraws {
    fn query(&self, shape: &Shape, database: u32) -> Query {
        self.0.query(shape, database)
    }

    fn recipe(&self, seat: &Seat, wanted: u32) -> Recipe {
        let mut recipe = self.0.recipe(seat, wanted);
        recipe.slots.extend(self.own_block(seat, wanted));
        recipe
    }
}

impl CiaDraws {
    /// The differences that serve the other user give its message's packets of the block that this user
    /// caches. If the two want different messages, the cached sum turns them into ours.
    fn own_block(&self, seat: &Seat, wanted: u32) -> Vec<Equation> {
        let Self(AlignedDraws(selectors)) = self;
        // Both members of each group have a request.
        let other = seat.request() ^ 1;
        let differ = wanted != selectors.wanted.demands.in_lane_of(other, wanted);
        let mut equations = selectors.wanted.differences(seat, other, wanted);
        for (slot, equation) in (1..).zip(&mut equations) {
            let cached_sum = Term { message: 0, slot: if differ { slot } else { 0 } };
            equation.terms = vec![cached_sum; 2];
        }
        equations
    }
}
