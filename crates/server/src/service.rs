//! The `Database` gRPC service. Each request is checked in full before any work is done.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use mupir_core::internal::{ClassSize, Query, QueryError};
use mupir_core::limits::{self, within};
use mupir_wire::internal::{
    ListenError, Listener, REVISION, Sender, Served, Stream, VERSION, refusal, respond,
};
use mupir_wire::pb;
use mupir_wire::pb::database_server::{Database, DatabaseServer, SERVICE_NAME};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use rand::TryRng;
use rand::rngs::SysRng;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::admission::{Admission, Slot, Slots};
use crate::answer::Workers;
use crate::libraries::ServedLibraries;
use crate::library::Library;
use crate::prefetch::Prefetch;

/// With more messages than this in a lane, one more or fewer is too small a part of the work to be
/// timed in a practical number of rounds.
const EVEN_WORK_MESSAGES: u32 = 256;

/// What an operator may set.
pub struct Settings {
    /// A name that all replicas of one operator share, so that clients count them as one server.
    pub operator: Option<String>,
    /// Calls served at once.
    pub max_streams: u16,
    /// Requests in one query, which bounds its work.
    pub max_users: u32,
    /// Threads that compute answers.
    pub threads: NonZeroUsize,
    /// A query is answered with even work if its size class, or a lane of it, has at most this many
    /// messages.
    pub even_work_messages: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            operator: None,
            max_streams: 256,
            max_users: limits::USERS as u32,
            threads: std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
            even_work_messages: EVEN_WORK_MESSAGES,
        }
    }
}

/// Serves `libraries` until `stop`, then drains.
pub async fn serve(
    libraries: ServedLibraries,
    settings: Settings,
    listener: Listener,
    stop: impl Future<Output = ()>,
) -> Result<(), ListenError> {
    let mut server_id = [0; 32];
    match &settings.operator {
        Some(name) => server_id = blake3::derive_key("mupir v1 operator", name.as_bytes()),
        None => SysRng.try_fill_bytes(&mut server_id).map_err(|e| ListenError::Serve(e.into()))?,
    }

    let mut registry = Registry::with_prefix("mupir");
    let sent = Counter::default();
    let refused = Counter::default();
    let open = Gauge::default();
    let touched = Counter::default();
    let seconds = Histogram::new(exponential_buckets(0.001, 4.0, 10));
    registry.register("answer_bytes", "Answer packets sent", sent.clone());
    registry.register(
        "even_work_bytes",
        "Library bytes read for answers with even work",
        touched.clone(),
    );
    registry.register("answer_seconds", "Time to send a whole answer", seconds.clone());
    registry.register("refused", "Calls refused as invalid, stale or too many", refused.clone());
    registry.register("streams", "Calls being served", open.clone());

    let Settings { max_streams, max_users, threads, even_work_messages, .. } = settings;
    let turns = Arc::new(Semaphore::new(threads.get()));
    let workers = Arc::new(Workers {
        threads: threads.get() as u64,
        turns,
        even_work_messages,
        sent,
        touched,
    });
    let server = DatabaseServer::new(Service {
        libraries: libraries.clone(),
        workers,
        server_id: server_id.to_vec().into(),
        max_users,
        seconds,
        refused: refused.clone(),
    });
    let slots = Slots::new(max_streams, open);
    let routes = Routes::new(Admission { server, libraries, max_users, slots, refused });
    let health = Default::default();
    listener
        .serve(Served { name: SERVICE_NAME, routes, registry, health, databases: None }, stop)
        .await
}

struct Service {
    libraries: ServedLibraries,
    workers: Arc<Workers>,
    server_id: Bytes,
    max_users: u32,
    seconds: Histogram,
    refused: Counter,
}

type Chunks = Result<Response<Stream<pb::Chunk>>, Status>;

#[tonic::async_trait]
impl Database for Service {
    type GetManifestStream = Stream<pb::Chunk>;
    type PrefetchStream = Stream<pb::Chunk>;
    type AnswerStream = Stream<pb::Chunk>;

