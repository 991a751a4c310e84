//! Accepting connections, and what every mupir server offers beside its own service.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use prometheus_client::registry::Registry;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic_health::ServingStatus;

use crate::address::Address;
use crate::dial::{FRAME, WINDOW};
use crate::socket::{Counters, Io, Watched};
use crate::tls::{self, Identity, TlsError};
use crate::{metrics, pb};

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// How long a client may take to send a request.
const REQUEST_TIME: Duration = Duration::from_secs(600);

/// How a server listens.
pub struct ServerSettings {
    /// Where to serve gRPC.
    pub listen: Address,
    /// Where to serve `/metrics` and `/healthz`, over plain HTTP.
    pub metrics: Option<Address>,
    /// Turns TLS on.
    pub identity: Option<Identity>,
    /// Admits only clients with a certificate from this CA.
    pub client_ca: Option<PathBuf>,
    /// Lifts the rules for addresses off loopback.
    pub insecure: bool,
    /// How long open streams may run after the signal to stop.
    pub drain: Duration,
}

/// Bound sockets, not yet served.
pub struct Listener {
    grpc: TcpListener,
    metrics: Option<TcpListener>,
    tls: Option<TlsAcceptor>,
    drain: Duration,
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
    #[error("cannot listen on {0}: {1}; choose another address or port")]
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
            metrics: None,
            identity: None,
            client_ca: None,
            insecure: false,
            drain: Duration::ZERO,
        }
    }
}

impl Listener {
    /// Binds the sockets. Off loopback it insists on TLS, and, for a `private` service, on client
    /// certificates.
    pub async fn bind(settings: ServerSettings, private: bool) -> Result<Self, ListenError> {
        let ServerSettings { listen, identity, client_ca, .. } = settings;
        let exposed = !settings.insecure && !listen.is_loopback();
        if identity.is_none() && (exposed || listen.tls == Some(true)) {
            return Err(ListenError::NeedsTls(listen));
        }
        if exposed && private && client_ca.is_none() {
            return Err(ListenError::NeedsClientCa(listen));
        }
        let tls =
            identity.map(|identity| tls::server(&identity, client_ca.as_deref())).transpose()?;
        let bind = async |address: Address| {
            let bound = TcpListener::bind((address.host.as_str(), address.port)).await;
            bound.map_err(|error| ListenError::Bind(address, error))
        };
        let metrics = match settings.metrics {
            Some(address) => Some(bind(address).await?),
            None => None,
        };
        let (grpc, tls) = (bind(listen).await?, tls.map(TlsAcceptor::from));
        Ok(Self { grpc, metrics, tls, drain: settings.drain })
    }

    /// The gRPC address, with the port that the system chose.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.grpc.local_addr()
    }

    /// The metrics address, likewise.
    pub fn metrics_address(&self) -> io::Result<Option<SocketAddr>> {
        self.metrics.as_ref().map(TcpListener::local_addr).transpose()
    }

    /// Serves `routes`, health, reflection and metrics until `stop`, then drains.
    pub async fn serve(
        self,
        service: &str,
        routes: Routes,
        mut registry: Registry,
        stop: impl Future<Output = ()>,
    ) -> Result<(), ListenError> {
        let failed = |error: tonic_reflection::server::Error| ListenError::Serve(error.into());
        let (health, health_service) = tonic_health::server::health_reporter();
        health.set_service_status(service, ServingStatus::Serving).await;
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(pb::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
                .with_service_name(service)
                .with_service_name("grpc.health.v1.Health")
        };
        let routes = routes
            .add_service(health_service)
            .add_service(reflection().build_v1().map_err(failed)?)
            .add_service(reflection().build_v1alpha().map_err(failed)?);

        let counters = Arc::<Counters>::default();
        let (stopping, mut stopped) = watch::channel(false);
        let mut tasks = JoinSet::new();
        if let Some(listener) = self.metrics {
            registry.register_collector(Box::new(metrics::Wire(counters.clone())));
            tasks.spawn(metrics::serve(listener, registry, stopped.clone()));
        }
        let (accepted, mut sockets) = mpsc::channel(1);
        let accepting = tasks.spawn(accept(self.grpc, self.tls, counters, accepted));
        let incoming = futures_util::stream::poll_fn(move |context| {
            sockets.poll_recv(context).map(|socket| socket.map(io::Result::Ok))
        });
        let server = Server::builder()
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(2 * WINDOW)
            .max_frame_size(FRAME)
            // Without pings, a peer that vanished would hold its connection for ever. A ping
            // queues behind a window of data, so a slow link needs long to answer it.
            .http2_keepalive_interval(Some(Duration::from_secs(120)))
            .http2_keepalive_timeout(Some(Duration::from_secs(600)))
            .timeout(REQUEST_TIME)
            .add_routes(routes)
            .serve_with_incoming_shutdown(incoming, async move {
                let _ = stopped.changed().await;
            });
        let drain = async {
            stop.await;
            tracing::info!(limit = ?self.drain, "draining");
            for name in ["", service] {
                health.set_service_status(name, ServingStatus::NotServing).await;
            }
            stopping.send_replace(true);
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

async fn accept(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    counters: Arc<Counters>,
    accepted: mpsc::Sender<Box<dyn Io>>,
) {
    loop {
        match listener.accept().await {
            Ok((tcp, _)) => {
                let ready = handshake(tcp, tls.clone(), counters.clone(), accepted.clone());
                tokio::spawn(timeout(HANDSHAKE_TIME, ready));
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn handshake(
    tcp: TcpStream,
    tls: Option<TlsAcceptor>,
    counters: Arc<Counters>,
    accepted: mpsc::Sender<Box<dyn Io>>,
) -> io::Result<()> {
    tcp.set_nodelay(true)?;
    let peer = tcp.peer_addr()?;
    let socket = Watched(tcp, counters);
    let io: Box<dyn Io> = match tls {
        None => Box::new(socket),
        Some(tls) => match tls.accept(socket).into_fallible().await {
            Ok(stream) => Box::new(stream),
            Err((error, mut socket)) => {
                tracing::warn!(%peer, %error, "refused a TLS handshake");
                // Closing with bytes unread would reset the connection, and lose the alert that
                // tells the client why.
                tokio::io::AsyncWriteExt::shutdown(&mut socket).await?;
                return tokio::io::copy(&mut socket, &mut tokio::io::sink()).await.map(drop);
            }
        },
    };
    accepted.send(io).await.map_err(|_| io::ErrorKind::ConnectionAborted.into())
}
