//! The gateway's connections, which are answered even before there is a library to serve.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hyper::body::Incoming;
use hyper::http::request::Parts as Request;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use mupir_wire::internal::{Credentials, Dialer, Health, HttpListener, Io, Listener, Names};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::guard::{self, Sender};
use crate::response::{Failure, Response};
use crate::service::Service;
use crate::settings::Settings;
use crate::slots::{Slot, Slots};
use crate::socket::{self, Socket};
use crate::{monitoring, pages, status};

const CONNECTIONS: usize = 512;
/// A connection that brings no whole request for this long is closed.
const IDLE_TIME: Duration = Duration::from_secs(30);
/// A new connection has this long for its first request, before it must make way for another.
const FIRST_REQUEST_TIME: Duration = Duration::from_secs(1);
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// How often the probes are brought up to date.
const HEALTH_PERIOD: Duration = Duration::from_millis(250);
/// The longest head of a request, and the most of a response that waits beside its current part.
const BUFFER_BYTES: usize = 64 << 10;
/// A failure to accept, as when no file can be opened, would otherwise repeat at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Answers readers: with what it waits for, and then through a gateway. It serves the `mupir` binary,
/// and may change in any release.
#[doc(hidden)]
pub struct Port {
    settings: Settings,
    connections: Slots,
    /// Why there is no service yet.
    awaited: watch::Sender<String>,
    service: Arc<OnceLock<Arc<Service>>>,
}

/// How a connection has come in.
struct Arrival {
    local: IpAddr,
    peer: SocketAddr,
    credentials: Credentials,
}

/// What one connection has asked for.
#[derive(Default)]
struct Asked {
    has_request: AtomicBool,
    /// How many updates there had been at its last request.
    updates: AtomicU64,
}

impl Port {
    /// Give it the `settings` of the gateway that is to come.
    pub fn new(settings: Settings) -> Arc<Self> {
        Arc::new(Self {
            settings,
            connections: Slots::new(CONNECTIONS),
            awaited: watch::Sender::default(),
            service: Arc::default(),
        })
    }

    /// Tells readers that there is no gateway yet because of `reason`, and says whether that is news.
    pub fn set_awaited(&self, reason: &str) -> bool {
        self.awaited.send_replace(reason.to_owned()) != reason
    }

    pub(crate) fn set_service(&self, service: Arc<Service>) {
        self.service.get_or_init(|| service);
    }

    /// Serves the readers, the metrics and the probes of `listener`, until the future is dropped. The gateway
    /// reaches its servers through `dialer`.
    pub async fn listen(self: &Arc<Self>, listener: Listener, dialer: Dialer) -> io::Result<()> {
        let health = Health::default();
        let judge = || monitoring::judge(self.service.get().map(Arc::as_ref), &health);
        judge();
        // The link to a coordinator carries only what is read.
        let databases = (!self.settings.has_coordinator).then(|| dialer.totals());
        let registry = monitoring::registry(self.service.clone());
        let HttpListener { socket, credentials, tasks: _tasks } =
            listener.into_http(registry, &health, dialer, databases)?;
        let judging = async {
            loop {
                sleep(HEALTH_PERIOD).await;
                judge();
            }
        };
        tokio::join!(self.accept(socket, credentials), judging);
        Ok(())
    }

