//! Pipes that stand in for the network. They delay what they carry, and record it as a server would.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mupir_wire::internal::{Dialer, Listener};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, ReadHalf, WriteHalf, duplex, split};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);
const PIPE_BYTES: usize = 1 << 20;
/// What an HTTP/2 client sends before its first frame, and what starts each frame.
const PREFACE_BYTES: usize = 24;
const FRAME_HEADER_BYTES: usize = 9;
/// Only an answer has a frame so long.
const ANSWER_BYTES: usize = 10_000;
/// More than what gRPC and protobuf put before an answer.
const PREFIX_BYTES: usize = 16;
const DATA: u8 = 0;
const HEADERS: u8 = 1;

#[derive(Clone, Default)]
pub(crate) struct Network(Arc<Mutex<HashMap<SocketAddr, Port>>>);

struct Port {
    server: mpsc::UnboundedSender<DuplexStream>,
    seen: Arc<Mutex<Seen>>,
    pumps: JoinSet<()>,
}

struct Seen {
    started: Instant,
    delay: Duration,
    conduct: Conduct,
    /// The last stream that carried an answer.
    answer_stream: Vec<u8>,
    recording: Recording,
}

/// What becomes of a database's answers.
#[derive(Clone, Copy)]
pub(crate) enum Conduct {
    Honest,
    /// The first half of each is wrong.
    SpoilsHalf,
    /// The one after so many others arrives whole, and never ends.
    HoldsTrailers {
        after: u32,
    },
}

/// All that a server sees, by the millisecond.
pub(crate) type Recording = BTreeMap<u128, Moment>;

#[derive(Debug, Default, Clone, PartialEq)]
pub(crate) struct Moment {
    pub(crate) opened: u32,
    pub(crate) closed: u32,
    pub(crate) calls: u32,
    pub(crate) bytes_up: u64,
    pub(crate) bytes_down: u64,
}

impl Network {
    /// Whatever listened at `address` before loses its connections.
    pub(crate) fn listen(&self, address: &str) -> Listener {
        let (server, pipes) = mpsc::unbounded_channel();
        let seen = Seen {
            started: Instant::now(),
            delay: Duration::ZERO,
            conduct: Conduct::Honest,
            answer_stream: Vec::new(),
            recording: Recording::new(),
        };
        let port = Port { server, seen: Arc::new(seen.into()), pumps: JoinSet::new() };
        self.0.lock().unwrap().insert(address.parse().unwrap(), port);
        Listener::on_pipes(pipes)
    }

    pub(crate) fn cut_off(&self, address: &str) {
        self.0.lock().unwrap().remove(&address.parse().unwrap());
    }

    pub(crate) fn set_round_trip(&self, address: &str, time: Duration) {
        self.with_seen(address, |seen| seen.delay = time / 2);
    }

    pub(crate) fn set_conduct(&self, address: &str, conduct: Conduct) {
        self.with_seen(address, |seen| seen.conduct = conduct);
    }

    /// What the server has seen since this was last called.
    pub(crate) fn take(&self, address: &str) -> Recording {
        self.with_seen(address, |seen| {
            seen.started = Instant::now();
            std::mem::take(&mut seen.recording)
        })
    }

    pub(crate) fn dialer(&self) -> Dialer {
        let network = self.clone();
        Dialer::new(None, None, false, TIMEOUT)
            .unwrap()
            .through(Arc::new(move |address| network.connect(address)))
    }

    fn with_seen<T>(&self, address: &str, work: impl FnOnce(&mut Seen) -> T) -> T {
        work(&mut self.0.lock().unwrap()[&address.parse().unwrap()].seen.lock().unwrap())
    }

    fn connect(&self, address: SocketAddr) -> io::Result<DuplexStream> {
        let mut ports = self.0.lock().unwrap();
        let port = ports.get_mut(&address).ok_or(io::ErrorKind::ConnectionRefused)?;
        let (client, near) = duplex(PIPE_BYTES);
        let (far, server) = duplex(PIPE_BYTES);
        port.server.send(server).unwrap();
        port.seen.lock().unwrap().now().opened += 1;
        let (from_client, to_client) = split(near);
        let (from_server, to_server) = split(far);
        port.pumps.spawn(pump(from_client, to_server, true, port.seen.clone()));
        port.pumps.spawn(pump(from_server, to_client, false, port.seen.clone()));
        Ok(client)
    }
}

impl Seen {
    fn now(&mut self) -> &mut Moment {
        self.recording.entry(self.started.elapsed().as_millis()).or_default()
    }

    /// Applies the conduct to a frame from the server, and says whether that goes on its way.
    fn passes(&mut self, header: &[u8], payload: &mut [u8]) -> bool {
        let (kind, stream) = (header[3], &header[5..]);
        let is_answer = kind == DATA && payload.len() > ANSWER_BYTES;
        if is_answer {
            self.answer_stream = stream.into();
        }
        let is_trailers = kind == HEADERS && stream == self.answer_stream;
        match self.conduct {
            Conduct::SpoilsHalf if is_answer => {
                let half = payload.len() / 2;
                payload[PREFIX_BYTES..half].iter_mut().for_each(|byte| *byte ^= 1);
            }
            Conduct::HoldsTrailers { after: 0 } if is_trailers => {
                self.conduct = Conduct::Honest;
                return false;
            }
            Conduct::HoldsTrailers { after } if is_trailers => {
                self.conduct = Conduct::HoldsTrailers { after: after - 1 };
            }
            _ => {}
        }
        true
    }
}

/// The total of one count over a recording.
pub(crate) fn total<T: std::iter::Sum>(recording: &Recording, count: fn(&Moment) -> T) -> T {
    recording.values().map(count).sum()
}

/// Carries one direction, frame by frame.
async fn pump(
    mut from: ReadHalf<DuplexStream>,
    mut to: WriteHalf<DuplexStream>,
    is_up: bool,
    seen: Arc<Mutex<Seen>>,
) {
    let (sender, mut on_the_way) = mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
    let reading = async move {
        let mut preface = vec![0; if is_up { PREFACE_BYTES } else { 0 }];
        let mut header = [0; FRAME_HEADER_BYTES];
        let _ = from.read_exact(&mut preface).await;
        let _ = sender.send((Instant::now(), preface));
        while from.read_exact(&mut header).await.is_ok() {
            let mut payload =
                vec![0; u32::from_be_bytes([0, header[0], header[1], header[2]]) as usize];
            let _ = from.read_exact(&mut payload).await;
            let mut seen = seen.lock().unwrap();
            match (header[3], is_up) {
                (DATA, true) => seen.now().bytes_up += payload.len() as u64,
                (DATA, false) => seen.now().bytes_down += payload.len() as u64,
                (HEADERS, true) => seen.now().calls += 1,
                _ => {}
            }
            if is_up || seen.passes(&header, &mut payload) {
                let _ =
                    sender.send((Instant::now() + seen.delay, [&header[..], &payload].concat()));
            }
        }
        if is_up {
            seen.lock().unwrap().now().closed += 1;
        }
    };
    let writing = async move {
        while let Some((due, frame)) = on_the_way.recv().await {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            let _ = to.write_all(&frame).await;
        }
        let _ = to.shutdown().await;
    };
    tokio::join!(reading, writing);
}
