//! The `Join` call, which is all that a coordinator of the first release has.
//!
//! Its stream has every packet that the databases send for the user's group when all users ask.

use std::sync::Arc;

use mupir_core::Plan;
use mupir_core::internal::Feed;
use mupir_rounds::GroupStream;
use mupir_wire::internal::{Link, Need, blocking};
use mupir_wire::pb;

use crate::cache::file::Cache;
use crate::error::{CacheError, Error};
use crate::remote::events::Events;
use crate::report::Summary;
use crate::retrieve::decode::{Task, decode};
use crate::retrieve::delivery::Delivery;

pub(super) async fn join(link: &Link, delivery: &Arc<Delivery>) -> Result<Summary, Error> {
    let header = &delivery.fetch.cache.header;
    let runs = &delivery.fetch.order.runs;
    let plan = header.plans.largest().clone();
    if runs.pieces() > 1 || !plan.suits_first_release() {
        link.require(Need::SEVERAL_NAMES)?;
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

/// Says how `cache` fails to fit `site`, whose coordinator is of a release that gives no reason.
pub(super) fn explain_refusal(site: &pb::SitePlan, cache: &Cache) -> Error {
    let plan = Plan::from_bytes(&site.plan);
    let databases = plan.as_ref().map_or(site.databases, |plan| plan.site().databases());
    match cache.check_databases(databases) {
        Err(error) => error,
        Ok(()) if site.library_id[..] == cache.header.library.0 => {
            cache.fault(CacheError::OtherPlan("the coordinator".to_owned()))
        }
        Ok(()) => cache.fault(CacheError::Stale),
    }
}
