//! TCP proxies. One counts bytes apart from mupir, and can cut, hold, silence or slow them. The other ends
//! each connection that brings a query.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use super::until;

/// How much of each direction is recorded.
const RECORDED_BYTES: usize = 64 << 10;
/// A connection stops reading while its bytes would wait longer for a line, so that the others get a share.
const QUEUE_TIME: Duration = Duration::from_millis(200);

pub(crate) struct Proxy {
    address: SocketAddr,
    state: Arc<State>,
}

struct State {
    upstream: Mutex<String>,
    /// Down, then up.
    bytes: [AtomicU64; 2],
    recordings: [Mutex<Vec<u8>>; 2],
    /// Counts of bytes down at which to cut a connection, and to stop passing any.
    cut_at: AtomicU64,
    hold_at: AtomicU64,
    /// How many connections it has had, and how many of the first carry nothing any more.
    connections: AtomicU64,
    silenced: AtomicU64,
    line: Option<Arc<Line>>,
}

/// A slow link that several proxies share.
pub(crate) struct Line {
    pub(crate) bytes_per_second: f64,
    pub(crate) round_trip: Duration,
    /// When each direction is next idle.
    pub(crate) idle: [Mutex<Instant>; 2],
}

impl Line {
    pub(crate) fn new(bits_per_second: f64, round_trip: Duration) -> Arc<Self> {
        let idle = [(); 2].map(|()| Instant::now().into());
        Arc::new(Self { bytes_per_second: bits_per_second / 8.0, round_trip, idle })
    }

    /// Nothing more leaves for so long, in either direction.
    pub(crate) fn stall(&self, time: Duration) {
        for idle in &self.idle {
            let mut idle = idle.lock().unwrap();
            *idle = Instant::now().max(*idle) + time;
        }
    }

    /// Queues so many `bytes`, and says when they will have left.
    fn send(&self, direction: usize, bytes: usize) -> Instant {
        let mut idle = self.idle[direction].lock().unwrap();
        *idle = Instant::now().max(*idle)
            + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second);
        *idle
    }
}

impl Proxy {
    pub(crate) fn to(upstream: &impl ToString) -> Self {
        Self::over(upstream, None)
    }

    pub(crate) fn over(upstream: &impl ToString, line: Option<Arc<Line>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (cut_at, hold_at) = (u64::MAX.into(), u64::MAX.into());
        let state = State {
            upstream: upstream.to_string().into(),
            bytes: Default::default(),
            recordings: Default::default(),
            cut_at,
            hold_at,
            connections: 0.into(),
            silenced: 0.into(),
            line,
        };
        let proxy = Self { address: listener.local_addr().unwrap(), state: state.into() };
        let state = Arc::downgrade(&proxy.state);
        thread::spawn(move || {
            while let (Ok((client, _)), Some(state)) = (listener.accept(), state.upgrade()) {
                let Ok(server) = TcpStream::connect(&*state.upstream.lock().unwrap()) else {
                    continue;
                };
                let copies = (client.try_clone().unwrap(), server.try_clone().unwrap());
                let connection = state.connections.fetch_add(1, SeqCst);
                for (direction, (from, to)) in [(server, client), copies].into_iter().enumerate() {
                    let state = state.clone();
                    thread::spawn(move || state.pump(connection, direction, from, to));
                }
            }
        });
        proxy
    }

    /// Later connections go to `upstream`, as after a restart.
    pub(crate) fn switch(&self, upstream: &impl ToString) {
        *self.state.upstream.lock().unwrap() = upstream.to_string();
    }

    /// Down, then up.
    pub(crate) fn bytes(&self) -> [u64; 2] {
        self.state.bytes.each_ref().map(|bytes| bytes.load(SeqCst))
    }

    /// The first bytes down, then the first bytes up.
    pub(crate) fn recordings(&self) -> [Vec<u8>; 2] {
        self.state.recordings.each_ref().map(|bytes| bytes.lock().unwrap().clone())
    }

    pub(crate) fn cut_after(&self, bytes: u64) {
        self.state.cut_at.store(self.bytes()[0].saturating_add(bytes), SeqCst);
    }

    pub(crate) fn hold_after(&self, bytes: u64) {
        self.state.hold_at.store(self.bytes()[0].saturating_add(bytes), SeqCst);
    }

    /// Its connections stay open and carry nothing more, while new ones work.
    pub(crate) fn silence(&self) {
        self.state.silenced.store(self.state.connections.load(SeqCst), SeqCst);
    }

