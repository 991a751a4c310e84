//! The `Coordinator` gRPC service.

use std::sync::Arc;
use std::time::Duration;

use mupir_core::internal::Absent;
use mupir_core::limits;
use mupir_rounds::{Background, Call, ClockSettings, Misfit, Queue, Runner, Session, Turns, held};
use mupir_wire::broadcast::ListenerPath;
use mupir_wire::internal::{
    Caller, Capabilities, ExpiryGauge, ListedLibrary, Listener, Need, REVISION, Services, Stream,
    VERSION, respond, too_old_for_index,
};
use mupir_wire::pb::coordinator_server::{Coordinator, CoordinatorServer, SERVICE_NAME};
use mupir_wire::pb::{self, round_event::Event, user_event};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use crate::fill::{Filler, Fills, SharedFill};
use crate::first_release;
use crate::readiness::{self, StartError};
use crate::relay::Relay;
use crate::state::{CoordinatorSettings, State};
use crate::status::{busy, status};
use crate::{prefetch, updates, wants};

/// A site's coordinator.
#[derive(Clone)]
pub struct Service {
    state: Arc<State>,
    rounds: Arc<Runner<State>>,
    fills: Arc<Fills>,
    /// Under steady rounds, it copies each update ahead of them.
    _copying: Option<Arc<Background>>,
    /// Whether its settings have been tried against its databases.
    is_checked: bool,
}

impl Service {
    /// Fails now if every round would. A database that is down is waited for while it serves.
    pub async fn new(settings: CoordinatorSettings) -> Result<Self, StartError> {
        let users = Some(settings.search.site.users());
        let state = Arc::new(State::new(settings)?);
        let is_checked = readiness::check(&state).await?;
        let CoordinatorSettings { pacing, dialer, .. } = &state.settings;
        let rounds = Arc::new(Runner::start(state.clone(), *pacing, users, dialer)?);
        let copying = match pacing.clock() {
            Some(_) => Some(Background::apart(updates::copy_ahead(state.clone()), dialer)?.into()),
            None => None,
        };
        let fills =
            Fills { state: state.clone(), rounds: rounds.clone(), queue: Queue::new(users) };
        Ok(Self { state, rounds, fills: fills.into(), _copying: copying, is_checked })
    }

    /// Serves until `stop`, then drains.
    pub async fn serve(
        self,
        listener: Listener,
        stop: impl Future<Output = ()>,
    ) -> Result<(), StartError> {
        let mut fills = JoinSet::new();
        fills.spawn(self.fills.clone().run());
        let server = CoordinatorServer::new(self.clone())
            .max_decoding_message_size(limits::CALL_BYTES as usize);
        let State { settings, metrics, servers, .. } = &*self.state;
        // Anyone who can reach the metrics port can read it, and steady rounds must not show there either.
        let may_show_reads = settings.pacing.clock().is_none();
        let mut registry = metrics.registry(servers.clone());
        let signatures = self.state.signatures.clone();
        registry.register_collector(Box::new(ExpiryGauge(move || signatures.current())));
        if may_show_reads {
            metrics.register_reads(&mut registry, settings.broadcaster.clone());
        }
        let services = Services {
            name: SERVICE_NAME,
            routes: Routes::new(server),
            registry,
            counts_clients: may_show_reads,
            health: self.state.health.clone(),
            dialer: Some(self.state.settings.dialer.clone()),
        };
        tokio::select! {
            result = listener.serve(services, stop) => Ok(result?),
            failure = readiness::watch(&self.state, self.is_checked) => Err(failure),
            never = readiness::watch_signature(&self.state) => match never {},
        }
    }

    /// Waits until no clock runs. One that does not linger runs for ever.
    pub async fn until_clock_stops(&self) {
        self.rounds.until_stopped().await;
    }

    fn enter(
        &self,
        caller: &Caller,
        call: Call,
        listens: Option<ListenerPath>,
    ) -> Result<Turns<State>, Status> {
        caller.check(call.user)?;
        self.state.signatures.check_expiry().map_err(status)?;
        if !call
            .plans
            .values()
            .all(|plan| plan.trust().covers(self.state.settings.search.site.trust()))
        {
            return Err(status(Misfit::Trust));
        }
        // A user of an earlier release could not find its packets among the lanes of a steady round.
        let can_listen = self.state.settings.broadcaster.is_some()
            && (call.takes_turns || self.state.settings.pacing.clock().is_none());
        let turns = self
            .rounds
            .enter(vec![(call, listens.filter(|_| can_listen))])
            .map_err(busy)?
            .swap_remove(0);
        self.state.metrics.requests.inc();
        Ok(turns)
    }

    /// The databases. Under steady rounds they are not asked, which would show that a user is there.
    async fn session(&self) -> Result<Session, Status> {
        let session = match self.rounds.described().await {
            Some(described) => described,
            None => self.state.connect(Duration::ZERO).await,
        };
        session.map_err(status)
    }

    /// The library for a cache of `old`. Steady rounds serve only their own.
    fn offer(&self, session: &Session, old: &[u8]) -> Result<ListedLibrary, Misfit> {
        let after = session.holdings.after(old).ok_or(Misfit::Newer)?;
        match self.state.following.current() {
            Some(current) if session.holdings.is_ahead(old, current.library.id) => {
                Err(Misfit::Newer)
            }
            Some(current) => Ok(current.library),
            None => Ok(after.clone()),
        }
    }

