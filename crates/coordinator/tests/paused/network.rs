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
/// A link with a rate carries frames in parts of this size.
const PACKET_BYTES: usize = 1400;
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
    /// Down, then up. Its connections share them.
    lines: [Option<Line>; 2],
    /// How many connections it has had, and how many of the first carry nothing any more.
    connections: u32,
    silenced: u32,
    conduct: Conduct,
    /// The last stream that carried an answer.
    answer_stream: Vec<u8>,
    recording: Recording,
}

/// One direction of a link with a rate.
struct Line {
    bytes_per_second: u32,
    idle: Instant,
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
            lines: [None, None],
            connections: 0,
            silenced: 0,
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

    /// Ends the connections to `address`, which goes on listening.
    pub(crate) fn cut_connections(&self, address: &str) {
        self.0.lock().unwrap().get_mut(&address.parse().unwrap()).unwrap().pumps.abort_all();
    }

    /// The connections to `address` stay open and carry nothing more, while new ones work.
    pub(crate) fn silence(&self, address: &str) {
        self.with_seen(address, |seen| seen.silenced = seen.connections);
    }

    /// Limits the bytes a second from `address`, and those to it.
    pub(crate) fn set_rates(&self, address: &str, rates: [Option<u32>; 2]) {
        let line = |bytes_per_second| Line { bytes_per_second, idle: Instant::now() };
        self.with_seen(address, |seen| seen.lines = rates.map(|rate| rate.map(line)));
    }

    pub(crate) fn set_round_trip(&self, address: &str, time: Duration) {
        self.with_seen(address, |seen| seen.delay = time / 2);
    }

    pub(crate) fn set_conduct(&self, address: &str, conduct: Conduct) {
        self.with_seen(address, |seen| {
            seen.conduct = conduct;
            // It may be that of a manifest, on a connection whose numbers another uses too.
            seen.answer_stream.clear();
        });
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

    pub(crate) fn connect(&self, address: SocketAddr) -> io::Result<DuplexStream> {
        let mut ports = self.0.lock().unwrap();
        let port = ports.get_mut(&address).ok_or(io::ErrorKind::ConnectionRefused)?;
        let (client, near) = duplex(PIPE_BYTES);
        let (far, server) = duplex(PIPE_BYTES);
        port.server.send(server).unwrap();
        let number = port.seen.lock().unwrap().open();
        let (from_client, to_client) = split(near);
        let (from_server, to_server) = split(far);
        port.pumps.spawn(pump(from_client, to_server, true, number, port.seen.clone()));
        port.pumps.spawn(pump(from_server, to_client, false, number, port.seen.clone()));
        Ok(client)
    }
}

impl Seen {
    fn now(&mut self) -> &mut Moment {
        self.recording.entry(self.started.elapsed().as_millis()).or_default()
    }

    /// Counts a new connection, and gives its number from 1.
    fn open(&mut self) -> u32 {
        self.now().opened += 1;
        self.connections += 1;
        self.connections
    }

    /// The parts in which `frame` travels, each with the time at which it arrives.
    fn carry(&mut self, frame: Vec<u8>, is_up: bool) -> Vec<(Instant, Vec<u8>)> {
        let Some(line) = &mut self.lines[usize::from(is_up)] else {
            return vec![(Instant::now() + self.delay, frame)];
        };
        let mut parts = Vec::new();
        for part in frame.chunks(PACKET_BYTES) {
            let time = Duration::from_secs(part.len() as u64) / line.bytes_per_second;
            line.idle = line.idle.max(Instant::now()) + time;
            parts.push((line.idle + self.delay, part.to_vec()));
        }
        parts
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
    connection: u32,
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
            if connection <= seen.silenced {
                continue;
            }
            match (header[3], is_up) {
                (DATA, true) => seen.now().bytes_up += payload.len() as u64,
                (DATA, false) => seen.now().bytes_down += payload.len() as u64,
                (HEADERS, true) => seen.now().calls += 1,
                _ => {}
            }
            if is_up || seen.passes(&header, &mut payload) {
                for part in seen.carry([&header[..], &payload].concat(), is_up) {
                    let _ = sender.send(part);
                }
            }
        }
        if connection <= seen.lock().unwrap().silenced {
            std::future::pending::<()>().await;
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
