//! The `Coordinator` gRPC service.

use std::sync::Arc;
use std::time::Duration;

use mupir_core::internal::{Arrays, Code};
use mupir_wire::internal::{
    LinkError, ListenError, Listener, REVISION, Stream, respond, same_library,
};
use mupir_wire::pb::coordinator_server::{Coordinator, CoordinatorServer, SERVICE_NAME};
use mupir_wire::pb::{self, user_event};
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use crate::coordinator::first_release;
use crate::coordinator::lobby::Lobby;
use crate::coordinator::relay::{Place, Relay};
use crate::coordinator::rounds::Rounds;
use crate::coordinator::site::{ServiceSettings, Site, status};
use crate::coordinator::spool::Spools;
use crate::coordinator::ticket::Ticket;
use crate::databases::link::Chunks;
use crate::databases::session::Session;
use crate::options::Settings;

/// A call holds a plan, and four bytes for each request.
const REQUEST_BYTES: usize = 1 << 20;

/// A coordinator whose settings have been tried against its databases.
#[derive(Clone)]
pub struct Service {
    site: Arc<Site>,
    rounds: Arc<Rounds>,
}

impl Service {
    /// Fails now if the databases, the plan or the spool would fail every round.
    pub async fn new(
        settings: ServiceSettings,
    ) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let spools = Arc::new(Spools::new(settings.spool_dir.clone(), settings.spool_limit));
        let site = Arc::new(Site::new(settings));
        let session = site.connect(Duration::ZERO).await?;
        if let Some(old) = session.oldest().filter(|_| site.settings.options.skip_absent) {
            return Err(old.server.fault(LinkError::TooOld("--skip-absent")).into());
        }
        let plan = site.plan(&session, Arrays::All).await?;
        let sends_all = plan.parts().iter().any(|part| part.point().code() == Code::Broadcast);
        if sends_all && site.settings.options.skip_absent && site.settings.settings.asking.is_none()
        {
            tracing::warn!("this plan sends part of every message however few ask; see --asking");
        }
        let bytes = plan.answer_bytes();
        spools.create(bytes, bytes).map_err(|status| status.message().to_owned())?;
        let lobby = Lobby::new(plan.site().users());
        Ok(Self { rounds: Arc::new(Rounds { site: site.clone(), lobby, spools }), site })
    }

    /// Serves until `stop`, then drains.
    pub async fn serve(
        self,
        listener: Listener,
        stop: impl Future<Output = ()>,
    ) -> Result<(), ListenError> {
        let registry = self.site.metrics.registry();
        let rounds = tokio::spawn(self.rounds.clone().run());
        let routes =
            Routes::new(CoordinatorServer::new(self).max_decoding_message_size(REQUEST_BYTES));
        let result = listener.serve(SERVICE_NAME, routes, registry, stop).await;
        rounds.abort();
        result
    }

    /// The databases, which must hold `library`.
    async fn holders(&self, library: &[u8]) -> Result<Session, Status> {
        let session = self.site.connect(Duration::ZERO).await.map_err(status)?;
        same_library(session.library.id, library)?;
        Ok(session)
    }

    fn enter(
        &self,
        ticket: Ticket,
    ) -> Result<impl Future<Output = Result<Place, Status>> + use<>, Status> {
        let place = self.rounds.lobby.enter(ticket.user, ticket)?;
        self.site.metrics.requests.inc();
        Ok(place)
    }
}

type Streamed<T> = Result<Response<Stream<T>>, Status>;

#[tonic::async_trait]
impl Coordinator for Service {
    type GetManifestStream = Stream<pb::Chunk>;
    type PrefetchStream = Stream<pb::Chunk>;
    type RetrieveStream = Stream<pb::RoundEvent>;
    type JoinStream = Stream<pb::RoundEvent>;

    async fn get_plan(
        &self,
        request: Request<pb::PlanRequest>,
    ) -> Result<Response<pb::SitePlan>, Status> {
        let session = self.site.connect(Duration::ZERO).await.map_err(status)?;
        let arrays =
            if request.get_ref().revision == 0 { Arrays::FirstRelease } else { Arrays::All };
        let plan = self.site.plan(&session, arrays).await.map_err(status)?;
        let Settings { memory, scheme, .. } = &self.site.settings.settings;
        Ok(Response::new(pb::SitePlan {
            library_id: session.library.id.0.to_vec().into(),
            plan: plan.to_bytes().into(),
            memory: memory.to_string(),
            scheme: scheme.to_string(),
            revision: REVISION,
        }))
    }

    async fn get_manifest(&self, request: Request<pb::ManifestRequest>) -> Streamed<pb::Chunk> {
        let link = self.holders(&request.get_ref().library_id).await?.links.swap_remove(0);
        let stream = link.call(link.database().get_manifest(request.into_inner())).await;
        Ok(pass_on(link.chunks(stream.map_err(status)?)))
    }

    async fn prefetch(&self, request: Request<pb::PrefetchRequest>) -> Streamed<pb::Chunk> {
        let request = request.into_inner();
        let session = self.holders(&request.library_id).await?;
        let link = session.sources(request.member)[usize::from(request.hash_only)];
        Ok(pass_on(link.prefetch(request).await.map_err(status)?))
    }

    async fn retrieve(
        &self,
        request: Request<Streaming<pb::UserEvent>>,
    ) -> Streamed<pb::RoundEvent> {
        let first = request.into_inner().message().await?;
        let Some(user_event::Event::Wants(wants)) = first.and_then(|first| first.event) else {
            return Err(Status::invalid_argument("the first event must be the wants"));
        };
        let place = self.enter(wants.try_into()?)?;
        Ok(Response::new(respond(|to| async move {
            Relay { place: to.with_heartbeats(place).await?, to }.run().await
        })))
    }

    async fn join(&self, request: Request<pb::JoinRequest>) -> Streamed<pb::RoundEvent> {
        let ticket = first_release::ticket(request.into_inner())?;
        let (user, place) = (ticket.user, self.enter(ticket)?);
        Ok(Response::new(respond(|to| async move {
            first_release::relay(Relay { place: to.with_heartbeats(place).await?, to }, user).await
        })))
    }
}

fn pass_on(mut chunks: Chunks) -> Response<Stream<pb::Chunk>> {
    Response::new(respond(|to| async move {
        while let Some(data) = chunks.next().await.map_err(status)? {
            to.send(pb::Chunk { data }).await?;
        }
        Ok(())
    }))
}
