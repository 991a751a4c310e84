//! The product design that the paper compares against, in which each user runs the Sun–Jafar code.

use crate::array::family::Array;
use crate::code::choices::Choices;
use crate::code::demands::Demands;
use crate::code::equations::equation;
use crate::code::ideal::{self, IdealPoint};
use crate::code::rules::{Decoding, Draws, Holds, Privacy, Properties, Rules, Sends};
use crate::code::scope::Scope;
use crate::code::sun_jafar::{self, Sums};
use crate::limits::{self, within};
use crate::query::Query;
use crate::query::error::QueryError;
use crate::query::layout::Layout;
use crate::query::rows::Rows;
use crate::query::selectors::Selectors;
use crate::query::shape::Shape;
use crate::xor::fold::Seat;
use crate::xor::recipe::Recipe;

pub(super) struct Product;

/// The sums of each request.
struct ProductDraws(Vec<Sums>);

impl Rules for Product {
    fn properties(&self) -> Properties {
        Properties {
            name: "product",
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
        let slots = u64::from(scope.databases).saturating_pow(scope.messages);
        within("the number of packets in a block, N^K,", slots, limits::PACKETS)?;
        Layout::new(array, slots as u32, false)
    }

    fn rows(&self, scope: Scope, _: u32) -> Rows {
        Rows::Listed(sun_jafar::rows(scope.messages, scope.databases))
    }

    fn total_rows(&self, scope: Scope, layout: &Layout) -> u64 {
        let databases = u64::from(scope.databases);
        databases * u64::from(layout.slots() - 1) / (databases - 1)
    }

    fn ideal_points(&self, scope: Scope, users: u32) -> Vec<IdealPoint> {
        if scope.messages > ideal::SERIES_TERMS {
            return Vec::new();
        }
        let (above, below) = ideal::single_user_load(scope.messages, scope.databases, 1).into_raw();
        ideal::coded_caching(users, [above, below])
    }

    fn draw(&self, demands: Demands, layout: &Layout, choices: &mut dyn Choices) -> Box<dyn Draws> {
        let Scope { messages, databases, .. } = demands.scope;
        let mut sums = Vec::new();
        for wanted in demands.messages {
            let mut orders = vec![vec![0; layout.slots() as usize]; messages as usize];
            for order in &mut orders {
                choices.permutation(order);
            }
            sums.push(Sums::new(databases, wanted, orders));
        }
        Box::new(ProductDraws(sums))
    }

    /// A database's rows name each message N^(K − 1) times.
    fn selector_bits(&self, scope: Scope, layout: &Layout) -> u64 {
        u64::from(layout.slots() / scope.databases) * scope.bits_for_each_message(layout)
    }

    fn selector_limit(&self) -> u64 {
        limits::PRODUCT_QUERY_BYTES
    }
}

impl Draws for ProductDraws {
    fn query(&self, shape: &Shape, database: u32) -> Query {
        let terms = self.0.iter().flat_map(|sums| &sums.terms[database as usize]).flatten();
        let slots = shape.segment().layout().slots();
        Query::drawn(shape, Selectors::pack(slots, terms.map(|term| term.slot)))
    }

    fn recipe(&self, seat: &Seat, _: u32) -> Recipe {
        let mut slots = Vec::new();
        for rows in &self.0[seat.request()].decoding {
            slots.push(equation(seat, rows.clone(), |request| self.0[request].terms_in(rows)));
        }
        Recipe::of_slots(slots)
    }
}
