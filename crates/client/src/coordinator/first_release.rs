//! The `Join` call. This file serves only the first release's users, and its coordinators.
//!
//! Those users expect every packet that the databases send for their group when all users ask. A
//! round no longer has that form. So a user's share is spread over a stream of that length, with
//! zeros elsewhere, and its recipes point at the spread packets.

use bytes::Bytes;
use futures_util::TryStreamExt;
use mupir_core::Plan;
use mupir_core::internal::{Batch, Cell, ClassId, Feed, Part, Recipe, Roster, RowRun, Stripe};
use mupir_wire::internal::{LinkError, blocking};
use mupir_wire::pb::{self, round_event::Event};
use tonic::Status;

use crate::coordinator::call::Call;
use crate::coordinator::events::Events;
use crate::coordinator::folding::Form;
use crate::coordinator::relay::{Place, Relay};
use crate::databases::link::Link;
use crate::error::Error;
use crate::options::Options;
use crate::user::decoding::Decoding;
use crate::user::delivery::{Delivery, Instruction};
use crate::user::header::Header;

/// The packets that one user is sent for each stripe of one part.
struct GroupStream {
    /// One full group.
    batch: Batch,
    member: u32,
    /// The sums that are sent, which are the first ones.
    sums: usize,
}

pub(super) fn call(request: pb::JoinRequest) -> Result<Call, Status> {
    let pb::JoinRequest { library_id, plan, user, message } = request;
    let want = pb::Want { plan, messages: message.into_iter().collect(), ..Default::default() };
    let call = Call::try_from(pb::Wants { user, library_id, classes: vec![want], listens: false })?;
    match call.asks[0].plan.version() {
        1 => Ok(call),
        _ => Err(Status::invalid_argument("this plan needs the Retrieve call")),
    }
}

/// The coordinator's side.
pub(super) async fn relay(relay: Relay) -> Result<(), Status> {
    let Place { download, call, first_request, .. } = &relay.place;
    let plan = &call.asks[0].plan;
    let streams = GroupStream::of_plan(plan, call.user);
    let recipes = relay.recipes(*first_request, None).await?.into_iter().zip(&streams);
    let segments = recipes.map(|(recipe, stream)| stream.redirect(recipe)).collect();
    relay.to.send(Event::Recipes(pb::Recipes { segments }).into()).await?;

    for (index, (part, stream)) in plan.parts().iter().zip(&streams).enumerate() {
        for stripe in part.segment().stripes() {
            let share = download.share(*first_request, index, Form::new(plan, part), stripe);
            let pieces: Vec<Bytes> = relay.to.with_heartbeats(share).await?.try_collect().await?;
            for answer in stream.spread(stripe, &pieces.concat()) {
                relay.send_data(answer.into()).await?;
            }
        }
    }
    relay.send_summary().await
}

/// The user's side, for a coordinator that has no other call.
pub(super) async fn join(
    link: &Link,
    mut delivery: Delivery,
    options: &Options,
) -> Result<(Decoding, pb::Summary), Error> {
    let Header { library, mut plans, user, .. } = delivery.cache.header.clone();
    let plan = plans.swap_remove(0);
    let ([demand], 1) = (&delivery.order.demands[..], plan.version()) else {
        return Err(link.server.fault(
            mupir_wire::internal::Capabilities::default()
                .too_old("several names, or this cache's plan"),
        ));
    };
    let request = pb::JoinRequest {
        library_id: library.0.to_vec().into(),
        plan: plan.to_bytes().into(),
        user,
        message: Some(demand.message),
    };
    let mut events = Events::new(link, link.call(link.coordinator().join(request)).await?);

    let ours = plan.clone();
    let streams = blocking(move || GroupStream::of_plan(&ours, user)).await;
    let recipes = events.recipes(streams.len()).await?;
    for (part, (GroupStream { batch, .. }, recipe)) in streams.iter().zip(recipes).enumerate() {
        let feed = Feed::Answers(batch.seat(user, 0).expect("the group is full"));
        let (segment, recipe) = (batch.segment().clone(), recipe.into());
        let instruction = Instruction { stream: part, request: 0, part, segment, recipe, feed };
        delivery.instruct(instruction).map_err(|_| events.unfit())?;
    }

    let mut decoding = Decoding::start(vec![delivery], plan.message_bytes(), options);
    for (part, stream) in streams.iter().enumerate() {
        for stripe in stream.batch.segment().stripes() {
            let mut answers = Vec::new();
            for rows in stream.rows() {
                answers.push(events.data(stream.sums * rows * stripe.packet_bytes).await?);
            }
            decoding.push(part, stripe, answers).await;
        }
    }
    let summary = events.summary().await?;
    Ok((
        decoding,
        pb::Summary {
            planned_load: plan.load().to_string(),
            size: Some(plan.size().into()),
            ..summary
        },
    ))
}