    /// What it can say of itself without its databases.
    fn terms(&self) -> pb::SitePlan {
        let settings = &self.state.settings;
        pb::SitePlan {
            revision: REVISION,
            version: VERSION.to_owned(),
            databases: settings.databases.len() as u32,
            broadcasts: settings.broadcaster.is_some(),
            steady: settings.pacing.clock().map(encode_clock),
            skips_absent: settings.pacing.absent() == Absent::Skipped,
            is_waiting: !self.state.health.has_databases(),
            ..Default::default()
        }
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
        let pb::PlanRequest { revision, check_only, library_id, .. } = request.into_inner();
        let user = Capabilities::new(revision, "");
        if check_only {
            return match self.terms() {
                terms if terms.is_waiting && !user.meets(Need::TURNS) => {
                    Err(Status::unavailable("it is waiting for its databases; try again later"))
                }
                terms => {
                    let signatures = self.state.signatures.offered(&library_id);
                    Ok(Response::new(pb::SitePlan { signatures, ..terms }))
                }
            };
        }
        let session = self.session().await?;
        let library = self.offer(&session, &library_id).map_err(status)?;
        self.state.signatures.take(library.id).await.map_err(status)?;
        if library.is_indexed && !user.meets(Need::INDEX) {
            return Err(too_old_for_index());
        }
        let plans = self.state.plans.of(&session, &library, user.arrays()).await.map_err(status)?;
        if plans.needs_threshold() && !user.meets(Need::THRESHOLD) {
            return Err(Status::failed_precondition(
                "this mupir is too old for the site's threshold code; upgrade it",
            ));
        }
        Ok(Response::new(pb::SitePlan {
            library_id: library.id.0.to_vec().into(),
            plan: plans.largest().to_bytes().into(),
            more_plans: plans.iter().skip(1).map(|plan| plan.to_bytes().into()).collect(),
            memory: self.state.settings.memory.to_string(),
            scheme: self.state.settings.search.scheme.to_string(),
            has_update: self.state.following.has_update(&library_id, library.id),
            signatures: self.state.signatures.offered(&library.id.0),
            ..self.terms()
        }))
    }

    async fn get_manifest(&self, request: Request<pb::ManifestRequest>) -> Streamed<pb::Chunk> {
        let library_id = request.into_inner().library_id;
        let library = held(&self.session().await?.holdings, &library_id).map_err(status)?.id;
        let state = self.state.clone();
        Ok(Response::new(respond(move |to| async move {
            let manifest = to.with_heartbeats(updates::manifest(&state, library));
            to.send_all(manifest.await?.bytes().clone()).await
        })))
    }

    async fn prefetch(&self, request: Request<pb::PrefetchRequest>) -> Streamed<pb::Chunk> {
        let request = request.into_inner();
        let session = self.session().await?;
        let library = held(&session.holdings, &request.library_id).map_err(status)?.clone();
        let state = self.state.clone();
        Ok(Response::new(respond(|to| prefetch::send(state, session, library, request, to))))
    }

    async fn retrieve(
        &self,
        request: Request<Streaming<pb::UserEvent>>,
    ) -> Streamed<pb::RoundEvent> {
        let caller = Caller::of(&request);
        let path = ListenerPath::of_request(&request);
        let mut from = request.into_inner();
        let Some(user_event::Event::Wants(wants)) =
            from.message().await?.and_then(|first| first.event)
        else {
            return Err(Status::invalid_argument("the first event must be the wants"));
        };
        let listens = wants.listens.then_some(path);
        let turns = self.enter(&caller, wants::call(wants)?, listens)?;
        Ok(Response::new(respond(|to| Relay { turns, to }.run(from))))
    }

    async fn fill(&self, request: Request<Streaming<pb::UserEvent>>) -> Streamed<pb::RoundEvent> {
        let caller = Caller::of(&request);
        let path = ListenerPath::of_request(&request);
        let mut from = request.into_inner();
        let Some(user_event::Event::Needs(needs)) =
            from.message().await?.and_then(|first| first.event)
        else {
            return Err(Status::invalid_argument("the first event must be the needs"));
        };
        caller.check(needs.user)?;
        if self.state.settings.broadcaster.is_none() || u64::from(needs.user) >= limits::USERS {
            return Ok(Response::new(respond(|_| async { Ok(()) })));
        }
        let (reply, shared) = oneshot::channel();
        self.fills.queue.enter(vec![Filler { needs, path, reply }]).map_err(busy)?;
        self.state.metrics.fill_requests.inc();
        Ok(Response::new(respond(|to| async move {
            let shared = to.with_heartbeats(async { Ok(shared.await.ok()) }).await?;
            let Some(SharedFill { sent, recipient }) = shared else { return Ok(()) };
            to.send(Event::Needs(sent).into()).await?;
            recipient.attend(&mut from, &to).await.map(drop)
        })))
    }

    async fn join(&self, request: Request<pb::JoinRequest>) -> Streamed<pb::RoundEvent> {
        let turns =
            self.enter(&Caller::of(&request), first_release::call(request.into_inner())?, None)?;
        Ok(Response::new(respond(|to| first_release::relay(Relay { turns, to }))))
    }
}

fn encode_clock(ClockSettings { bits_per_second, window, linger }: ClockSettings) -> pb::Steady {
    pb::Steady {
        bits_per_second,
        window_micros: window.as_micros() as u64,
        linger_micros: linger.map(|time| time.as_micros() as u64),
    }
}
