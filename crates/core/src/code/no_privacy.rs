//! The baseline: plain coded caching, which shows the demands to the first database.

use crate::array::family::Array;
use crate::code::choices::Choices;
use crate::code::demands::Demands;
use crate::code::equations::plain_coded_caching;
use crate::code::ideal::{self, IdealPoint};
use crate::code::rules::{Decoding, Draws, Holds, Privacy, Properties, Rules, Sends};
use crate::code::scope::Scope;
use crate::query::Query;
use crate::query::error::QueryError;
use crate::query::layout::Layout;
use crate::query::rows::Rows;
use crate::query::selectors::Selectors;
use crate::query::shape::Shape;
use crate::xor::fold::Seat;
use crate::xor::recipe::Recipe;

pub(super) struct NoPrivacy;

/// Each request selects its wanted message, and no other.
struct OpenDemands(Demands);

impl Rules for NoPrivacy {
    fn properties(&self) -> Properties {
        Properties {
            name: "no-privacy",
            sends: Sends::Selections,
            privacy: Privacy::None,
            // It promises nothing, so it can be measured beside any site.
            holds: Holds::AnyTrust,
            decoding: Decoding::Answers,
            has_lanes: false,
            sums_whole_stripes: true,
            is_in_first_release: true,
        }
    }

    fn layout(&self, _: Scope, array: Array) -> Result<Layout, QueryError> {
        Layout::new(array, 1, false)
    }

    fn rows(&self, scope: Scope, database: u32) -> Rows {
        if database == 0 { scope.lane_rows() } else { Rows::NONE }
    }

    fn total_rows(&self, _: Scope, _: &Layout) -> u64 {
        1
    }

    fn ideal_points(&self, _: Scope, users: u32) -> Vec<IdealPoint> {
        ideal::coded_caching(users, [1.into(), 1.into()])
    }

    fn draw(&self, demands: Demands, _: &Layout, _: &mut dyn Choices) -> Box<dyn Draws> {
        Box::new(OpenDemands(demands))
    }
}

impl Draws for OpenDemands {
    fn query(&self, shape: &Shape, _: u32) -> Query {
        Query::drawn(shape, Selectors::pack(1, self.0.columns().map(u32::from)))
    }

    fn recipe(&self, seat: &Seat, wanted: u32) -> Recipe {
        plain_coded_caching(seat, &self.0, wanted)
    }
}