impl GroupStream {
    fn of_plan(plan: &Plan, user: u32) -> Vec<Self> {
        plan.parts().iter().map(|part| Self::new(part, user)).collect()
    }

    fn new(part: &Part, user: u32) -> Self {
        let layout = part.segment().layout();
        let (array, member) = (layout.array(), layout.member(user));
        let roster = Roster::of_users(array, array.members());
        let batch = Batch::new(ClassId::NONE, part, roster).expect("a plan's group fits a query");
        let users_from_group = part.point().site().users() - (user - member);
        let members = if layout.extras() { array.members() } else { users_from_group };
        Self { batch, member, sums: array.sums_of_first(members) as usize }
    }

    /// How many rows each database has.
    fn rows(&self) -> impl Iterator<Item = usize> {
        self.batch.shapes().iter().map(|shape| shape.rows().count() as usize)
    }

    /// A row for each slot, and then one for the extras. Every code that sends anything has enough.
    fn rows_in_use(&self) -> impl Iterator<Item = RowRun> {
        let of_database = |(database, rows): (u32, usize)| {
            (0..rows as u32).map(move |first| RowRun { database, first, count: 1 })
        };
        (0..).zip(self.rows()).flat_map(of_database)
    }

    fn redirect(&self, recipe: pb::Recipe) -> pb::Recipe {
        let mut recipe = recipe.for_share(self.batch.segment().layout());
        let Recipe { slots, extras, .. } = &mut recipe;
        for (equation, row) in slots.iter_mut().chain(extras).zip(self.rows_in_use()) {
            equation.rows = vec![row];
        }
        recipe.into()
    }

    /// Each database's packets for one stripe.
    fn spread(&self, stripe: Stripe, share: &[u8]) -> Vec<Vec<u8>> {
        let (layout, size) = (self.batch.segment().layout(), stripe.packet_bytes);
        let (array, slots) = (layout.array(), layout.slots() as usize);
        let in_blocks =
            (0..array.blocks()).flat_map(|block| match array.table().cell(self.member, block) {
                Cell::Sum(sum) => (0..slots).map(|slot| (sum, slot)).collect(),
                Cell::Cached(_) => Vec::new(),
            });
        // Without extras, the share ends before these.
        let extras = (0..array.sums()).map(|sum| (sum, slots));

        let rows: Vec<usize> = self.rows().collect();
        let in_use: Vec<RowRun> = self.rows_in_use().take(slots + 1).collect();
        let mut answers: Vec<Vec<u8>> =
            rows.iter().map(|rows| vec![0; self.sums * rows * size]).collect();
        for ((sum, equation), packet) in in_blocks.chain(extras).zip(share.chunks_exact(size)) {
            let (database, row) =
                (in_use[equation].database as usize, in_use[equation].first as usize);
            let start = (sum as usize * rows[database] + row) * size;
            answers[database][start..][..size].copy_from_slice(packet);
        }
        answers
    }
}
