//! The threshold code, which holds against databases that collude, are silent or lie. Its arithmetic is
//! in `ramp`, and `combine` turns its answers into those of plain coded caching.

use crate::array::family::Array;
use crate::code::choices::Choices;
use crate::code::demands::Demands;
use crate::code::equations::plain_coded_caching;
use crate::code::ideal::{self, IdealPoint};
use crate::code::ramp::Threshold;
use crate::code::rules::{Decoding, Draws, Holds, Privacy, Properties, Rules, Sends};
use crate::code::scope::Scope;
use crate::query::Query;
use crate::query::error::QueryError;
use crate::query::layout::Layout;
use crate::query::rows::Rows;
use crate::query::selectors::{Packer, Selectors};
use crate::query::shape::Shape;
use crate::xor::fold::Seat;
use crate::xor::recipe::Recipe;

pub(super) struct ThresholdCode;

struct ThresholdDraws {
    demands: Demands,
    threshold: Threshold,
    /// For each request, column and symbol, T elements of the field.
    noise: Selectors,
}

impl Rules for ThresholdCode {
    fn properties(&self) -> Properties {
        Properties {
            name: "threshold",
            sends: Sends::Selections,
            privacy: Privacy::Draws,
            holds: Holds::AnyTrust,
            decoding: Decoding::Combined,
            has_lanes: true,
            sums_whole_stripes: true,
            is_in_first_release: false,
        }
    }

    fn layout(&self, scope: Scope, array: Array) -> Result<Layout, QueryError> {
        let Some(field) = Threshold::field_for(scope.databases, scope.trust) else {
            return Err(QueryError::Malformed("it takes from 2 to 16 databases"));
        };
        let symbols = scope.trust.symbols(scope.databases);
        Layout::new(array, symbols * field.bits(), false)?.over(field)
    }

    fn rows(&self, scope: Scope, _: u32) -> Rows {
        scope.lane_rows()
    }

    fn total_rows(&self, scope: Scope, layout: &Layout) -> u64 {
        u64::from(scope.databases) * u64::from(layout.symbol_packets())
    }

    fn ideal_points(&self, scope: Scope, users: u32) -> Vec<IdealPoint> {
        let symbols = scope.trust.symbols(scope.databases).max(1);
        ideal::coded_caching(users, [scope.databases.into(), symbols.into()])
    }

    fn draw(&self, demands: Demands, _: &Layout, choices: &mut dyn Choices) -> Box<dyn Draws> {
        let Scope { databases, trust, .. } = demands.scope;
        let threshold = Threshold::new(databases, trust).expect("its layout has a field");
        let size = threshold.field().size();
        let columns: usize = demands.lanes().map(|lane| lane.count).sum();
        let mut noise = Packer::new(size - 1);
        choices.append(size, columns * threshold.symbols() * trust.collude as usize, &mut noise);
        Box::new(ThresholdDraws { demands, threshold, noise: noise.finish() })
    }

    fn answer_limit(&self, scope: Scope, layout: &Layout) -> u64 {
        scope.library_packets(layout) * u64::from(scope.databases)
    }
}

impl Draws for ThresholdDraws {
    /// Each selector is the value of one polynomial at the point of `database`.
    fn query(&self, shape: &Shape, database: u32) -> Query {
        let field = self.threshold.field();
        let collude = self.threshold.trust().collude as usize;
        let (of_noise, of_symbols) = self.threshold.row(database as usize).split_at(collude);
        let multiples: Vec<Vec<u32>> =
            of_noise.iter().map(|&factor| field.multiples(factor)).collect();
        let secrets = self
            .demands
            .columns()
            .flat_map(|is_wanted| of_symbols.iter().map(move |power| power * u32::from(is_wanted)));
        let values =
            secrets.enumerate().map(|(index, secret)| secret ^ self.noise_of(index, &multiples));
        Query::drawn(shape, Selectors::pack(field.size() - 1, values))
    }

    fn recipe(&self, seat: &Seat, wanted: u32) -> Recipe {
        plain_coded_caching(seat, &self.demands, wanted)
    }
}

impl ThresholdDraws {
    /// What the noise adds to the value of polynomial `index`. For each of its T coefficients, `multiples`
    /// has what each element adds.
    #[inline]
    fn noise_of(&self, index: usize, multiples: &[Vec<u32>]) -> u32 {
        let mut total = 0;
        for (multiples, drawn) in multiples.iter().zip(index * multiples.len()..) {
            total ^= multiples[self.noise.get(drawn) as usize];
        }
        total
    }
}