    /// Serves the connections of `listener`, until the future is dropped.
    pub(crate) async fn accept(self: &Arc<Self>, listener: TcpListener, credentials: Credentials) {
        let mut connections = JoinSet::new();
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    if let Ok(local) = socket::tune(&stream).and_then(|()| stream.local_addr()) {
                        let arrival =
                            Arrival { local: local.ip(), peer, credentials: credentials.clone() };
                        let slot = self.connections.take().await;
                        connections.spawn(self.clone().serve(stream, arrival, slot));
                    }
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(ACCEPT_PAUSE).await;
                }
            }
            while connections.try_join_next().is_some() {}
        }
    }

    /// Waits until there is room for a plain `stream` that came in at the address `local`, and gives the work of
    /// serving it.
    pub async fn admit<S: Io + 'static>(
        self: &Arc<Self>,
        stream: S,
        local: IpAddr,
    ) -> impl Future<Output = ()> + Send + use<S> {
        let arrival =
            Arrival { local, peer: (local, 0).into(), credentials: Credentials::default() };
        self.clone().serve(stream, arrival, self.connections.take().await)
    }

    /// Readers hang up all the time, so no one is told how it ended.
    async fn serve<S: Io>(self: Arc<Self>, stream: S, arrival: Arrival, _slot: Slot) {
        let (port, asked) = (&*self, &Asked::default());
        let socket = Socket::new(stream, port.settings.timeout, || port.in_the_way(asked));
        let mut is_needed = pin!(async {
            sleep(FIRST_REQUEST_TIME).await;
            port.connections.until_anyone_waits().await;
        });
        let handshake =
            timeout(HANDSHAKE_TIME, arrival.credentials.handshake(socket, arrival.peer));
        let opened = tokio::select! {
            biased;
            opened = handshake => opened,
            () = &mut is_needed => return,
        };
        let Ok(Ok((socket, names))) = opened else { return };
        let (arrival, names, own_names) = (&arrival, &names, &arrival.credentials.own_names());
        let respond = |request: hyper::Request<Incoming>| {
            asked.has_request.store(true, Relaxed);
            asked.updates.store(port.updates(), Relaxed);
            let (request, _) = request.into_parts();
            let sender = port.sender(&request, arrival, names, own_names);
            async move { Ok::<_, Infallible>(port.respond(&request, sender).await) }
        };
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIME).max_buf_size(BUFFER_BYTES);
        // A client may close its half of the connection once it has sent its request.
        http.half_close(true);
        let mut connection = pin!(http.serve_connection(TokioIo::new(socket), service_fn(respond)));
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = is_needed => {}
        }
        if asked.has_request.load(Relaxed) {
            // It closes at once if it is idle, and else after its response.
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }

    /// Who made `request`, whose certificate has these `names`. Each request is checked, so a name that leaves
    /// the list cannot keep its connection.
    fn sender(
        &self,
        request: &Request,
        arrival: &Arrival,
        names: &Names,
        own_names: &Names,
    ) -> Result<Sender, Failure> {
        arrival.credentials.admit(names).map_err(|_| Failure::NotAdmitted)?;
        guard::admit(request, arrival.local, own_names.as_slice(), &self.settings)
    }

    async fn respond(&self, request: &Request, sender: Result<Sender, Failure>) -> Response {
        let result = match sender {
            Ok(Sender::Reader) => self.respond_to_reader(request).await,
            Ok(Sender::OtherSite) => Ok(pages::for_other_sites()),
            Err(failure) => Err(failure),
        };
        let mut response = match result {
            Ok(response) => response,
            Err(failure) if pages::is_wanted(request) => pages::for_failure(&failure),
            Err(failure) => failure.plain(),
        };
        guard::protect(&mut response, &self.settings);
        response
    }

    async fn respond_to_reader(&self, request: &Request) -> Result<Response, Failure> {
        match self.service.get() {
            Some(service) => service.respond(request).await,
            None if pages::is_status(&request.uri) => Ok(status::waiting(&self.awaited.borrow())),
            None => Err(Failure::Waiting(self.awaited.borrow().clone())),
        }
    }

    /// Why a connection that stands still must go, if it must. A file's response holds its library in memory.
    fn in_the_way(&self, asked: &Asked) -> Option<&'static str> {
        let are_reads_waiting =
            self.service.get().is_some_and(|service| service.slots.is_anyone_waiting());
        if are_reads_waiting || self.connections.is_anyone_waiting() {
            Some("others waited")
        } else if asked.updates.load(Relaxed) != self.updates() {
            Some("the library was updated")
        } else {
            None
        }
    }

    fn updates(&self) -> u64 {
        self.service.get().map_or(0, |service| service.current.borrow().updates)
    }
}
