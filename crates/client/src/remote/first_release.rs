//! The `Join` call, which is all that a coordinator of the first release has.
//!
//! Its stream has every packet that the databases send for the user's group when all users ask.

use std::sync::Arc;

use mupir_core::Plan;
use mupir_core::internal::{Batch, ClassId, Feed, Lanes, Part, Roster};
use mupir_wire::internal::{Capabilities, blocking};
use mupir_wire::pb;

use crate::databases::link::Link;
use crate::error::Error;
use crate::remote::events::Events;
use crate::report::Summary;
use crate::retrieve::decode::{Task, decode};
use crate::retrieve::delivery::Delivery;

/// The packets that `Join` sends one user for each stripe of one part.
pub struct GroupStream {
    /// One full group.
    pub batch: Batch,
    /// The user's place in it.
    pub member: u32,
    /// How many sums are sent, which are the first ones.
    pub sums: u64,
}

pub(super) async fn join(link: &Link, delivery: &Arc<Delivery>) -> Result<Summary, Error> {
    let header = &delivery.fetch.cache.header;
    let runs = &delivery.fetch.order.runs;
    let plan = header.plans.largest().clone();
    if runs.pieces() > 1 || !plan.suits_first_release() {
        return Err(link
            .server
            .fault(Capabilities::default().too_old("several names, or this cache's plan")));
    }
    let request = pb::JoinRequest {
        library_id: header.library.0.to_vec().into(),
        plan: plan.to_bytes().into(),
        user: header.user,
        message: Some(runs.piece(0).message),
    };
    let mut events = Events::new(link, link.call(link.coordinator().join(request)).await?);
    let planned = pb::Summary {
        planned_load: plan.load().to_string(),
        size: Some(plan.size().into()),
        ..Default::default()
    };

    let user = header.user;
    let streams = blocking(move || GroupStream::of_plan(&plan, user)).await;
    let recipes = events.recipes(streams.len()).await?;
    for (part, (stream, recipe)) in streams.iter().zip(recipes).enumerate() {
        let segment = stream.batch.segment();
        let feed = Feed::Answers(stream.batch.seat(user, 0).expect("the group is full"));
        let task = Task::new(delivery, 0, part, segment, recipe.into(), feed)
            .map_err(|_| events.unfit())?;
        let counts: Vec<u64> = stream.rows().map(|rows| stream.sums * rows).collect();
        decode(segment, &counts, vec![task], &mut events).await?;
    }
    let databases = events.end().await?.databases;
    events.read_summary(pb::Summary { databases, ..planned })
}

impl GroupStream {
    /// One for each part of `plan`. It blocks.
    pub fn of_plan(plan: &Plan, user: u32) -> Vec<Self> {
        plan.parts().iter().map(|part| Self::new(part, user)).collect()
    }

    fn new(part: &Part, user: u32) -> Self {
        let layout = part.segment().layout();
        let array = layout.array();
        let member = layout.member(user);
        let roster = Roster::of_users(array, array.members());
        let batch = Batch::new(ClassId::NONE, part, Lanes::ONE, roster)
            .expect("a plan's group fits a query");
        let users_from_group = part.point().site().users() - (user - member);
        let members = if layout.extras() { array.members() } else { users_from_group };
        Self { batch, member, sums: array.sums_of_first(members) }
    }

    /// How many rows each database has.
    pub fn rows(&self) -> impl Iterator<Item = u64> {
        self.batch.shapes().iter().map(|shape| shape.rows().count())
    }
}
