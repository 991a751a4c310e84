//! The gateway, and its connections.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use mupir_client::{Client, Error, Pace};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::disclosure::{self, Disclosure};
use crate::reader::Reader;
use crate::service::Service;
use crate::settings::Settings;
use crate::slots::{Slot, Slots};
use crate::socket::Socket;
use crate::updates::{self, Current};

/// A connection that brings no whole request for this long is closed.
const IDLE_TIME: Duration = Duration::from_secs(30);
/// The longest head of a request, and the most of a response that waits beside its current part.
const BUFFER_BYTES: usize = 64 << 10;
/// A failure to accept, as when no file can be opened, would otherwise repeat at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Serves the library of a [`Client`] over HTTP, and follows its updates.
pub struct Gateway {
    service: Arc<Service>,
    disclosure: String,
}

impl Gateway {
    /// Checks the names of the client's library. Give the client the same timeout as `settings`.
    ///
    /// # Errors
    ///
    /// It fails if the client cannot reach its servers, or if the manifest is damaged.
    pub async fn new(client: Client, settings: Settings) -> Result<Self, Error> {
        let pace = client.pace().await?;
        let is_steady = matches!(pace, Pace::Steady(_));
        let library = updates::announce(&client).await?;
        if let Some(warning) = disclosure::unchecked_hosts(&settings) {
            tracing::warn!("{warning}");
        }
        let service = Service {
            client,
            is_steady,
            disclosure: Disclosure::new(&settings, pace),
            settings,
            current: watch::Sender::new(Current { library, failure: None }),
            slots: Slots::new().into(),
            reader: Reader::new(is_steady),
        };
        Ok(Self { disclosure: service.disclosure.text(), service: service.into() })
    }

    /// What the databases, any coordinator and other sites can learn, in the plain words of the
    /// status page. Each line is a paragraph, and the first sums up what the servers see.
    pub fn disclosure(&self) -> &str {
        &self.disclosure
    }

    /// Serves until the future is dropped. It has no TLS and no passwords, so `listener` belongs on
    /// loopback.
    pub async fn serve(self, listener: TcpListener) {
        let Service { client, current, is_steady, .. } = &*self.service;
        tokio::join!(updates::follow(client, current, *is_steady), self.accept(listener));
    }

    async fn accept(&self, listener: TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            match listener.accept().await {
                Ok((stream, _)) => {
                    let slot = self.service.slots.for_connection().await;
                    connections.spawn(serve_connection(self.service.clone(), stream, slot));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(ACCEPT_PAUSE).await;
                }
            }
            while connections.try_join_next().is_some() {}
        }
    }
}

/// Readers hang up all the time, so no one is told how it ended.
async fn serve_connection(service: Arc<Service>, stream: TcpStream, _slot: Slot) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let local = stream.local_addr()?.ip();
    let socket = Socket::new(stream, service.slots.clone(), service.settings.timeout);
    let respond = |request: hyper::Request<Incoming>| {
        let service = service.clone();
        let (request, _) = request.into_parts();
        async move { Ok::<_, Infallible>(service.respond(&request, local).await) }
    };
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIME).max_buf_size(BUFFER_BYTES);
    http.serve_connection(TokioIo::new(socket), service_fn(respond)).await.map_err(io::Error::other)
}
