//! The `Join` call. This file serves only the first release's users.
//!
//! They expect every packet that the databases send for their group when all users ask. A round does not
//! have that form. So a user's share is spread over a stream of that length, with zeros elsewhere, and
//! its recipes point at the spread packets.

use std::pin::pin;

use futures_util::TryStreamExt;
use mupir_core::internal::{Cell, Recipe, RowRun, Stripe};
use mupir_rounds::{Call, GroupStream};
use mupir_wire::internal::ChunkBuffer;
use mupir_wire::pb::{self, round_event::Event};
use tonic::Status;

use crate::relay::Relay;
use crate::wants;

pub(crate) fn call(request: pb::JoinRequest) -> Result<Call, Status> {
    let pb::JoinRequest { library_id, plan, user, message } = request;
    let want = pb::Want { plan, messages: message.into_iter().collect(), ..Default::default() };
    let call =
        wants::call(pb::Wants { user, library_id, classes: vec![want], ..Default::default() })?;
    if !call.plans[&0].suits_first_release() {
        return Err(Status::invalid_argument("this plan needs the Retrieve call"));
    }
    Ok(call)
}

pub(crate) async fn relay(mut relay: Relay) -> Result<(), Status> {
    let Some(turn) = relay.next_turn().await? else { return Ok(()) };
    let streams = GroupStream::of_plan(&turn.call.plans[&0], turn.call.user);
    let recipes = relay.recipes(&turn, turn.in_round.start, None).await?;
    let segments = recipes
        .into_iter()
        .zip(&streams)
        .map(|(recipe, stream)| redirect(stream, recipe))
        .collect();
    relay.to.send(Event::Recipes(pb::Recipes { segments }).into()).await?;

    for (booking, stream) in
        turn.download.round.schedule().bookings(turn.in_round.clone()).zip(&streams)
    {
        let mut share = pin!(turn.download.share(booking));
        let mut buffer = ChunkBuffer::default();
        for stripe in booking.share.segment().stripes() {
            let packets = loop {
                if let Some(packets) =
                    buffer.take(booking.share.packets() as usize * stripe.packet_bytes)
                {
                    break packets;
                }
                let more = relay.to.with_heartbeats(share.try_next()).await?;
                buffer.pending = more.ok_or_else(|| Status::internal("a share ended early"))?;
            };
            for answer in spread(stream, stripe, &packets) {
                relay.send_data(answer.into()).await?;
            }
        }
    }
    relay.send_summary(&turn).await
}

/// A row for each slot, and then one for the extras. Every code that sends anything has enough.
fn rows_in_use(stream: &GroupStream) -> impl Iterator<Item = RowRun> {
    let of_database = |(database, rows): (u32, u64)| {
        (0..rows as u32).map(move |first| RowRun { database, first, count: 1 })
    };
    (0..).zip(stream.rows()).flat_map(of_database)
}

fn redirect(stream: &GroupStream, recipe: pb::Recipe) -> pb::Recipe {
    let mut recipe = recipe.for_share(stream.batch.segment().layout());
    let Recipe { slots, extras, .. } = &mut recipe;
    for (equation, row) in slots.iter_mut().chain(extras).zip(rows_in_use(stream)) {
        equation.rows = vec![row];
    }
    recipe.into()
}

/// Each database's packets for one stripe.
fn spread(stream: &GroupStream, stripe: Stripe, share: &[u8]) -> Vec<Vec<u8>> {
    let layout = stream.batch.segment().layout();
    let array = layout.array();
    let slots = layout.slots() as usize;
    let size = stripe.packet_bytes;
    let in_blocks =
        (0..array.blocks()).flat_map(|block| match array.table().cell(stream.member, block) {
            Cell::Sum(sum) => (0..slots).map(|slot| (sum, slot)).collect(),
            Cell::Cached(_) => Vec::new(),
        });
    // Without extras, the share ends before these.
    let extras = (0..array.sums()).map(|sum| (sum, slots));

    let rows: Vec<usize> = stream.rows().map(|rows| rows as usize).collect();
    let in_use: Vec<RowRun> = rows_in_use(stream).take(slots + 1).collect();
    let mut answers: Vec<Vec<u8>> =
        rows.iter().map(|rows| vec![0; stream.sums as usize * rows * size]).collect();
    for ((sum, equation), packet) in in_blocks.chain(extras).zip(share.chunks_exact(size)) {
        let database = in_use[equation].database as usize;
        let start = (sum as usize * rows[database] + in_use[equation].first as usize) * size;
        answers[database][start..][..size].copy_from_slice(packet);
    }
    answers
}
