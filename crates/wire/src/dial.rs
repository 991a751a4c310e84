//! Connecting to a server.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hyper_util::rt::TokioIo;
use rustls::RootCertStore;
use rustls::pki_types::ServerName;
use tokio::io::DuplexStream;
use tokio_rustls::TlsConnector;
use tonic::transport::Endpoint;
use tower::util::MapResponse;

use crate::address::Address;
use crate::connection::{Alert, Channel, Connection, LinkError, explain_http, root_cause};
use crate::lock::lock;
use crate::patience::Patience;
use crate::progress::Progress;
use crate::socket::{Counters, Io, Watched};
use crate::stream::{FRAME, WINDOW};
use crate::tcp;
use crate::tls::{self, Identity, Presented, Role, Stamps, TlsError};

/// A client's rules for connecting. Clones share their certificates and their counts.
#[derive(Clone)]
pub struct Dialer {
    ca: Option<PathBuf>,
    identity: Option<Identity>,
    tls: Arc<Mutex<Loaded>>,
    insecure: bool,
    timeout: Duration,
    totals: Arc<Counters>,
    /// Stands in for TCP, so that all parties can run in one process on paused time.
    pipes: Option<Pipes>,
}

/// What its files have given. The system's roots are slow to load, so the connector waits until it is needed.
#[derive(Default)]
struct Loaded {
    roots: Option<RootCertStore>,
    presented: Option<Presented>,
    connector: Option<TlsConnector>,
    stamps: Stamps,
}

/// Opens a pipe to the server at an address.
type Pipes = Arc<dyn Fn(SocketAddr) -> io::Result<DuplexStream> + Send + Sync>;

impl Dialer {
    /// Reads the TLS files, if any are named.
    pub fn new(
        ca: Option<PathBuf>,
        identity: Option<Identity>,
        insecure: bool,
        timeout: Duration,
    ) -> Result<Self, TlsError> {
        let dialer = Self {
            ca,
            identity,
            tls: Arc::default(),
            insecure,
            timeout,
            totals: Arc::default(),
            pipes: None,
        };
        dialer.reload().into_iter().next().map_or(Ok(()), Err)?;
        dialer.has_files().then(|| dialer.connector()).transpose()?;
        Ok(dialer)
    }

    /// The same rules, for servers in this process, which `pipes` reaches.
    pub fn through(self, pipes: Pipes) -> Self {
        Self { pipes: Some(pipes), ..self }
    }

    /// Whether its servers are in this process.
    pub fn has_pipes(&self) -> bool {
        self.pipes.is_some()
    }

    /// Reads the TLS files again, for later connections. It gives an error for each that cannot be used. The
    /// old one then stays, and the other is taken all the same.
    pub fn reload(&self) -> Vec<TlsError> {
        let identity = self.identity.iter().flat_map(|(chain, key)| [chain, key]);
        let new_stamps = Stamps::of(identity.chain(&self.ca));
        let old = self.presented();
        let new_certificate = self
            .identity
            .as_ref()
            .map(|identity| Presented::load(identity, Role::Client, old.as_ref()));
        let new_roots = self.ca.as_deref().map(tls::roots);
        let Loaded { roots, presented, connector, stamps } = &mut *lock(&self.tls);
        *stamps = new_stamps;
        *connector = None;
        [tls::renew(roots, new_roots), tls::renew(presented, new_certificate)]
            .into_iter()
            .flatten()
            .collect()
    }

    /// Whether any of its TLS files has changed since they were read.
    pub fn has_changed(&self) -> bool {
        lock(&self.tls).stamps.have_changed()
    }

    pub(crate) fn presented(&self) -> Option<Presented> {
        lock(&self.tls).presented.clone()
    }

    /// How long a server may stay silent.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// The bytes of all its connections.
    pub fn totals(&self) -> Arc<Counters> {
        self.totals.clone()
    }