    pub(crate) fn await_hold(&self) {
        until("the proxy to hold", || self.state.is_holding().then_some(()));
    }

    pub(crate) fn release(&self) {
        self.hold_after(u64::MAX);
    }
}

impl State {
    fn is_holding(&self) -> bool {
        self.bytes[0].load(SeqCst) >= self.hold_at.load(SeqCst)
    }

    fn record(&self, direction: usize, bytes: &[u8]) {
        let mut recording = self.recordings[direction].lock().unwrap();
        let room = RECORDED_BYTES - recording.len();
        recording.extend_from_slice(&bytes[..bytes.len().min(room)]);
    }

    fn pump(&self, connection: u64, direction: usize, mut from: TcpStream, mut to: TcpStream) {
        let _ = to.set_nodelay(true);
        let (sender, receiver) = mpsc::sync_channel::<(Instant, Vec<u8>)>(64);
        thread::spawn(move || {
            for (due, bytes) in receiver {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                if to.write_all(&bytes).is_err() {
                    break;
                }
            }
            let _ = to.shutdown(Shutdown::Both);
        });
        let mut buffer = vec![0; 32 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            if connection < self.silenced.load(SeqCst) {
                continue;
            }
            if direction == 0 {
                until("a release", || (!self.is_holding()).then_some(()));
                if self.bytes[0].load(SeqCst) >= self.cut_at.load(SeqCst) {
                    self.cut_at.store(u64::MAX, SeqCst);
                    break;
                }
            }
            self.bytes[direction].fetch_add(length as u64, SeqCst);
            self.record(direction, &buffer[..length]);
            let (left, delay) = match &self.line {
                Some(line) => (line.send(direction, length), line.round_trip / 2),
                None => (Instant::now(), Duration::ZERO),
            };
            if sender.send((left + delay, buffer[..length].to_vec())).is_err() {
                break;
            }
            thread::sleep(left.saturating_duration_since(Instant::now() + QUEUE_TIME));
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.release();
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

/// A proxy for a database, which meets each query with an HTTP/2 GOAWAY that gives `reason`.
pub(crate) fn going_away(upstream: &impl ToString, reason: &str) -> SocketAddr {
    const MOST_CONNECTIONS: usize = 1000;
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let upstream = upstream.to_string();
    let frame = go_away_frame(reason);
    thread::spawn(move || {
        for client in listener.incoming().take(MOST_CONNECTIONS).flatten() {
            let Ok(server) = TcpStream::connect(&upstream) else { return };
            let frame = frame.clone();
            thread::spawn(move || send_in_place_of_answer(client, server, &frame));
        }
    });
    address
}

fn go_away_frame(reason: &str) -> Vec<u8> {
    const GOAWAY: u8 = 7;
    const INTERNAL_ERROR: u32 = 2;
    let last_stream = 0u32.to_be_bytes();
    let payload = [&last_stream[..], &INTERNAL_ERROR.to_be_bytes(), reason.as_bytes()].concat();
    let length = (payload.len() as u32).to_be_bytes();
    let flags_and_stream = [0; 5];
    [&length[1..], &[GOAWAY], &flags_and_stream, &payload].concat()
}

fn send_in_place_of_answer(client: TcpStream, server: TcpStream, frame: &[u8]) -> io::Result<()> {
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    thread::scope(|scope| {
        scope.spawn(|| io::copy(&mut &server, &mut &client));
        let passed = pass_until_query(&client, &server);
        server.shutdown(Shutdown::Both).and(passed)
    })?;
    (&client).write_all(frame)?;
    // A socket that is closed with bytes unread is reset, and the frame might be lost.
    client.shutdown(Shutdown::Write)?;
    io::copy(&mut &client, &mut io::sink()).map(drop)
}

fn pass_until_query(mut client: &TcpStream, mut server: &TcpStream) -> io::Result<()> {
    const DATA: u8 = 0;
    /// Only `Describe` sends so little.
    const DESCRIBE_BYTES: usize = 9;
    let mut preface = [0; 24];
    client.read_exact(&mut preface)?;
    server.write_all(&preface)?;
    loop {
        let mut header = [0; 9];
        client.read_exact(&mut header)?;
        let length = u32::from_be_bytes([0, header[0], header[1], header[2]]) as usize;
        if header[3] == DATA && length > DESCRIBE_BYTES {
            return Ok(());
        }
        let mut payload = vec![0; length];
        client.read_exact(&mut payload)?;
        server.write_all(&[&header[..], &payload].concat())?;
    }
}
