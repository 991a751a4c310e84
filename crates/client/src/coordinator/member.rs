//! A user's side of its site's coordinator.

use std::fmt;
use std::path::Path;
use std::time::Instant;

use futures_util::stream;
use mupir_core::internal::Feed;
use mupir_core::{Fraction, LibraryId, Plan};
use mupir_wire::internal::{LinkError, REVISION, blocking};
use mupir_wire::pb::user_event;
use mupir_wire::{Address, pb};
use tonic::Code;

use crate::coordinator::events::Events;
use crate::coordinator::{first_release, folding};
use crate::databases::link::{Link, Role, Server, dialer};
use crate::error::{CacheError, Error};
use crate::options::Options;
use crate::report::{Report, Traffic};
use crate::user::cache::{Cache, Header};
use crate::user::decoding::Decoding;
use crate::user::delivery::{Delivery, Instruction};
use crate::user::prefetch;
use crate::user::want::Want;

/// A user's connection to its site's coordinator, which learns the user's demands.
pub struct Coordinator {
    link: Link,
    options: Options,
    started: Instant,
}

impl Coordinator {
    /// Connects to the coordinator at `address`.
    pub async fn connect(address: &Address, options: &Options) -> Result<Self, Error> {
        let started = Instant::now();
        let link = Server::new(Role::Coordinator, address).dial(&dialer(options)?).await?;
        Ok(Self { link, options: options.clone(), started })
    }

    /// Fills the cache of `user` at `path` for the site's plan, or goes on with a prefetch that was
    /// cut short.
    pub async fn prefetch(&self, user: u32, path: impl AsRef<Path>) -> Result<Cache, Error> {
        let (library, plan, pb::SitePlan { memory, scheme, .. }) = self.plan().await?;
        let header = Header { library, user: prefetch::user(user, &plan)?, plan, memory, scheme };
        let manifest = self.link.manifest(library).await?;
        prefetch::fill([&self.link; 2], header, &manifest, path.as_ref(), &self.options).await
    }

    /// Joins the next round that this user is not yet in, and waits for its files.
    pub async fn get(self, want: &Want) -> Result<Report, Error> {
        let (ours, overwrite) = (want.clone(), self.options.overwrite);
        let delivery = blocking(move || Delivery::prepare(&ours, overwrite)).await?;
        let requests = delivery.order.requests;
        let (decoding, summary) = match self.retrieve(delivery).await {
            Ok(round) => round,
            Err(error) => return Err(self.diagnose(error, &want.cache).await),
        };
        let planned_load = Fraction::parse(&summary.planned_load);
        let planned_load = planned_load.ok_or_else(|| self.link.broke("a malformed summary"))?;
        let (local, started, plan) = (self.traffic(), self.started, want.cache.plan());
        // The connection closes before the checks and the copying, whose time depends on the files.
        drop(self);
        Ok(Report {
            files: decoding.finish().await?,
            messages: plan.site().messages(),
            message_bytes: plan.message_bytes(),
            requests,
            planned_load,
            elapsed: started.elapsed(),
            databases: summary.databases.into_iter().map(Into::into).collect(),
            local: Some(local),
            refill: summary.refill.then_some(want.cache.user()).into_iter().collect(),
        })
    }

    /// The bytes exchanged with the coordinator since connecting.
    pub fn traffic(&self) -> Traffic {
        self.link.server.traffic()
    }

    async fn plan(&self) -> Result<(LibraryId, Plan, pb::SitePlan), Error> {
        let request = pb::PlanRequest { revision: REVISION };
        let site = self.link.call(self.link.coordinator().get_plan(request)).await?;
        let plan =
            Plan::from_bytes(&site.plan).ok_or_else(|| self.link.broke("an unknown plan"))?;
        Ok((self.link.library_id(&site.library_id)?, plan, site))
    }

    async fn retrieve(&self, mut delivery: Delivery) -> Result<(Decoding, pb::Summary), Error> {
        let Header { library, plan, user, .. } = delivery.cache.header.clone();
        let want = pb::Want {
            library_id: library.0.to_vec().into(),
            plan: plan.to_bytes().into(),
            messages: delivery.order.demands.clone(),
        };
        let wants = user_event::Event::Wants(pb::Wants { user, libraries: vec![want] });
        let call = stream::iter([pb::UserEvent { event: Some(wants) }]);
        let mut events = match self.link.call(self.link.coordinator().retrieve(call)).await {
            Err(error) if matches!(error.link(), Some(LinkError::UnknownService)) => {
                return first_release::join(&self.link, delivery, &self.options).await;
            }
            stream => Events::new(&self.link, stream?),
        };

        // Each share is a stream of its own, and they come in this order.
        let mut shares = Vec::new();
        for request in 0..delivery.order.demands.len() {
            let recipes = events.recipes(plan.parts().len()).await?;
            for (part, recipe) in recipes.into_iter().enumerate() {
                let segment = plan.parts()[part].segment().clone();
                let recipe = recipe.for_share(segment.layout());
                let feed = Feed::Share { member: segment.layout().member(user) };
                let stream = shares.len();
                shares.push(segment.clone());
                let instruction = Instruction { stream, request, part, segment, recipe, feed };
                delivery.instruct(instruction).map_err(|_| events.unfit())?;
            }
        }

        let total = shares.iter().map(|segment| segment.length()).sum();
        let mut decoding = Decoding::start(vec![delivery], total, &self.options);
        for (stream, segment) in shares.iter().enumerate() {
            for stripe in segment.stripes() {
                let share = events.data(folding::place(segment, stripe).1).await?;
                decoding.push(stream, stripe, vec![share]).await;
            }
        }
        Ok((decoding, events.summary().await?))
    }

    /// Says what is wrong with `cache`, if that is why the coordinator refused.
    async fn diagnose(&self, error: Error, cache: &Cache) -> Error {
        if let Some(LinkError::Refused(status)) = error.link()
            && status.code() == Code::FailedPrecondition
            && let Ok((library, plan, _)) = self.plan().await
        {
            if library != cache.header.library {
                return cache.fault(CacheError::Stale);
            } else if plan != *cache.plan() {
                return cache.fault(CacheError::OtherPlan("the coordinator".to_owned()));
            }
        }
        error
    }
}

impl fmt::Debug for Coordinator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Coordinator").field("address", &self.link.server.address).finish()
    }
}
