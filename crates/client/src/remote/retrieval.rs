//! A user's side of the rounds that serve one call.

use std::sync::Arc;

use mupir_core::internal::Share;
use mupir_rounds::Call;
use mupir_wire::internal::{Link, LinkCause, LinkError};
use mupir_wire::pb::user_event;

use crate::error::Error;
use crate::options::Options;
use crate::remote::events::Events;
use crate::remote::first_release;
use crate::remote::receive::receive;
use crate::remote::received::{Expected, Received};
use crate::remote::wants::wants;
use crate::report::Summary;
use crate::retrieve::decode::{Task, decode};
use crate::retrieve::delivery::Delivery;

/// How one share is decoded.
struct Instruction {
    share: Share,
    task: Task,
    is_broadcast: bool,
    /// The piece, if this is the last of its shares.
    completes: Option<usize>,
}

/// Makes `call`, and decodes what each of its rounds brings into `delivery`.
pub(super) async fn retrieve(
    link: &Link,
    call: &Call,
    delivery: &Arc<Delivery>,
    options: &Options,
) -> Result<(), Error> {
    let first = user_event::Event::Wants(wants(call, options.broadcast));
    let mut events = match Events::call(link, first).await {
        Err(error) if matches!(error.link(), Some(LinkError::UnknownService)) => {
            delivery.note_round(first_release::join(link, delivery).await?);
            return Ok(());
        }
        events => events?,
    };
    let mut served = 0;
    while served < call.pieces() {
        let pieces = events.turn(call.pieces()).await?;
        delivery.note_round(take_turn(&mut events, &pieces, delivery, options).await?);
        served += pieces.len();
    }
    Ok(())
}

async fn take_turn(
    events: &mut Events,
    pieces: &[usize],
    delivery: &Arc<Delivery>,
    options: &Options,
) -> Result<Summary, Error> {
    let (instructions, expected) = read_recipes(events, pieces, delivery).await?;
    let mut received = None;
    let mut reception = None;
    if !expected.is_empty() {
        let start = expected.start(delivery.fetch.path())?;
        let (confirmed, counts) = receive(events, options, start, Received::take).await?;
        received = confirmed;
        reception = Some(counts);
    }
    for Instruction { share, task, is_broadcast, completes } in instructions {
        let counts = [share.packets().into()];
        match received.as_mut().filter(|_| is_broadcast) {
            Some(received) => decode(share.segment(), &counts, vec![task], received).await?,
            None => decode(share.segment(), &counts, vec![task], events).await?,
        }
        if let Some(piece) = completes {
            delivery.note_piece(piece);
        }
    }
    let summary = events.end().await?;
    Ok(Summary { reception, ..events.read_summary(summary)? })
}

/// The shares are listed in the order in which unicast brings them.
async fn read_recipes(
    events: &mut Events,
    pieces: &[usize],
    delivery: &Arc<Delivery>,
) -> Result<(Vec<Instruction>, Expected), Error> {
    let header = &delivery.fetch.cache.header;
    let mut instructions = Vec::new();
    let mut expected = Expected::default();
    for &piece in pieces {
        let plan = &header.plans[delivery.fetch.order.runs.piece(piece).class as usize];
        let recipes = events.recipes(plan.parts().len()).await?;
        for (index, (part, recipe)) in plan.parts().iter().zip(recipes).enumerate() {
            let share = Share::new(plan, part, header.user);
            let is_broadcast = recipe.place.is_some();
            if is_broadcast {
                expected.add(part, &share, header.user, &recipe).ok_or_else(|| events.unfit())?;
            }
            let recipe = recipe.for_share(share.segment().layout());
            let task = Task::new(delivery, piece, index, share.segment(), recipe, share.feed());
            instructions.push(Instruction {
                task: task.map_err(|_| events.unfit())?,
                share,
                is_broadcast,
                completes: (index + 1 == plan.parts().len()).then_some(piece),
            });
        }
    }
    Ok((instructions, expected))
}
