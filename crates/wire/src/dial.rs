//! Connecting to a server, and noticing when it stalls.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};

use crate::address::Address;
use crate::socket::{Counters, Io, Observer, Watched};
use crate::tls::{self, Identity, TlsError};

/// Unread bytes that a stream may have in flight: 670 Mbit/s at a 50 ms round trip.
pub(crate) const WINDOW: u32 = 4 << 20;
pub(crate) const FRAME: u32 = 1 << 20;

/// A client's rules for connecting.
pub struct Dialer {
    /// Loaded at once from named files. The system's roots are slow to load, and wait until needed.
    tls: OnceLock<Arc<ClientConfig>>,
    tls_by_default: bool,
    insecure: bool,
    timeout: Duration,
}

/// One TCP connection. It never reconnects, so each request reaches the server that was checked.
#[derive(Clone)]
pub struct Connection {
    /// For making gRPC clients.
    pub channel: Channel,
    /// The other end.
    pub peer: SocketAddr,
    /// This end.
    pub local: SocketAddr,
    counters: Arc<Counters>,
    /// What `counters` had received before this connection.
    received_before: u64,
    timeout: Duration,
    alert: Option<Alert>,
}

/// What went wrong between us and a server.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum LinkError {
    #[error("it is not on loopback, so it needs TLS; drop http://, or pass --insecure")]
    Insecure,
    #[error("it is unreachable ({0}); check the address, and that it is running")]
    Unreachable(io::Error),
    #[error("TLS failed: {0}")]
    Tls(String),
    #[error("it timed out, with nothing sent for {0:?}; check it, or raise --timeout")]
    Stalled(Duration),
    #[error("the connection was lost ({0}); check that it is running{1}")]
    Lost(String, &'static str),
    #[error("it refused: {}", .0.message())]
    Refused(Box<Status>),
    #[error("it broke the protocol, with {0}; check that it is the right mupir server")]
    Protocol(&'static str),
    #[error("it is too old for {0}; ask its operator to upgrade mupir")]
    TooOld(&'static str),
    #[error(
        "it broke the protocol, with an unknown service; check that it is the right mupir server"
    )]
    UnknownService,
}

impl Dialer {
    /// Reads the TLS files, if any are named.
    pub fn new(
        ca: Option<&PathBuf>,
        identity: Option<&Identity>,
        insecure: bool,
        timeout: Duration,
    ) -> Result<Self, TlsError> {
        let tls_by_default = ca.is_some() || identity.is_some();
        let tls = match tls_by_default {
            true => tls::client(ca.map(PathBuf::as_path), identity)?.into(),
            false => OnceLock::new(),
        };
        Ok(Self { tls, tls_by_default, insecure, timeout })
    }

    /// How long a server may stay silent.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Connects, and counts the socket's bytes in `counters`.
    pub async fn dial(
        &self,
        to: &Address,
        counters: &Arc<Counters>,
    ) -> Result<Connection, LinkError> {
        let may_be_plain = self.insecure || to.is_loopback();
        let secure = to.tls.unwrap_or(self.tls_by_default || !may_be_plain);
        if !secure && !may_be_plain {
            return Err(LinkError::Insecure);
        }
        if !secure && !to.is_loopback() {
            tracing::warn!(address = %to, "connecting without TLS, as --insecure allows");
        }
        let connect = self.connect(to, secure, counters);
        timeout(self.timeout, connect).await.map_err(|_| LinkError::Stalled(self.timeout))?
    }