    /// Connects, and counts the socket's bytes in `counters`.
    pub async fn dial(
        &self,
        to: &Address,
        counters: &Arc<Counters>,
    ) -> Result<Connection, LinkError> {
        let may_be_plain = self.insecure || to.is_loopback();
        let secure = to.tls.unwrap_or(self.has_files() || !may_be_plain);
        if !secure && !may_be_plain {
            return Err(LinkError::Insecure);
        }
        if !secure && !to.is_loopback() {
            tracing::warn!(address = %to, "connecting without TLS, since plain text is allowed");
        }
        let connect = self.connect(to, secure, counters.clone());
        Patience::within(self.timeout, connect).await.ok_or(LinkError::Stalled(self.timeout))?
    }

    async fn connect(
        &self,
        to: &Address,
        secure: bool,
        counters: Arc<Counters>,
    ) -> Result<Connection, LinkError> {
        let opened = self.open(to).await;
        let (peer, local, io) = opened.map_err(|error| LinkError::Unreachable(error.into()))?;
        let progress = Arc::<Progress>::default();
        let socket = Watched(Watched(Watched(io, self.totals()), counters), progress.clone());
        let alert = secure.then(Alert::default);
        let io: Box<dyn Io> = match &alert {
            None => Box::new(socket),
            Some(alert) => Box::new(Watched(self.handshake(to, socket).await?, alert.clone())),
        };
        let channel = channel(io, to, secure).await;
        let channel = channel.map_err(|error| LinkError::Lost(root_cause(&*error)))?;
        let timeout = self.timeout;
        Ok(Connection { channel, peer, local, progress, timeout, alert })
    }

    /// A socket, after the address of its other end and of this one.
    async fn open(&self, to: &Address) -> io::Result<(SocketAddr, SocketAddr, Box<dyn Io>)> {
        if let Some(pipes) = &self.pipes
            && let Some(&peer) = to.resolve().await?.first()
        {
            return Ok((peer, peer, Box::new(pipes(peer)?)));
        }
        let tcp = tcp::connect(|| to.resolve()).await?;
        tcp::prepare(&tcp)?;
        Ok((tcp.peer_addr()?, tcp.local_addr()?, Box::new(tcp)))
    }

    async fn handshake<S: Io>(
        &self,
        to: &Address,
        socket: S,
    ) -> Result<impl Io + use<S>, LinkError> {
        let failed = |error: &dyn Error| LinkError::Tls(error.to_string());
        let connector = self.connector().map_err(|error| failed(&error))?;
        let name = ServerName::try_from(to.host.clone()).map_err(|error| failed(&error))?;
        connector.connect(name, socket).await.map_err(|error| {
            let hint = "that it has a certificate, or allow plain text";
            tls::explain(&error)
                .map_or(LinkError::Mismatched(error.to_string(), hint), LinkError::Tls)
        })
    }

    fn connector(&self) -> Result<TlsConnector, TlsError> {
        let Loaded { roots, presented, connector, .. } = &mut *lock(&self.tls);
        let load = || {
            tls::client(roots.clone(), presented.as_ref().map(Presented::resolver))
                .map(TlsConnector::from)
        };
        let known = connector.clone().map_or_else(load, Ok)?;
        Ok(connector.insert(known).clone())
    }

    fn has_files(&self) -> bool {
        self.ca.is_some() || self.identity.is_some()
    }
}

/// Starts HTTP/2 on `io`, and on no other socket after it.
async fn channel(
    io: Box<dyn Io>,
    to: &Address,
    secure: bool,
) -> Result<Channel, Box<dyn Error + Send + Sync>> {
    let mut io = Some(TokioIo::new(io));
    let once = tower::service_fn(move |_| {
        std::future::ready(io.take().ok_or_else(|| io::Error::other("it was closed")))
    });
    // If the host program turns on tonic's own TLS, an https endpoint would make it add that too.
    let origin = format!("http{}://{}", if secure { "s" } else { "" }, to.authority());
    let channel = Endpoint::from_shared(format!("http://{}", to.authority()))?
        .origin(origin.parse()?)
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(2 * WINDOW)
        .max_frame_size(FRAME)
        .connect_with_connector(once)
        .await?;
    Ok(MapResponse::new(channel, explain_http))
}