    async fn describe(
        &self,
        _: Request<pb::DescribeRequest>,
    ) -> Result<Response<pb::Description>, Status> {
        let describe = |library: &Arc<Library>| pb::Library {
            library_id: library.id.0.to_vec().into(),
            classes: library.classes.iter().map(|class| class.size.into()).collect(),
        };
        let libraries: Vec<pb::Library> = self.libraries.all().iter().map(describe).collect();
        let pb::Class { messages, message_bytes } = libraries[0].classes[0];
        Ok(Response::new(pb::Description {
            library_id: libraries[0].library_id.clone(),
            server_id: self.server_id.clone(),
            messages,
            message_bytes,
            revision: REVISION,
            version: VERSION.to_owned(),
            max_requests: self.max_users,
            libraries,
        }))
    }

    async fn get_manifest(&self, request: Request<pb::ManifestRequest>) -> Chunks {
        let (slot, request) = Slot::of(request)?;
        let library = self.counted(self.libraries.library(&request.library_id))?;
        stream(async move |to| {
            let _slot = slot;
            to.send_all(library.manifest.bytes().clone()).await
        })
    }

    async fn prefetch(&self, request: Request<pb::PrefetchRequest>) -> Chunks {
        let (slot, request) = Slot::of(request)?;
        let class = self.counted(self.libraries.class(&request.library_id, request.class))?;
        let size = class.size;
        let prefetch = slot.blocking(move || Prefetch::new(request, size)).await;
        let prefetch = self.counted(prefetch.map_err(refusal))?;
        stream(async move |to| {
            let runtime = Handle::current();
            let send =
                move |data: Vec<u8>| runtime.block_on(to.send(pb::Chunk { data: data.into() }));
            slot.blocking(move || prefetch.run(&class, send)).await
        })
    }

    async fn answer(&self, request: Request<pb::AnswerRequest>) -> Chunks {
        let started = Instant::now();
        let (slot, request) = Slot::of(request)?;
        self.counted(self.check_addressee(&request.server_id))?;
        let class = self.counted(self.libraries.class(&request.library_id, request.class))?;
        let size = class.size;
        let max_users = self.max_users;
        let queries = slot.blocking(move || checked_queries(request, size, max_users)).await;
        let queries = self.counted(queries.map_err(refusal))?;
        let workers = self.workers.clone();
        let seconds = self.seconds.clone();
        stream(async move |to| {
            for query in queries {
                workers.answer(&slot, &class, query, &to).await?;
            }
            seconds.observe(started.elapsed().as_secs_f64());
            tracing::debug!(elapsed = ?started.elapsed(), "answered");
            Ok(())
        })
    }
}

impl Service {
    fn check_addressee(&self, server_id: &Bytes) -> Result<(), Status> {
        if server_id.is_empty() || *server_id == self.server_id {
            return Ok(());
        }
        Err(Status::failed_precondition(
            "this query is for another server; check that the address leads to one operator alone",
        ))
    }

    fn counted<T>(&self, check: Result<T, Status>) -> Result<T, Status> {
        check.inspect_err(|status| {
            self.refused.inc();
            tracing::warn!(reason = status.message(), "refused a request");
        })
    }
}

/// Both queries of `request` pass the checks that only count before either has its table built.
fn checked_queries(
    request: pb::AnswerRequest,
    size: ClassSize,
    max_users: u32,
) -> Result<Vec<Query>, QueryError> {
    let mut queries = Vec::new();
    for query in [request.query.unwrap_or_default()].into_iter().chain(request.next) {
        within("the number of users", query.request_count(), max_users.into())?;
        let query = Query::try_from(query)?;
        query.shape().check_by_counting(size.messages, size.message_bytes)?;
        queries.push(query);
    }
    queries.iter().try_for_each(|query| query.shape().check(size.messages, size.message_bytes))?;
    Ok(queries)
}

/// Streams what `produce` sends.
fn stream<F>(produce: impl FnOnce(Sender<pb::Chunk>) -> F) -> Chunks
where
    F: Future<Output = Result<(), Status>> + Send + 'static,
{
    Ok(Response::new(respond(produce)))
}
