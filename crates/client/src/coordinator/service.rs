//! The `Coordinator` gRPC service, and the loop that runs its rounds.
//!
//! It connects to the databases anew for each call and each round, so it follows them through
//! restarts and to a new library.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mupir_core::{LibraryId, Plan};
use mupir_wire::internal::{ListenError, Listener, Stream, blocking, respond, same_library};
use mupir_wire::pb::coordinator_server::{Coordinator, CoordinatorServer, SERVICE_NAME};
use mupir_wire::{Address, pb};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::registry::Registry;
use tokio::sync::{Mutex, oneshot, watch};
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use super::lobby::Lobby;
use super::relay::{Download, Start, relay};
use super::spool::{Spool, Spools};
use crate::databases::answers::{self, Answers};
use crate::databases::direct::{Databases, draw};
use crate::databases::fleet::persist;
use crate::databases::link::Chunks;
use crate::error::Error;
use crate::options::{Options, Settings};
use crate::report::Traffic;

/// A request holds a plan and little else.
const REQUEST_BYTES: usize = 4096;

/// What a site's operator sets.
pub struct ServiceSettings {
    /// In order.
    pub databases: Vec<Address>,
    /// How to reach them.
    pub options: Options,
    /// What fixes the plan.
    pub settings: Settings,
    /// How long a round waits for the other users.
    pub window: Duration,
    /// Where answers are spooled.
    pub spool_dir: PathBuf,
    /// The most bytes spooled at once.
    pub spool_limit: u64,
}

/// A coordinator whose settings have been tried against its databases.
#[derive(Clone)]
pub struct Service(Arc<Site>);

struct Site {
    settings: ServiceSettings,
    /// The plan for the library last seen.
    plan: Mutex<Option<(LibraryId, Plan)>>,
    lobby: Lobby<Ticket>,
    requests: Counter,
    rounds: Counter,
    failed_rounds: Counter,
    payload: Counter,
}

/// A waiting request, and the way to its user.
type Ticket = (pb::JoinRequest, oneshot::Sender<Result<Start, Status>>);

impl Service {
    /// Fails now if the databases, the plan or the spool would fail every round.
    pub async fn new(
        settings: ServiceSettings,
    ) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let databases = Databases::connect(&settings.databases, &settings.options).await?;
        let plan = databases.plan(&settings.settings).await?;
        let mut spools = Spools::new(settings.spool_dir.clone(), settings.spool_limit);
        spools.create(plan.answer_bytes()).map_err(|status| status.message().to_owned())?;
        let (requests, rounds, failed_rounds, payload) = Default::default();
        let lobby = Lobby::new(plan.site().users());
        let plan = Mutex::new(None);
        Ok(Self(Arc::new(Site { settings, plan, lobby, requests, rounds, failed_rounds, payload })))
    }

    /// Serves until `stop`, then drains.
    pub async fn serve(
        self,
        listener: Listener,
        stop: impl Future<Output = ()>,
    ) -> Result<(), ListenError> {
        let site = self.0.clone();
        let mut registry = Registry::with_prefix("mupir");
        registry.register("requests", "Requests to join a round", site.requests.clone());
        registry.register("rounds", "Rounds downloaded whole", site.rounds.clone());
        registry.register("failed_rounds", "Rounds that failed", site.failed_rounds.clone());
        registry.register("payload_bytes", "Answer packets from databases", site.payload.clone());
        let routes =
            Routes::new(CoordinatorServer::new(self).max_decoding_message_size(REQUEST_BYTES));
        let rounds = tokio::spawn(site.run());
        let result = listener.serve(SERVICE_NAME, routes, registry, stop).await;
        rounds.abort();
        result
    }
}

impl Site {
    /// Waits up to `patience` for a database that is down.
    async fn connect(&self, patience: Duration) -> Result<(Databases, Plan), Status> {
        let ServiceSettings { databases, options, settings, .. } = &self.settings;
        let databases = persist(patience, || Databases::connect(databases, options))
            .await
            .map_err(unavailable)?;
        let (library, mut known) = (databases.library.id, self.plan.lock().await);
        let plan = match &*known {
            Some((id, plan)) if *id == library => plan.clone(),
            _ => {
                let plan = databases.plan(settings).await.map_err(unavailable)?;
                tracing::info!(%library, memory = %plan.memory(), load = %plan.load(), "planned");
                known.insert((library, plan)).1.clone()
            }
        };
        Ok((databases, plan))
    }

    async fn run(self: Arc<Self>) {
        let mut spools = Spools::new(self.settings.spool_dir.clone(), self.settings.spool_limit);
        loop {
            let mut tickets = self.lobby.next(self.settings.window).await;
            if let Err(status) = self.round(&mut tickets, &mut spools).await {
                self.failed_rounds.inc();
                tracing::warn!(reason = status.message(), "a round failed");
                for (_, user) in tickets.into_iter().flatten() {
                    let _ = user.send(Err(status.clone()));
                }
            }
        }
    }

