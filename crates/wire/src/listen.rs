//! A server's ports, and what every mupir server offers there beside its own service.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use prometheus_client::registry::Registry;
use tokio::io::DuplexStream;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tonic::service::{InterceptorLayer, Routes};
use tonic::transport::Server;
use tonic::{Request, Status};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::accept::{Incoming, Peer, accept};
use crate::address::Address;
use crate::dial::Dialer;
use crate::expiry::Certificates;
use crate::health::{Condition, Health};
use crate::roster::PING_INTERVAL;
use crate::socket::Counters;
use crate::stream::{FRAME, READ_TIME, WINDOW};
use crate::tls::{Credentials, Identity, Protocol, TlsError};
use crate::{metrics, pb};

/// How many connections a server keeps, unless it is told otherwise: two for each user of the largest site.
pub const MAX_CONNECTIONS: u32 = 8192;
/// How long a client may take to send a request.
const REQUEST_TIME: Duration = Duration::from_secs(600);

/// How a server listens.
pub struct ServerSettings {
    /// Where to serve.
    pub listen: Address,
    /// What to serve there.
    pub protocol: Protocol,
    /// Where to serve metrics and probes, over plain HTTP.
    pub metrics: Option<Address>,
    /// Turns TLS on.
    pub identity: Option<Identity>,
    /// Admits only clients with a certificate from this CA.
    pub client_ca: Option<PathBuf>,
    /// Admits only the certificates that this file names.
    pub allow: Option<PathBuf>,
    /// The users of a coordinator's site, to check that file against. Off loopback they need certificates.
    pub users: Option<u32>,
    /// Lifts the rules for addresses off loopback.
    pub insecure: bool,
    /// How long open streams may run after the signal to stop.
    pub drain: Duration,
    /// The most gRPC connections that it keeps open.
    pub max_connections: u32,
}

/// Bound sockets, not yet services.
pub struct Listener {
    main: Incoming,
    metrics: Option<TcpListener>,
    credentials: Credentials,
    drain: Duration,
    max_connections: u32,
}

/// The port of a server that accepts its own connections.
pub struct HttpListener {
    /// Where they come in.
    pub socket: TcpListener,
    /// For their handshakes.
    pub credentials: Credentials,
    /// Until they are dropped, they serve the metrics and watch the certificates.
    pub tasks: JoinSet<()>,
}

/// What a server serves.
pub struct Services {
    /// The name of its gRPC service.
    pub name: &'static str,
    /// That service.
    pub routes: Routes,
    /// Its own metrics.
    pub registry: Registry,
    /// What its probes report.
    pub health: Health,
    /// Its way to its databases or its shards, if it has any.
    pub dialer: Option<Dialer>,
    /// Whether its metrics may count its clients' bytes, which show when they read and how much.
    pub counts_clients: bool,
}

/// Why a server cannot start.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum ListenError {
    #[error("{0} needs TLS; give --tls-cert and --tls-key (see `mupir certs`), or pass --insecure")]
    NeedsTls(Address),
    #[error(
        "whoever joins a round can learn its demands, so on {0} users need certificates; \
         give --client-ca, or pass --insecure"
    )]
    NeedsClientCa(Address),
    #[error("cannot listen on {0}: {1}; choose another address or port for --listen or --metrics")]
    Bind(Address, io::Error),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error("the gRPC server failed: {0}")]
    Serve(Box<dyn std::error::Error + Send + Sync>),
}

impl ServerSettings {
    /// Plain text on a free port of loopback, for a server that is part of a larger program.
    pub fn on_loopback() -> Self {
        Self {
            listen: SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into(),
            protocol: Protocol::Grpc,
            metrics: None,
            identity: None,
            client_ca: None,
            allow: None,
            users: None,
            insecure: false,
            max_connections: MAX_CONNECTIONS,
            drain: Duration::ZERO,
        }
    }
}

impl Listener {
    /// Binds the sockets. Off loopback it insists on TLS, and at a coordinator on client
    /// certificates.
    pub async fn bind(settings: ServerSettings) -> Result<Self, ListenError> {
        let ServerSettings { listen, identity, client_ca, allow, users, protocol, .. } = settings;
        let exposed = !settings.insecure && !listen.is_loopback();
        if identity.is_none() && (exposed || listen.tls == Some(true)) {
            return Err(ListenError::NeedsTls(listen));
        }
        if exposed && users.is_some() && client_ca.is_none() {
            return Err(ListenError::NeedsClientCa(listen));
        }
        let credentials =
            Credentials { identity, client_ca, allow, users, protocol, loaded: Arc::default() };
        credentials.reload().into_iter().next().map_or(Ok(()), Err)?;
        let bind = async |address: Address| {
            let bound = async { TcpListener::bind(&address.resolve().await?[..]).await }.await;
            bound.map_err(|error| ListenError::Bind(address, error))
        };
        let metrics = match settings.metrics {
            Some(address) => Some(bind(address).await?),
            None => None,
        };
        Ok(Self {
            main: Incoming::Tcp(bind(listen).await?),
            metrics,
            credentials,
            drain: settings.drain,
            max_connections: settings.max_connections,
        })
    }

    /// Takes its connections from `pipes`, in plain text, so that all parties can run in one process on
    /// paused time.
    pub fn on_pipes(pipes: mpsc::UnboundedReceiver<DuplexStream>) -> Self {
        Self {
            main: Incoming::Pipes(pipes),
            metrics: None,
            credentials: Credentials::default(),
            max_connections: MAX_CONNECTIONS,
            drain: Duration::ZERO,
        }
    }

