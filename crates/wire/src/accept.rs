//! Accepting connections, each with its own time for the TLS handshake.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::DuplexStream;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::sleep;
use tonic::transport::server::Connected;

use crate::broadcast::ListenerPath;
use crate::patience::Patience;
use crate::roster::{Roster, Seat};
use crate::socket::{Counters, Io, Observer, Watched};
use crate::tcp;
use crate::tls::{Credentials, Names};

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// A failure to accept, as when no file can be opened, would otherwise repeat at once.
const PAUSE: Duration = Duration::from_millis(100);

/// A socket, and who is at its other end.
pub(crate) type Accepted = Watched<Box<dyn Io>, Peer>;

/// The names in a client's certificate, and the way to that client.
#[derive(Clone, Default)]
pub(crate) struct Peer {
    pub(crate) names: Names,
    pub(crate) path: ListenerPath,
}

/// Where connections come from.
pub(crate) enum Incoming {
    Tcp(TcpListener),
    Pipes(mpsc::UnboundedReceiver<DuplexStream>),
}

impl Observer for Peer {
    fn read(&self, _: Result<usize, &io::Error>) {}
}

impl Connected for Accepted {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        self.1.clone()
    }
}

/// Keeps up to `most` connections open, and hands each to `accepted`.
pub(crate) async fn accept(
    incoming: Incoming,
    most: usize,
    credentials: Credentials,
    counters: Arc<Counters>,
    accepted: mpsc::Sender<Accepted>,
) {
    let roster = Roster::new(most);
    tokio::select! {
        () = admit(incoming, &roster, credentials, counters, accepted) => {}
        () = roster.watch() => {}
    }
}

async fn admit(
    incoming: Incoming,
    roster: &Roster,
    credentials: Credentials,
    counters: Arc<Counters>,
    accepted: mpsc::Sender<Accepted>,
) {
    let listener = match incoming {
        Incoming::Tcp(listener) => listener,
        Incoming::Pipes(mut pipes) => {
            while let Some(pipe) = pipes.recv().await {
                let socket = Watched(Watched(pipe, counters.clone()), roster.seat().await);
                let _ = accepted.send(Watched(Box::new(socket), Peer::default())).await;
            }
            return;
        }
    };
    loop {
        match listener.accept().await {
            Ok((tcp, _)) => {
                let seat = roster.seat().await;
                let ready =
                    handshake(tcp, seat, credentials.clone(), counters.clone(), accepted.clone());
                tokio::spawn(Patience::within(HANDSHAKE_TIME, ready));
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(PAUSE).await;
            }
        }
    }
}

async fn handshake(
    tcp: TcpStream,
    seat: Arc<Seat>,
    credentials: Credentials,
    counters: Arc<Counters>,
    accepted: mpsc::Sender<Accepted>,
) -> io::Result<()> {
    tcp::prepare(&tcp)?;
    let peer = tcp.peer_addr()?;
    let path = ListenerPath::of(&tcp)?;
    let socket = Watched(Watched(tcp, counters), seat);
    let (stream, names) = credentials.handshake(socket, peer).await?;
    let ready = Watched(stream, Peer { names, path });
    accepted.send(ready).await.map_err(|_| io::ErrorKind::ConnectionAborted.into())
}
