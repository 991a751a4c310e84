//! A user's side of one round at a coordinator.

use bytes::Bytes;
use mupir_core::internal::{Demand, Feed, Segment};
use mupir_wire::internal::LinkError;
use mupir_wire::pb::{self, user_event};

use crate::coordinator::events::Events;
use crate::coordinator::folding::Form;
use crate::coordinator::tuner::{Tuner, Tuning};
use crate::coordinator::{first_release, hearing};
use crate::databases::link::Link;
use crate::error::Error;
use crate::options::Options;
use crate::report::Reception;
use crate::user::decoding::Decoding;
use crate::user::delivery::{Delivery, Instruction};
use crate::user::output;

/// A round whose bytes have all arrived.
pub(super) struct Received {
    pub(super) decoding: Decoding,
    pub(super) summary: pb::Summary,
    pub(super) reception: Option<Reception>,
}

/// What one request lacks of one segment. Each is a stream of its own for decoding.
struct Share {
    segment: Segment,
    form: Form,
    /// Where a tuner folds it to, if it is broadcast.
    tuned: Option<u64>,
}

pub(super) async fn retrieve(
    link: &Link,
    mut delivery: Delivery,
    options: &Options,
) -> Result<Received, Error> {
    let wants = user_event::Event::Wants(wants(&delivery, options.broadcast));
    let mut events = match Events::call(link, wants).await {
        Err(error) if matches!(error.link(), Some(LinkError::UnknownService)) => {
            let (decoding, summary) = first_release::join(link, delivery, options).await?;
            return Ok(Received { decoding, summary, reception: None });
        }
        events => events?,
    };
    let (shares, tuning) = instruct(&mut events, &mut delivery).await?;

    let path = delivery.order.files[0].1.clone();
    let (mut tuner, mut reception) = (None, None);
    if !tuning.is_empty() {
        let started = output::nameless(&path).and_then(|file| tuning.start(file));
        let state = (started.map_err(|error| output::failed(&path, error))?, path.clone());
        let take = |(tuner, path): &mut (Tuner, std::path::PathBuf), bytes: Bytes| {
            tuner.take(bytes).map_err(|error| output::failed(path, error))
        };
        let (heard, counts) = hearing::hear(&mut events, options, state, take).await?;
        (tuner, reception) = (heard.map(|(tuner, _)| tuner), Some(counts));
    }

    let total = shares.iter().map(|share| share.segment.length()).sum();
    let mut decoding = Decoding::start(vec![delivery], total, options);
    for (stream, Share { segment, form, tuned }) in shares.iter().enumerate() {
        for stripe in segment.stripes() {
            let (offset, length) = form.place(stripe);
            let bytes = match tuner.as_ref().zip(*tuned) {
                Some((tuner, start)) => tuner
                    .read(start + offset, length)
                    .await
                    .map_err(|error| output::failed(&path, error))?,
                None => events.data(length).await?,
            };
            decoding.push(stream, stripe, vec![bytes]).await;
        }
    }
    Ok(Received { decoding, summary: events.summary().await?, reception })
}

fn wants(delivery: &Delivery, listens: bool) -> pb::Wants {
    let header = &delivery.cache.header;
    let demands: Vec<(usize, Demand)> = delivery.demands().collect();
    let classes = demands.chunk_by(|a, b| a.0 == b.0).map(|demands| {
        let class = demands[0].0;
        let demands: Vec<Demand> = demands.iter().map(|(_, demand)| demand.clone()).collect();
        pb::Want {
            class: class as u32,
            plan: header.plans[class].to_bytes().into(),
            ..pb::Want::new(&demands)
        }
    });
    let library_id = header.library.0.to_vec().into();
    pb::Wants { user: header.user, library_id, classes: classes.collect(), listens }
}

/// Reads each request's recipes. The shares are listed in the order in which unicast brings them.
async fn instruct(
    events: &mut Events,
    delivery: &mut Delivery,
) -> Result<(Vec<Share>, Tuning), Error> {
    let (header, order) = (delivery.cache.header.clone(), delivery.order.clone());
    let (mut shares, mut tuning) = (Vec::new(), Tuning::default());
    for (request, demand) in order.demands.iter().enumerate() {
        let parts = header.plans[demand.class].parts();
        for (index, recipe) in events.recipes(parts.len()).await?.into_iter().enumerate() {
            let (part, segment) = (&parts[index], parts[index].segment());
            let form = Form::new(&header.plans[demand.class], part);
            let member = segment.layout().member(header.user);
            let tuned = match recipe.place {
                Some(_) => Some(
                    tuning.add(part, form, header.user, &recipe).ok_or_else(|| events.unfit())?,
                ),
                None => None,
            };
            let instruction = Instruction {
                stream: shares.len(),
                request,
                part: index,
                segment: segment.clone(),
                recipe: recipe.for_share(segment.layout()),
                feed: if form.has_all { Feed::Messages } else { Feed::Share { member } },
            };
            delivery.instruct(instruction).map_err(|_| events.unfit())?;
            shares.push(Share { segment: segment.clone(), form, tuned });
        }
    }
    Ok((shares, tuning))
}
