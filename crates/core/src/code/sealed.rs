//! Coded caching on selectors that a user's one-time ticket has made uniform. It asks one database.

use crate::array::family::Array;
use crate::code::choices::Choices;
use crate::code::demands::Demands;
use crate::code::ideal::{self, IdealPoint};
use crate::code::rules::{Decoding, Draws, Holds, Privacy, Properties, Rules, Sends};
use crate::code::scope::Scope;
use crate::query::Query;
use crate::query::bitmap::Bitmap;
use crate::query::error::QueryError;
use crate::query::layout::Layout;
use crate::query::rows::Rows;
use crate::query::selectors::Packer;
use crate::query::shape::Shape;
use crate::xor::fold::Seat;
use crate::xor::recipe::{Equation, Recipe, RowRun};

pub(super) struct Sealed;

struct SealedDraws {
    messages: u32,
    /// For each request, the messages that it selects.
    selected: Vec<Bitmap>,
}

impl Rules for Sealed {
    fn properties(&self) -> Properties {
        Properties {
            name: "sealed",
            sends: Sends::Selections,
            privacy: Privacy::Tickets,
            holds: Holds::AnyCollusion,
            decoding: Decoding::Answers,
            has_lanes: false,
            sums_whole_stripes: true,
            is_in_first_release: false,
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

    fn draw(&self, demands: Demands, _: &Layout, choices: &mut dyn Choices) -> Box<dyn Draws> {
        let messages = demands.scope.messages;
        let mut selected = Vec::new();
        for of_ticket in demands.sealed {
            selected.push(of_ticket.unwrap_or_else(|| choices.bitmap(messages)));
        }
        Box::new(SealedDraws { messages, selected })
    }

    fn answer_limit(&self, scope: Scope, layout: &Layout) -> u64 {
        scope.library_packets(layout)
    }
}

impl Draws for SealedDraws {
    fn query(&self, shape: &Shape, _: u32) -> Query {
        let mut selectors = Packer::new(1);
        for selected in &self.selected {
            selectors.extend((0..self.messages).map(|message| selected.has(message).into()));
        }
        Query::drawn(shape, selectors.finish())
    }

    /// The one row, with the selectors of the group of `seat`, which are no secret.
    fn recipe(&self, seat: &Seat, _: u32) -> Recipe {
        let nothing = Bitmap::new(self.messages, |_| false);
        let mut selectors = Vec::new();
        for request in seat.group_requests() {
            let selected = request.map_or(&nothing, |request| &self.selected[request]);
            selectors.push(selected.bytes().clone());
        }
        let rows = vec![RowRun { database: 0, first: 0, count: 1 }];
        Recipe { slots: vec![Equation { rows, terms: Vec::new() }], extras: None, selectors }
    }
}
