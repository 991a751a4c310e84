//! A schedule with its demands and draws, from which the queries and the recipes follow.

use std::fmt;

use rand::rngs::{StdRng, SysError, SysRng};
use rand::{RngExt, SeedableRng};

use crate::code::draw::{Demand, Demands, Draws};
use crate::library::id::ClassId;
use crate::query::bitmap::Bitmap;
use crate::query::request::Query;
use crate::round::batch::Batch;
use crate::round::schedule::Schedule;
use crate::round::share::Booking;
use crate::xor::recipe::Recipe;

/// The demands of one round and its random draws. It is the round's secret: it cannot be cloned,
/// and its `Debug` shows nothing.
pub struct Round {
    schedule: Schedule,
    demands: Vec<u32>,
    /// For each batch.
    draws: Vec<Draws>,
}

/// Uniform choices. A round makes one for each selector, so none of the generator's bits is wasted.
struct Choices {
    generator: StdRng,
    word: u64,
    /// How many of the word's bits are unused.
    bits: u32,
}

impl Choices {
    #[inline]
    fn below(&mut self, bound: u32) -> u32 {
        if !bound.is_power_of_two() {
            return self.generator.random_range(0..bound);
        }
        let needed = bound.ilog2();
        if self.bits < needed {
            self.word = self.generator.random();
            self.bits = u64::BITS;
        }
        let choice = self.word as u32 & (bound - 1);
        self.word >>= needed;
        self.bits -= needed;
        choice
    }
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
        let mut choices =
            Choices { generator: StdRng::try_from_rng(&mut SysRng)?, word: 0, bits: 0 };
        Ok(Self::with_choices(schedule, &demands, |below| choices.below(below)))
    }

    /// A round whose every random choice, a number below the argument, comes from `choose`. It is
    /// for explaining and auditing: a retrieval uses [`Round::draw`].
    pub fn with_choices(
        schedule: Schedule,
        demands: &[impl Into<Demand> + Clone],
        mut choose: impl FnMut(u32) -> u32,
    ) -> Self {
        assert_eq!(demands.len(), schedule.pieces(), "a demand for each piece");
        let demands: Vec<Demand> = demands.iter().cloned().map(Into::into).collect();
        let dummies =
            |batch: &Batch| Demands::dummies(batch.coding, batch.roster().requests() as usize);
        let mut seated: Vec<Demands> = schedule.batches().iter().map(dummies).collect();
        for Booking { piece, batch, seat, .. } in schedule.bookings(0..demands.len()) {
            seated[*batch].set(seat.request(), &demands[*piece]);
        }
        for bookings in schedule.paired_dummies() {
            let messages = schedule.batches()[bookings[0].batch].coding.messages;
            let dummy =
                Demand { message: 0, sealed: Some(Bitmap::new(messages, |_| choose(2) == 1)) };
            for Booking { batch, seat, .. } in bookings {
                seated[*batch].set(seat.request(), &dummy);
            }
        }
        let draw = |(batch, demands): (&Batch, Demands)| {
            Draws::new(batch.part.point.layout.slots(), demands, &mut choose)
        };
        let draws = schedule.batches().iter().zip(seated).map(draw).collect();
        Self { schedule, demands: demands.iter().map(|demand| demand.message).collect(), draws }
    }

    /// Its public side.
    pub fn schedule(&self) -> &Schedule {
        &self.schedule
    }

    /// The queries for `database`, one for each batch that it has something to send for, each with
    /// the class that it is for.
    pub fn queries(&self, database: u32) -> Vec<(ClassId, Query)> {
        let query = |(batch, draws): (&Batch, &Draws)| {
            let shape = &batch.shapes[database as usize];
            (shape.answer_bytes() > 0).then(|| (batch.class(), draws.query(shape, database)))
        };
        self.schedule.batches().iter().zip(&self.draws).filter_map(query).collect()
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
