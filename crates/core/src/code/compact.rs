//! The code for large libraries: the paper's scheme without extras, so that its load does not grow with K.

use bytes::Bytes;

use crate::array::family::Array;
use crate::code::choices::Choices;
use crate::code::demands::Demands;
use crate::code::differences::{DrawnSelectors, WantedSelectors};
use crate::code::ideal::{self, IdealPoint};
use crate::code::rules::{Decoding, DrawKeys, Draws, Holds, Privacy, Properties, Rules, Sends};
use crate::code::scope::Scope;
use crate::query::Query;
use crate::query::error::QueryError;
use crate::query::keys::make::KeyPairs;
use crate::query::layout::Layout;
use crate::query::rows::Rows;
use crate::query::shape::Shape;
use crate::xor::fold::Seat;
use crate::xor::recipe::Recipe;

pub(super) struct Compact;

struct CompactDraws(DrawnSelectors);

/// A pair of keys for each request and lane. No other selector than the wanted ones is ever worked out.
struct KeyDraws {
    wanted: WantedSelectors,
    /// For each database.
    keys: [Bytes; 2],
}

impl Rules for Compact {
    fn properties(&self) -> Properties {
        Properties {
            name: "compact",
            sends: Sends::Selections,
            privacy: Privacy::Draws,
            holds: Holds::UsualTrust,
            decoding: Decoding::Differences,
            has_lanes: true,
            sums_whole_stripes: true,
            is_in_first_release: true,
        }
    }

    fn layout(&self, scope: Scope, array: Array) -> Result<Layout, QueryError> {
        Layout::new(array, scope.databases - 1, false)
    }

    fn rows(&self, scope: Scope, _: u32) -> Rows {
        scope.lane_rows()
    }

    fn total_rows(&self, scope: Scope, _: &Layout) -> u64 {
        scope.databases.into()
    }

    fn ideal_points(&self, scope: Scope, users: u32) -> Vec<IdealPoint> {
        ideal::coded_caching(users, [scope.databases.into(), (scope.databases - 1).into()])
    }

    fn draw(&self, demands: Demands, _: &Layout, choices: &mut dyn Choices) -> Box<dyn Draws> {
        Box::new(CompactDraws(DrawnSelectors::new(demands, choices)))
    }

    fn key_rules(&self) -> Option<DrawKeys> {
        Some(|demands, choices| Box::new(KeyDraws::new(demands, choices)))
    }
}

impl Draws for CompactDraws {
    fn query(&self, shape: &Shape, database: u32) -> Query {
        Query::drawn(shape, self.0.at(database))
    }

    fn recipe(&self, seat: &Seat, wanted: u32) -> Recipe {
        Recipe::of_slots(self.0.wanted.differences(seat, seat.request(), wanted))
    }
}

impl KeyDraws {
    fn new(demands: Demands, choices: &mut dyn Choices) -> Self {
        let positions = demands.scope.lane_rows().positions();
        let mut pairs = KeyPairs::default();
        let mut permutations = Vec::new();
        for lane in demands.lanes() {
            let roots = [choices.block(), choices.block()];
            permutations.extend(pairs.push(positions, lane.wanted as u32, roots));
        }
        Self {
            wanted: WantedSelectors { demands, permutations },
            keys: pairs.bytes.map(Bytes::from),
        }
    }
}

impl Draws for KeyDraws {
    fn query(&self, shape: &Shape, database: u32) -> Query {
        Query::drawn_as_keys(shape, self.keys[database as usize].clone())
    }

    fn recipe(&self, seat: &Seat, wanted: u32) -> Recipe {
        Recipe::of_slots(self.wanted.differences(seat, seat.request(), wanted))
    }
}