    /// Its TLS files, to reload.
    pub fn credentials(&self) -> Credentials {
        self.credentials.clone()
    }

    /// The main address, with the port that the system chose.
    pub fn address(&self) -> io::Result<SocketAddr> {
        match &self.main {
            Incoming::Tcp(listener) => listener.local_addr(),
            Incoming::Pipes(_) => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    /// The metrics address, likewise.
    pub fn metrics_address(&self) -> io::Result<Option<SocketAddr>> {
        self.metrics.as_ref().map(TcpListener::local_addr).transpose()
    }

    /// Starts to serve metrics and probes, and leaves the main port to the caller. `databases` count the bytes on
    /// its links to those.
    pub fn into_http(
        mut self,
        registry: Registry,
        health: &Health,
        dialer: Dialer,
        databases: Option<Arc<Counters>>,
    ) -> io::Result<HttpListener> {
        let wire = metrics::Wire { clients: None, databases };
        let tasks = self.monitor(registry, wire, health, Some(dialer));
        let Incoming::Tcp(socket) = self.main else {
            return Err(io::ErrorKind::Unsupported.into());
        };
        Ok(HttpListener { socket, credentials: self.credentials, tasks })
    }

    /// Starts to watch the certificates, and to serve any metrics port.
    fn monitor(
        &mut self,
        mut registry: Registry,
        wire: metrics::Wire,
        health: &Health,
        dialer: Option<Dialer>,
    ) -> JoinSet<()> {
        let certificates = Certificates(self.credentials.clone(), dialer);
        let mut tasks = JoinSet::new();
        tasks.spawn(certificates.clone().watch(health.clone()));
        if let Some(listener) = self.metrics.take() {
            registry.register_collector(Box::new(wire));
            registry.register_collector(Box::new(certificates));
            tasks.spawn(metrics::serve(listener, registry, health.watch()));
        }
        tasks
    }

    /// Serves `services`, with health, reflection and metrics, until `stop`. Then it drains.
    pub async fn serve(
        mut self,
        services: Services,
        stop: impl Future<Output = ()>,
    ) -> Result<(), ListenError> {
        let Services { name, routes, registry, health, dialer, counts_clients } = services;
        let clients = Arc::<Counters>::default();
        let wire = metrics::Wire {
            clients: counts_clients.then(|| clients.clone()),
            databases: dialer.as_ref().map(Dialer::totals),
        };
        let mut tasks = self.monitor(registry, wire, &health, dialer);
        let (reporter, health_service) = tonic_health::server::health_reporter();
        let mut condition = health.watch();
        let first = condition.borrow_and_update().clone();
        report(&reporter, name, first).await;
        tasks.spawn(async move {
            while condition.changed().await.is_ok() {
                let now = condition.borrow_and_update().clone();
                report(&reporter, name, now).await;
            }
        });
        let routes = with_reflection(routes.add_service(health_service), name);
        let routes = routes.map_err(|error| ListenError::Serve(error.into()))?;

        let (accepted, mut sockets) = mpsc::channel(1);
        let most = self.max_connections as usize;
        let accepting =
            tasks.spawn(accept(self.main, most, self.credentials.clone(), clients, accepted));
        let incoming = futures_util::stream::poll_fn(move |context| {
            sockets.poll_recv(context).map(|socket| socket.map(io::Result::Ok))
        });
        let credentials = self.credentials;
        let server = Server::builder()
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(2 * WINDOW)
            .max_frame_size(FRAME)
            .http2_keepalive_interval(Some(PING_INTERVAL))
            // A ping can queue behind a window of data. The roster knows when it does not.
            .http2_keepalive_timeout(Some(READ_TIME))
            .timeout(REQUEST_TIME)
            .layer(InterceptorLayer::new(move |request| admit(&credentials, request)))
            .add_routes(routes)
            .serve_with_incoming_shutdown(incoming, health.until_draining());
        let drain = async {
            stop.await;
            tracing::info!(limit = ?self.drain, "draining");
            health.drain();
            accepting.abort();
            sleep(self.drain).await;
            tracing::warn!("streams were still open when the drain ended");
        };
        tokio::select! {
            result = server => result.map_err(|error| ListenError::Serve(error.into())),
            () = drain => Ok(()),
        }
    }
}

/// Refuses a call from a certificate that is not allowed, and notes the caller and its path in any other.
fn admit(credentials: &Credentials, mut request: Request<()>) -> Result<Request<()>, Status> {
    let Peer { names, path } = request.extensions().get().cloned().unwrap_or_default();
    request.extensions_mut().insert(credentials.admit(&names)?);
    request.extensions_mut().insert(path);
    Ok(request)
}

/// Sets the gRPC health of the server as a whole, and of its `service`.
async fn report(reporter: &HealthReporter, service: &str, condition: Condition) {
    let status =
        if condition.is_healthy() { ServingStatus::Serving } else { ServingStatus::NotServing };
    for name in ["", service] {
        reporter.set_service_status(name, status).await;
    }
}

fn with_reflection(
    routes: Routes,
    service: &str,
) -> Result<Routes, tonic_reflection::server::Error> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(pb::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .with_service_name(service)
            .with_service_name("grpc.health.v1.Health")
    };
    Ok(routes.add_service(reflection().build_v1()?).add_service(reflection().build_v1alpha()?))
}