    /// Once its queries are out, a round runs to its end whatever its users do.
    async fn round(
        &self,
        tickets: &mut [Option<Ticket>],
        spools: &mut Spools,
    ) -> Result<(), Status> {
        let (databases, plan) = self.connect(self.settings.options.timeout).await?;
        let admit = |ticket: &mut Option<Ticket>| {
            let demand = demand(&ticket.as_ref()?.0, databases.library.id, &plan);
            demand.map_err(|status| ticket.take().map(|(_, user)| user.send(Err(status)))).ok()
        };
        let demands: Vec<Option<u32>> = tickets.iter_mut().map(admit).collect();
        let users = demands.iter().flatten().count();
        if users == 0 {
            return Ok(());
        }
        let (spool, ours) = (spools.create(plan.answer_bytes())?, plan.clone());
        let (round, queries) =
            blocking(move || draw(&ours, &demands)).await.map_err(unavailable)?;
        let (progress, download) = watch::channel(Download::default());
        let start =
            Start { plan: plan.clone(), round: round.into(), spool: spool.clone(), download };
        for (_, user) in tickets.iter_mut().filter_map(Option::take) {
            let _ = user.send(Ok(start.clone()));
        }
        drop(start);

        let Databases { fleet, library, links, .. } = databases;
        let answers = Answers::start(&fleet, library.id, links.into_iter().zip(queries));
        let result = download_all(answers, &plan, &spool, &progress).await;
        let traffic = |Traffic { address, payload_bytes, wire_bytes_down, wire_bytes_up }| {
            pb::Traffic { address, payload_bytes, wire_bytes_down, wire_bytes_up }
        };
        let databases: Vec<pb::Traffic> = fleet.traffic().into_iter().map(traffic).collect();
        let payload_bytes: u64 = databases.iter().map(|database| database.payload_bytes).sum();
        self.payload.inc_by(payload_bytes);
        if result.is_ok() {
            self.rounds.inc();
            tracing::info!(users, payload_bytes, "round done");
        }
        let end = result.clone().map(|()| pb::Summary { databases });
        progress.send_modify(|state| state.end = Some(end));
        result
    }
}

async fn download_all(
    mut answers: Answers,
    plan: &Plan,
    spool: &Spool,
    progress: &watch::Sender<Download>,
) -> Result<(), Status> {
    let packets: Vec<Vec<usize>> = plan.parts().iter().copied().map(answers::packets).collect();
    for (segment, _) in answers::stripes(plan.parts()) {
        let stripe = answers.next(&packets[segment]).await.map_err(unavailable)?;
        let bytes: usize = stripe.iter().map(|answer| answer.len()).sum();
        spool.append(stripe).await?;
        progress.send_modify(|state| state.spooled += bytes as u64);
    }
    answers.finish().await.map_err(unavailable)
}

fn demand(request: &pb::JoinRequest, library: LibraryId, plan: &Plan) -> Result<u32, Status> {
    same_library(library, &request.library_id)?;
    if request.plan != plan.to_bytes() {
        return Err(Status::failed_precondition("the cache follows another plan than the site's"));
    }
    let message = request.message.filter(|&message| message < plan.site().messages());
    message.ok_or_else(|| Status::invalid_argument("the request names no message of the library"))
}

fn unavailable(error: Error) -> Status {
    Status::unavailable(error.to_string())
}

type Relayed = Result<Response<Stream<pb::Chunk>>, Status>;

#[tonic::async_trait]
impl Coordinator for Service {
    type GetManifestStream = Stream<pb::Chunk>;
    type PrefetchStream = Stream<pb::Chunk>;
    type JoinStream = Stream<pb::RoundEvent>;

    async fn get_plan(
        &self,
        _: Request<pb::PlanRequest>,
    ) -> Result<Response<pb::SitePlan>, Status> {
        let (databases, plan) = self.0.connect(Duration::ZERO).await?;
        let Settings { memory, scheme, .. } = &self.0.settings.settings;
        Ok(Response::new(pb::SitePlan {
            library_id: databases.library.id.0.to_vec().into(),
            plan: plan.to_bytes().into(),
            memory: memory.to_string(),
            scheme: scheme.to_string(),
        }))
    }

    async fn get_manifest(&self, request: Request<pb::ManifestRequest>) -> Relayed {
        let (databases, _) = self.0.connect(Duration::ZERO).await?;
        same_library(databases.library.id, &request.get_ref().library_id)?;
        let link = databases.links[0].clone();
        let stream = link.call(link.database().get_manifest(request.into_inner())).await;
        Ok(pass_on(link.chunks(stream.map_err(unavailable)?)))
    }

    async fn prefetch(&self, request: Request<pb::PrefetchRequest>) -> Relayed {
        let (request, (databases, plan)) =
            (request.into_inner(), self.0.connect(Duration::ZERO).await?);
        same_library(databases.library.id, &request.library_id)?;
        if !plan.parts().iter().any(|part| request.segment == Some(part.segment().into())) {
            return Err(Status::failed_precondition("the segment is not in the site's plan"));
        }
        let link = databases.sources(request.member)[usize::from(request.hash_only)];
        Ok(pass_on(link.prefetch(request).await.map_err(unavailable)?))
    }

    async fn join(
        &self,
        request: Request<pb::JoinRequest>,
    ) -> Result<Response<Self::JoinStream>, Status> {
        let ((sender, start), user) = (oneshot::channel(), request.get_ref().user);
        self.0.lobby.enter(user, (request.into_inner(), sender), |(_, user)| user.is_closed())?;
        self.0.requests.inc();
        Ok(Response::new(respond(|to| relay(user, start, to))))
    }
}

fn pass_on(mut chunks: Chunks) -> Response<Stream<pb::Chunk>> {
    Response::new(respond(|to| async move {
        while let Some(data) = chunks.next().await.map_err(unavailable)? {
            to.send(pb::Chunk { data }).await?;
        }
        Ok(())
    }))
}
