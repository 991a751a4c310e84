//! A site's coordinator: its users' side here, and the service in the modules below.

mod lobby;
mod relay;
mod service;
mod spool;

use std::fmt;
use std::path::Path;
use std::time::Instant;

use bytes::Bytes;
use mupir_core::internal::Recipe;
use mupir_core::{LibraryId, Plan};
use mupir_wire::internal::{LinkError, blocking};
use mupir_wire::pb::round_event::Event;
use mupir_wire::{Address, pb};
use tonic::{Code, Streaming};

pub use self::service::{Service, ServiceSettings};
use crate::databases::answers;
use crate::databases::link::{Link, Pieces, Role, Server, dialer};
use crate::error::{CacheError, Error};
use crate::options::Options;
use crate::report::{Report, Traffic};
use crate::user::cache::{Cache, Header};
use crate::user::delivery::{Decoding, Want, instruct};
use crate::user::prefetch;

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

    /// Joins the next round that this user is not yet in, and waits for its file.
    pub async fn get(self, want: &Want) -> Result<Report, Error> {
        let (decoding, summary) = match self.join(want).await {
            Ok(round) => round,
            Err(error) => return Err(self.diagnose(error, &want.cache).await),
        };
        let (local, started, plan) = (self.traffic(), self.started, want.cache.plan());
        // The connection closes before the check and the trimming, whose time depends on the file.
        drop(self);
        let traffic = |pb::Traffic { address, payload_bytes, wire_bytes_down, wire_bytes_up }| {
            Traffic { address, payload_bytes, wire_bytes_down, wire_bytes_up }
        };
        Ok(Report {
            files: decoding.finish().await?,
            messages: plan.site().messages(),
            message_bytes: plan.message_bytes(),
            planned_load: plan.load(),
            elapsed: started.elapsed(),
            databases: summary.databases.into_iter().map(traffic).collect(),
            local: Some(local),
        })
    }

    /// The bytes exchanged with the coordinator since connecting.
    pub fn traffic(&self) -> Traffic {
        self.link.server.traffic()
    }

    async fn plan(&self) -> Result<(LibraryId, Plan, pb::SitePlan), Error> {
        let site = self.link.call(self.link.coordinator().get_plan(pb::PlanRequest {})).await?;
        let plan =
            Plan::from_bytes(&site.plan).ok_or_else(|| self.link.broke("an unknown plan"))?;
        Ok((self.link.library_id(&site.library_id)?, plan, site))
    }

    async fn join(&self, want: &Want) -> Result<(Decoding, pb::Summary), Error> {
        let (link, overwrite, ours) = (&self.link, self.options.overwrite, want.clone());
        let mut deliveries = vec![blocking(move || ours.prepare(overwrite)).await?];
        let Header { library, plan, user, .. } = &want.cache.header;
        let request = pb::JoinRequest {
            library_id: library.0.to_vec().into(),
            plan: plan.to_bytes().into(),
            user: *user,
            message: Some(deliveries[0].entry.message),
        };
        let mut events = link.call(link.coordinator().join(request)).await?;

        let Event::Recipes(recipes) = self.next(&mut events).await? else {
            return Err(link.broke("no recipes"));
        };
        let recipes = vec![recipes.segments.into_iter().map(Recipe::from).collect()];
        let deliveries =
            blocking(move || instruct(&mut deliveries, recipes, true).map(|()| deliveries));
        let deliveries =
            deliveries.await.map_err(|_| link.broke("recipes that do not fit the plan"))?;

        let decoding = Decoding::start(deliveries, &self.options);
        let packets: Vec<_> = plan.parts().iter().map(|part| part.group_packets(*user)).collect();
        let mut pieces = Pieces::default();
        for (segment, stripe) in answers::stripes(plan.parts()) {
            let mut answers: Vec<Bytes> = Vec::new();
            while let Some((range, _)) = packets[segment].get(answers.len()) {
                match pieces.take(range.len() * stripe.packet_bytes) {
                    Some(answer) => answers.push(answer),
                    None => {
                        let Event::Data(data) = self.next(&mut events).await? else {
                            return Err(link.broke("too little data"));
                        };
                        link.server.count_payload(&data);
                        pieces.pending = data;
                    }
                }
            }
            decoding.push(segment, stripe, answers).await;
        }
        let (Event::Summary(summary), true) =
            (self.next(&mut events).await?, pieces.pending.is_empty())
        else {
            return Err(link.broke("too much data"));
        };
        Ok((decoding, summary))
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

    /// The next event that is more than a sign of life.
    async fn next(&self, events: &mut Streaming<pb::RoundEvent>) -> Result<Event, Error> {
        loop {
            let event = self.link.connection.wait(events.message()).await;
            let event = event.map_err(|error| self.link.server.fault(error))?;
            if let Some(event) = event.ok_or_else(|| self.link.broke("a round cut short"))?.event {
                return Ok(event);
            }
        }
    }
}

impl fmt::Debug for Coordinator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Coordinator").field("address", &self.link.server.address).finish()
    }
}
