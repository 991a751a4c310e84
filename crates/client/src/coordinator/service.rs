//! The `Coordinator` gRPC service.

use std::sync::Arc;
use std::time::Duration;

use mupir_core::internal::Arrays;
use mupir_core::limits;
use mupir_wire::internal::{Caller, LinkError, Listener, REVISION, Served, Stream, respond};
use mupir_wire::pb::coordinator_server::{Coordinator, CoordinatorServer, SERVICE_NAME};
use mupir_wire::pb::{self, round_event::Event, user_event};
use tokio::task::JoinSet;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use crate::coordinator::call::Call;
use crate::coordinator::fills::{Admission, Fills};
use crate::coordinator::first_release;
use crate::coordinator::lobby::Lobby;
use crate::coordinator::readiness::{self, Failure};
use crate::coordinator::relay::{Place, Relay};
use crate::coordinator::rounds::Rounds;
use crate::coordinator::site::{ServiceSettings, Site, held, status};
use crate::coordinator::spool::Spools;
use crate::databases::link::Chunks;
use crate::databases::session::Session;
use crate::options::Settings;

/// A call holds its plans and four bytes for each request, or a bit for each message.
const REQUEST_BYTES: usize = 4 << 20;

/// A site's coordinator.
#[derive(Clone)]
pub struct Service {
    site: Arc<Site>,
    rounds: Arc<Rounds>,
    fills: Arc<Fills>,
    /// Whether its settings have been tried against its databases.
    is_checked: bool,
}

impl Service {
    /// Fails now if every round would. A database that is down is waited for while it serves.
    pub async fn new(settings: ServiceSettings) -> Result<Self, Failure> {
        let spools = Arc::new(Spools::new(settings.spool_dir.clone(), settings.spool_limit));
        let (users, site) = (settings.settings.users, Arc::new(Site::new(settings)));
        let is_checked = readiness::check(&site, &spools).await?;
        let rounds = Arc::new(Rounds { site: site.clone(), lobby: Lobby::new(users), spools });
        let fills = Arc::new(Fills { site: site.clone(), lobby: Lobby::new(users) });
        Ok(Self { site, rounds, fills, is_checked })
    }

    /// Serves until `stop`, then drains.
    pub async fn serve(
        self,
        listener: Listener,
        stop: impl Future<Output = ()>,
    ) -> Result<(), Failure> {
        let mut loops = JoinSet::new();
        loops.spawn(self.rounds.clone().run());
        loops.spawn(self.fills.clone().run());
        let server = CoordinatorServer::new(self.clone()).max_decoding_message_size(REQUEST_BYTES);
        let served = Served {
            name: SERVICE_NAME,
            routes: Routes::new(server),
            registry: self.site.metrics.registry(self.site.settings.broadcaster.clone()),
            health: self.site.health.clone(),
            databases: Some(self.site.settings.dialer.totals()),
        };
        tokio::select! {
            result = listener.serve(served, stop) => Ok(result?),
            failure = readiness::watch(&self.site, &self.rounds.spools, self.is_checked) => Err(failure),
        }
    }

    /// The databases, which must hold `library`.
    async fn holders(&self, library: &[u8]) -> Result<Session, Status> {
        let session = self.site.connect(Duration::ZERO).await.map_err(status)?;
        held(&session, library)?;
        Ok(session)
    }

    fn enter(
        &self,
        caller: &Caller,
        call: Call,
    ) -> Result<impl Future<Output = Result<Place, Status>> + use<>, Status> {
        caller.check(call.user)?;
        let place = self.rounds.lobby.enter(call.user, call)?;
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
    type FillStream = Stream<pb::RoundEvent>;
    type JoinStream = Stream<pb::RoundEvent>;

    async fn get_plan(
        &self,
        request: Request<pb::PlanRequest>,
    ) -> Result<Response<pb::SitePlan>, Status> {
        request.get_ref().user.map_or(Ok(()), |user| Caller::of(&request).check(user))?;
        let databases = self.site.settings.databases.len() as u32;
        if request.get_ref().check_only {
            return match self.site.health.has_databases() {
                true => Ok(Response::new(pb::SitePlan { databases, ..Default::default() })),
                false => {
                    Err(Status::unavailable("it is waiting for its databases; try again later"))
                }
            };
        }
        let session = self.site.connect(Duration::ZERO).await.map_err(status)?;
        let arrays =
            if request.get_ref().revision == 0 { Arrays::FirstRelease } else { Arrays::All };
        let plans = self.site.plans(&session, session.newest(), arrays).await.map_err(status)?;
        let Settings { memory, scheme, .. } = &self.site.settings.settings;
        Ok(Response::new(pb::SitePlan {
            library_id: session.newest().id.0.to_vec().into(),
            plan: plans[0].to_bytes().into(),
            more_plans: plans[1..].iter().map(|plan| plan.to_bytes().into()).collect(),
            broadcasts: self.site.settings.broadcaster.is_some(),
            memory: memory.to_string(),
            scheme: scheme.to_string(),
            revision: REVISION,
            databases,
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
        if !request.messages.is_empty() && link.revision == 0 {
            return Err(status(
                link.server.fault(
                    mupir_wire::internal::Capabilities::default()
                        .too_old("an update; prefetch with --force"),
                ),
            ));
        }
        Ok(pass_on(link.prefetch(request).await.map_err(status)?))
    }

    async fn retrieve(
        &self,
        request: Request<Streaming<pb::UserEvent>>,
    ) -> Streamed<pb::RoundEvent> {
        let (caller, mut from) = (Caller::of(&request), request.into_inner());
        let Some(user_event::Event::Wants(wants)) =
            from.message().await?.and_then(|first| first.event)
        else {
            return Err(Status::invalid_argument("the first event must be the wants"));
        };
        let place = self.enter(&caller, wants.try_into()?)?;
        Ok(Response::new(respond(|to| async move {
            Relay { place: to.with_heartbeats(place).await?, to }.run(from).await
        })))
    }

    async fn fill(&self, request: Request<Streaming<pb::UserEvent>>) -> Streamed<pb::RoundEvent> {
        let (caller, mut from) = (Caller::of(&request), request.into_inner());
        let Some(user_event::Event::Needs(needs)) =
            from.message().await?.and_then(|first| first.event)
        else {
            return Err(Status::invalid_argument("the first event must be the needs"));
        };
        caller.check(needs.user)?;
        if self.site.settings.broadcaster.is_none() || u64::from(needs.user) >= limits::USERS {
            return Ok(Response::new(respond(|_| async { Ok(()) })));
        }
        let admission = self.fills.lobby.enter(needs.user, needs)?;
        self.site.metrics.fill_requests.inc();
        Ok(Response::new(respond(|to| async move {
            let Some(Admission { sent, listener }) = to.with_heartbeats(admission).await? else {
                return Ok(());
            };
            to.send(Event::Needs(sent).into()).await?;
            listener.attend(&mut from, &to).await.map(drop)
        })))
    }

    async fn join(&self, request: Request<pb::JoinRequest>) -> Streamed<pb::RoundEvent> {
        let place =
            self.enter(&Caller::of(&request), first_release::call(request.into_inner())?)?;
        Ok(Response::new(respond(|to| async move {
            first_release::relay(Relay { place: to.with_heartbeats(place).await?, to }).await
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
