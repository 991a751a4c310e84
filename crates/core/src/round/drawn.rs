//! A schedule with its demands and draws, from which the queries and the recipes follow.

use std::fmt;

use rand::rngs::SysError;

use crate::code::choices::{Choices, Given, Random};
use crate::code::demands::{Demand, Demands};
use crate::code::rules::Draws;
use crate::library::id::ClassId;
use crate::query::Query;
use crate::query::encoding::Queries;
use crate::round::schedule::Schedule;
use crate::round::share::Booking;
use crate::xor::recipe::Recipe;

/// The demands of one round and its random draws. It is the round's secret: it cannot be cloned,
/// and its `Debug` shows nothing.
pub struct Round {
    schedule: Schedule,
    demands: Vec<u32>,
    /// For each batch.
    draws: Vec<Box<dyn Draws>>,
}

impl Round {
    /// Draws a round from a generator that the operating system has just seeded.
    ///
    /// `demands` has one for each piece of `schedule`, which lies in that piece's lane.
    pub fn draw(
        schedule: Schedule,
        demands: &[impl Into<Demand> + Clone],
    ) -> Result<Self, SysError> {
        Self::draw_for(schedule, demands.iter().cloned().map(Into::into).collect())
    }

    /// It is not generic, so it is compiled here, where even a debug build is optimised.
    fn draw_for(schedule: Schedule, demands: Vec<Demand>) -> Result<Self, SysError> {
        Ok(Self::new(schedule, &demands, &mut Random::new()?))
    }

    /// A round whose every random choice, a number below the argument, comes from `choose`. It is
    /// for explaining and auditing: a retrieval uses [`Round::draw`].
    pub fn with_choices(
        schedule: Schedule,
        demands: &[impl Into<Demand> + Clone],
        choose: impl FnMut(u32) -> u32,
    ) -> Self {
        let demands: Vec<Demand> = demands.iter().cloned().map(Into::into).collect();
        Self::new(schedule, &demands, &mut Given(choose))
    }

    fn new(schedule: Schedule, demands: &[Demand], choices: &mut dyn Choices) -> Self {
        assert_eq!(demands.len(), schedule.pieces(), "a demand for each piece");
        let mut seated: Vec<Demands> = Vec::new();
        for batch in schedule.batches() {
            seated.push(Demands::dummies(batch.scope, batch.roster().requests() as usize));
        }
        for Booking { piece, batch, seat, .. } in schedule.bookings(0..demands.len()) {
            seated[*batch].set(seat.request(), &demands[*piece]);
        }
        for bookings in schedule.paired_dummies() {
            let messages = schedule.batches()[bookings[0].batch].scope.messages;
            let dummy = Demand { message: 0, sealed: Some(choices.bitmap(messages)) };
            for Booking { batch, seat, .. } in bookings {
                seated[*batch].set(seat.request(), &dummy);
            }
        }
        let mut draws = Vec::new();
        for (batch, demands) in schedule.batches().iter().zip(seated) {
            let rules = batch.code().rules();
            draws.push(match rules.key_rules() {
                Some(draw_keys) if batch.queries() == Queries::Keys => draw_keys(demands, choices),
                _ => rules.draw(demands, batch.segment().layout(), choices),
            });
        }
        Self { schedule, demands: demands.iter().map(|demand| demand.message).collect(), draws }
    }

    /// Its public side.
    pub fn schedule(&self) -> &Schedule {
        &self.schedule
    }

    /// The queries for `database`, one for each batch that it has something to send for, each with
    /// the class that it is for.
    pub fn queries(&self, database: u32) -> Vec<(ClassId, Query)> {
        let mut queries = Vec::new();
        for (batch, draws) in self.schedule.batches().iter().zip(&self.draws) {
            let shape = &batch.shapes[database as usize];
            if shape.answer_bytes() > 0 {
                queries.push((batch.class(), draws.query(shape, database)));
            }
        }
        queries
    }

    /// How one of its schedule's bookings is decoded.
    pub fn recipe(&self, booking: &Booking) -> Recipe {
        self.draws[booking.batch].recipe(&booking.seat, self.demands[booking.piece])
    }

    /// How `piece` is decoded, for each part of its plan.
    pub fn recipes(&self, piece: usize) -> Vec<Recipe> {
        self.schedule.bookings(piece..piece + 1).map(|booking| self.recipe(booking)).collect()
    }
}

impl fmt::Debug for Round {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Round").finish_non_exhaustive()
    }
}
