//! A schedule with its demands and draws, from which the queries and the recipes follow.

use std::fmt;

use rand::rngs::{StdRng, SysError, SysRng};
use rand::{RngExt, SeedableRng};

use crate::code::draw::{Demand, Draws};
use crate::library::id::ClassId;
use crate::plan::batch::Batch;
use crate::plan::schedule::{Booking, Schedule};
use crate::query::request::Query;
use crate::xor::recipe::Recipe;

/// What a dummy request asks for. No selector shows it, so any message would do.
const DUMMY_DEMAND: u32 = 0;

/// The demands of one round and its random draws. It is the round's secret: it cannot be cloned,
/// and its `Debug` shows nothing.
pub struct Round {
    schedule: Schedule,
    demands: Vec<u32>,
    /// For each batch.
    draws: Vec<Draws>,
}

impl Round {
    /// Draws a round from a generator that the operating system has just seeded.
    ///
    /// `demands` has one for each request of `schedule`.
    pub fn draw(
        schedule: Schedule,
        demands: &[impl Into<Demand> + Clone],
    ) -> Result<Self, SysError> {
        let mut generator = StdRng::try_from_rng(&mut SysRng)?;
        Ok(Self::with_choices(schedule, demands, |below| generator.random_range(0..below)))
    }

    /// A round whose every random choice, a number below the argument, comes from `choose`. It is
    /// for explaining and auditing: a retrieval uses [`Round::draw`].
    pub fn with_choices(
        schedule: Schedule,
        demands: &[impl Into<Demand> + Clone],
        mut choose: impl FnMut(u32) -> u32,
    ) -> Self {
        assert_eq!(demands.len(), schedule.bookings().len(), "a demand for each request");
        let demands: Vec<Demand> = demands.iter().cloned().map(Into::into).collect();
        let dummies = |batch: &Batch| vec![DUMMY_DEMAND.into(); batch.roster().requests() as usize];
        let mut seated: Vec<Vec<Demand>> = schedule.batches().iter().map(dummies).collect();
        for (bookings, demand) in schedule.bookings().iter().zip(&demands) {
            for Booking { batch, seat, .. } in bookings {
                seated[*batch][seat.request()] = demand.clone();
            }
        }
        let draw = |(batch, demands): (&Batch, Vec<Demand>)| {
            let point = &batch.part.point;
            Draws::new(point.coding(), point.layout.slots(), demands, &mut choose)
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

    /// How `request` is decoded, for each of its bookings.
    pub fn recipes(&self, request: usize) -> Vec<Recipe> {
        let recipe = |Booking { batch, seat, .. }: &Booking| {
            self.draws[*batch].recipe(seat, self.demands[request])
        };
        self.schedule.bookings()[request].iter().map(recipe).collect()
    }
}

impl fmt::Debug for Round {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Round").finish_non_exhaustive()
    }
}
