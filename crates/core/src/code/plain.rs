//! The two codes without selectors, which send all of a segment or cache all of it.

use crate::array::family::Array;
use crate::code::choices::Choices;
use crate::code::demands::Demands;
use crate::code::equations::{equation, row_of_extras};
use crate::code::ideal::IdealPoint;
use crate::code::rules::{Decoding, Draws, Holds, Privacy, Properties, Rules, Sends};
use crate::code::scope::Scope;
use crate::query::Query;
use crate::query::error::QueryError;
use crate::query::layout::Layout;
use crate::query::rows::Rows;
use crate::query::selectors::Packer;
use crate::query::shape::Shape;
use crate::xor::fold::Seat;
use crate::xor::recipe::{Recipe, Term};

pub(super) struct Broadcast;

pub(super) struct Cached;

/// Neither code draws anything.
struct NoDraws;

impl Rules for Broadcast {
    fn properties(&self) -> Properties {
        Properties {
            name: "broadcast",
            sends: Sends::EveryMessage,
            privacy: Privacy::FixedQueries,
            holds: Holds::AnyCollusion,
            decoding: Decoding::Answers,
            has_lanes: false,
            sums_whole_stripes: false,
            is_in_first_release: true,
        }
    }

    fn layout(&self, _: Scope, _: Array) -> Result<Layout, QueryError> {
        Layout::new(Array::plain(1, 0)?, 0, true)
    }

    /// Each database sends an equal part of the messages.
    fn rows(&self, scope: Scope, database: u32) -> Rows {
        let first = scope.lanes.range().start;
        let count = scope.lanes.columns(scope.messages);
        let start = first + count * database / scope.databases;
        let end = first + count * (database + 1) / scope.databases;
        Rows::Apart(start..end)
    }

    fn total_rows(&self, scope: Scope, _: &Layout) -> u64 {
        scope.messages.into()
    }

    fn ideal_points(&self, scope: Scope, _: u32) -> Vec<IdealPoint> {
        vec![[0, scope.messages, 1].map(Into::into)]
    }

    fn draw(&self, _: Demands, _: &Layout, _: &mut dyn Choices) -> Box<dyn Draws> {
        Box::new(NoDraws)
    }
}

impl Rules for Cached {
    fn properties(&self) -> Properties {
        Properties {
            name: "cached",
            sends: Sends::Nothing,
            holds: Holds::AnyTrust,
            ..Broadcast.properties()
        }
    }

    fn layout(&self, _: Scope, _: Array) -> Result<Layout, QueryError> {
        Layout::new(Array::plain(1, 1)?, 1, false)
    }

    fn rows(&self, _: Scope, _: u32) -> Rows {
        Rows::NONE
    }

    fn total_rows(&self, _: Scope, _: &Layout) -> u64 {
        0
    }

    fn ideal_points(&self, _: Scope, _: u32) -> Vec<IdealPoint> {
        vec![[1, 0, 1].map(Into::into)]
    }

    fn draw(&self, _: Demands, _: &Layout, _: &mut dyn Choices) -> Box<dyn Draws> {
        Box::new(NoDraws)
    }

    fn selector_bits(&self, _: Scope, _: &Layout) -> u64 {
        0
    }
}

impl Draws for NoDraws {
    fn query(&self, shape: &Shape, _: u32) -> Query {
        Query::drawn(shape, Packer::new(shape.segment().layout().slots()).finish())
    }

    /// A message that is sent is one extra packet, with nothing to cancel.
    fn recipe(&self, seat: &Seat, wanted: u32) -> Recipe {
        let mut recipe = Recipe::plain(seat.layout());
        if let Some(extras) = &mut recipe.extras {
            let rows = vec![row_of_extras(seat, wanted)];
            *extras = equation(seat, rows, |_| vec![Term { message: wanted, slot: 0 }]);
        }
        recipe
    }
}
