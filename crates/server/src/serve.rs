//! Running a database: whole, as one shard, or as a front.

use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use mupir_core::limits;
use mupir_wire::internal::{ExpiryGauge, Health, ListenError, Listener, Services};
use mupir_wire::pb::database_server::{DatabaseServer, SERVICE_NAME};
use rand::TryRng;
use rand::rngs::SysRng;
use tokio::sync::OnceCell;
use tonic::service::Routes;

use crate::admission::{Admission, Slots};
use crate::answer::Answerer;
use crate::front::shards::Shards;
use crate::libraries::ServedLibraries;
use crate::metrics::Metrics;
use crate::service::{Backend, Service};
use crate::signature;
use crate::workers::Workers;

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
    /// messages on this host.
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
    let metrics = Metrics::new();
    let workers = Workers::new(settings.threads.get() as u64, metrics.clone());
    let backend =
        Backend::Here(Answerer { workers, even_work_messages: settings.even_work_messages }.into());
    let services = services(libraries.clone(), backend, &settings, metrics)?;
    tokio::select! {
        result = listener.serve(services, stop) => result,
        () = signature::watch(|| libraries.signature()) => Ok(()),
    }
}

/// Serves what `shards` hold until `stop`, then drains.
pub async fn serve_front(
    shards: Shards,
    settings: Settings,
    listener: Listener,
    stop: impl Future<Output = ()>,
) -> Result<(), ListenError> {
    let shards = Arc::new(shards);
    let libraries = ServedLibraries::default();
    let services =
        services(libraries.clone(), Backend::Shards(shards.clone()), &settings, Metrics::new())?;
    let health = services.health.clone();
    health.set_lack(Some("waiting for its shards"));
    tokio::select! {
        result = listener.serve(services, stop) => result,
        () = shards.watch(&libraries, &health) => Ok(()),
        () = signature::watch(|| libraries.signature()) => Ok(()),
    }
}

fn services(
    libraries: ServedLibraries,
    backend: Backend,
    settings: &Settings,
    metrics: Metrics,
) -> Result<Services, ListenError> {
    let dialer = match &backend {
        Backend::Here(_) => None,
        Backend::Shards(shards) => Some(shards.dialer.clone()),
    };
    let server_id = own_server_id(settings, &backend)?;
    let max_users = settings.max_users;
    let mut registry = metrics.registry();
    let signed = libraries.clone();
    registry.register_collector(Box::new(ExpiryGauge(move || signed.signature())));
    let slots = Slots::new(settings.max_streams, metrics.streams.clone());
    let refused = metrics.refused.clone();
    let service = Service {
        libraries: libraries.clone(),
        backend,
        server_id: OnceCell::new_with(server_id),
        max_users,
        metrics,
    };
    let routes = Routes::new(Admission {
        server: DatabaseServer::new(service),
        libraries,
        max_users,
        slots,
        refused,
    });
    Ok(Services {
        name: SERVICE_NAME,
        routes,
        registry,
        health: Health::default(),
        dialer,
        counts_clients: true,
    })
}

/// A front with no operator's name has none, and takes that of its shards.
fn own_server_id(settings: &Settings, backend: &Backend) -> Result<Option<Bytes>, ListenError> {
    let mut id = [0; 32];
    match (&settings.operator, backend) {
        (Some(name), _) => id = blake3::derive_key("mupir v1 operator", name.as_bytes()),
        (None, Backend::Here(_)) => {
            SysRng.try_fill_bytes(&mut id).map_err(|error| ListenError::Serve(error.into()))?
        }
        (None, Backend::Shards(_)) => return Ok(None),
    }
    Ok(Some(Bytes::copy_from_slice(&id)))
}