    async fn connect(
        &self,
        to: &Address,
        secure: bool,
        counters: &Arc<Counters>,
    ) -> Result<Connection, LinkError> {
        let tcp = async {
            let found = lookup_host((to.host.as_str(), to.port)).await?;
            // A resolver could send "localhost" elsewhere.
            let allowed =
                |peer: &SocketAddr| !to.is_loopback() || peer.ip().to_canonical().is_loopback();
            let tcp =
                TcpStream::connect(&found.filter(allowed).collect::<Vec<SocketAddr>>()[..]).await?;
            tcp.set_nodelay(true)?;
            Ok((tcp.peer_addr()?, tcp.local_addr()?, tcp))
        };
        let (peer, local, tcp) = tcp.await.map_err(LinkError::Unreachable)?;
        let (socket, received_before) = (Watched(tcp, counters.clone()), counters.received());
        let alert = secure.then(Alert::default);
        let mut io: Option<Box<dyn Io>> = Some(match &alert {
            None => Box::new(socket),
            Some(alert) => {
                let failed = |error: &dyn Error| LinkError::Tls(error.to_string());
                let config = match self.tls.get() {
                    Some(config) => config.clone(),
                    None => tls::client(None, None).map_err(|error| failed(&error))?,
                };
                let connector = TlsConnector::from(self.tls.get_or_init(|| config).clone());
                let name = ServerName::try_from(to.host.clone()).map_err(|error| failed(&error))?;
                let stream = connector.connect(name, socket).await.map_err(|error| {
                    let hint = ", and that it has a certificate (or pass --insecure)";
                    tls::explain(&error)
                        .map_or(LinkError::Lost(error.to_string(), hint), LinkError::Tls)
                })?;
                Box::new(Watched(stream, alert.clone()))
            }
        });
        let once = tower::service_fn(move |_| {
            let io = io.take().map(TokioIo::new);
            std::future::ready(io.ok_or_else(|| io::Error::other("it was closed")))
        });
        let lost = |error: tonic::transport::Error| LinkError::Lost(root_cause(&error), "");
        let origin = format!("http{}://{}", if secure { "s" } else { "" }, to.authority());
        let channel = Endpoint::from_shared(origin)
            .map_err(lost)?
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(2 * WINDOW)
            .max_frame_size(FRAME)
            .connect_with_connector(once)
            .await
            .map_err(lost)?;
        let (counters, timeout) = (counters.clone(), self.timeout);
        Ok(Connection { channel, peer, local, counters, received_before, timeout, alert })
    }
}

impl Connection {
    /// Waits for a call or a message for as long as bytes keep moving, however slow the link.
    pub async fn wait<T>(
        &self,
        call: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, LinkError> {
        let moved = || self.counters.received() + self.counters.sent();
        let mut call = pin!(call);
        let (mut before, mut since) = (moved(), Instant::now());
        while since.elapsed() < self.timeout {
            if let Ok(result) = timeout(self.timeout / 8, &mut call).await {
                return result.map_err(|status| self.classify(status));
            }
            // Pings alone are not progress.
            if moved() - before >= 1024 {
                (before, since) = (moved(), Instant::now());
            }
        }
        Err(LinkError::Stalled(self.timeout))
    }

    /// The same connection, for a call that sends `bytes`. They may sit in buffers on a slow way
    /// up, where their progress cannot be seen, so the call gets more time.
    pub fn sending(&self, bytes: usize) -> Self {
        let extra = (bytes >> 14).min(30) as u32;
        Self { timeout: self.timeout.saturating_mul(1 + extra), ..self.clone() }
    }

    fn classify(&self, status: Status) -> LinkError {
        if let Some(alert) = self.alert.as_ref().and_then(|alert| alert.0.get()) {
            return LinkError::Tls(alert.clone());
        }
        match status.code() {
            Code::Unimplemented => LinkError::UnknownService,
            _ if status.source().is_none() => LinkError::Refused(Box::new(status)),
            _ if self.alert.is_none() && self.counters.received() < self.received_before + 32 => {
                LinkError::Lost(root_cause(&status), ", and give --ca or https:// if it uses TLS")
            }
            _ => LinkError::Lost(root_cause(&status), ""),
        }
    }
}

impl LinkError {
    /// Whether the same request might work later.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Unreachable(_) | Self::Stalled(_) | Self::Lost(..) => true,
            Self::Refused(status) => !matches!(
                status.code(),
                Code::InvalidArgument | Code::OutOfRange | Code::FailedPrecondition
            ),
            _ => false,
        }
    }
}

/// In TLS 1.3 a server refuses a client's certificate after the client's handshake has ended, and
/// the HTTP/2 layers above drop the reason. This keeps it.
#[derive(Clone, Default)]
struct Alert(Arc<OnceLock<String>>);

impl Observer for Alert {
    fn read(&self, result: Result<usize, &io::Error>) {
        if let Some(reason) = result.err().and_then(tls::explain) {
            self.0.get_or_init(|| reason);
        }
    }
}

fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
