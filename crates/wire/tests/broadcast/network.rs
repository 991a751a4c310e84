//! A seeded network: one bottleneck with a queue, and behind it a lossy path to each listener.

use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use mupir_wire::broadcast::Outcome;
use mupir_wire::broadcast::protocol::{
    Cipher, Counts, Geometry, KEY_BYTES, MAX_DATAGRAM_BYTES, Pacer, Receiver, Sender,
};
use mupir_wire::pb;
use prost::Message;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// What Ethernet, IP, TCP, TLS, HTTP/2 and gRPC add to a control message, and its acknowledgement.
const CONTROL_BYTES: usize = 102 + 66;
/// The simulated clock moves in steps of this.
const STEP: Duration = Duration::from_micros(500);
/// A transfer that takes more steps than this has hung.
const MAX_STEPS: u32 = 1_000_000;
/// Only so many listeners decode, to keep large crowds quick.
const DECODERS: usize = 8;

/// One listener, and its path from the bottleneck.
#[derive(Clone, Default)]
pub(crate) struct Path {
    pub(crate) loss: f64,
    /// Each datagram is delayed by up to this, which reorders them.
    pub(crate) jitter: Duration,
    /// The share of datagrams that arrive once more as they are, once changed and once cut.
    pub(crate) mischief: f64,
    pub(crate) joins_at: Duration,
    pub(crate) deaf_from: Option<Duration>,
    /// How long it takes to pass a block on.
    pub(crate) block_time: Duration,
    pub(crate) lie: Option<fn(&mut pb::Feedback)>,
}

#[derive(Clone)]
pub(crate) struct Network {
    pub(crate) seed: u64,
    pub(crate) length: usize,
    /// Uses blocks of 16 short shards and a window of 8, so that a small stream has many windows.
    pub(crate) small_blocks: bool,
    pub(crate) rate: Option<&'static str>,
    /// The bottleneck's bits per second.
    pub(crate) capacity: f64,
    pub(crate) queue: Duration,
    pub(crate) round_trip: Duration,
    /// The source gives 256 KiB, and then pauses for this long.
    pub(crate) source_pause: Duration,
    pub(crate) paths: Vec<Path>,
}

pub(crate) struct Run {
    pub(crate) endings: Vec<Ending>,
    /// In simulated time.
    pub(crate) seconds: f64,
    /// All bytes on the sender's link, over the payload.
    pub(crate) cost: f64,
    /// The bytes of control messages over those of datagrams.
    pub(crate) feedback: f64,
    pub(crate) final_rate: f64,
}

pub(crate) struct Ending {
    pub(crate) outcome: Outcome,
    pub(crate) at: Duration,
    pub(crate) counts: Counts,
}

enum Event {
    Datagram { listener: usize, bytes: Rc<[u8]> },
    Report { listener: usize, report: pb::Feedback },
}

struct Receiving {
    receiver: Receiver,
    /// When the block that it is passing on will be through.
    busy_until: Option<Duration>,
    ending: Option<Ending>,
}

struct Simulation<'a> {
    network: &'a Network,
    random: StdRng,
    payload: Bytes,
    start: Instant,
    now: Duration,
    pacer: Pacer,
    sender: Sender,
    listeners: Vec<Receiving>,
    events: BTreeMap<Duration, Vec<Event>>,
    bottleneck_free_at: Duration,
    nonces: HashSet<Vec<u8>>,
    datagram_bytes: usize,
    control_bytes: usize,
}

impl Network {
    /// 16 MiB at a fixed 100 Mbit/s, on a LAN of that speed.
    pub(crate) fn lan(listeners: usize, loss: f64) -> Self {
        Self {
            seed: 1,
            length: 16 << 20,
            small_blocks: false,
            rate: Some("100Mbit"),
            capacity: 100e6,
            queue: Duration::from_millis(20),
            round_trip: Duration::from_millis(1),
            source_pause: Duration::ZERO,
            paths: vec![Path { loss, ..Path::default() }; listeners],
        }
    }

    /// Runs one transfer, and checks that what is delivered is right and that no nonce repeats.
    pub(crate) fn run(&self) -> Run {
        let mut simulation = Simulation::new(self);
        simulation.run();
        let Simulation { datagram_bytes, control_bytes, .. } = simulation;
        Run {
            endings: simulation.listeners.into_iter().map(|it| it.ending.unwrap()).collect(),
            seconds: simulation.now.as_secs_f64(),
            cost: (datagram_bytes + control_bytes) as f64 / self.length as f64,
            feedback: control_bytes as f64 / datagram_bytes as f64,
            final_rate: simulation.pacer.rate().bits_per_second() as f64,
        }
    }
}

impl<'a> Simulation<'a> {
    fn new(network: &'a Network) -> Self {
        let mut offer = Geometry::new(network.length as u64, usize::MAX).unwrap().to_offer();
        offer.key = vec![9; KEY_BYTES].into();
        if network.small_blocks {
            offer = pb::Offer { shard_bytes: 200, block_shards: 16, window_blocks: 8, ..offer };
        }
        let geometry = Geometry::from_offer(&offer).unwrap();
        let cipher = Cipher::new(offer.transfer, &offer.key).unwrap();
        let listener = |_| Receiving {
            receiver: Receiver::new(&offer).unwrap(),
            busy_until: None,
            ending: None,
        };
        let start = Instant::now();
        Self {
            network,
            random: StdRng::seed_from_u64(network.seed),
            payload: payload(network.length),
            start,
            now: Duration::ZERO,
            pacer: Pacer::new(network.rate.map(|rate| rate.parse().unwrap()), false, start),
            sender: Sender::new(geometry, cipher, network.paths.len(), start),
            listeners: network.paths.iter().map(listener).collect(),
            events: BTreeMap::new(),
            bottleneck_free_at: Duration::ZERO,
            nonces: HashSet::new(),
            datagram_bytes: 0,
            control_bytes: network.paths.len() * (offer.encoded_len() + CONTROL_BYTES),
        }
    }

    fn run(&mut self) {
        let mut source = self.payload.clone();
        let mut unread = Bytes::new();
        let mut resumes_at = Duration::ZERO;
        for step in 0..MAX_STEPS {
            self.now = STEP * step;
            self.deliver_events();
            (0..self.listeners.len()).for_each(|listener| self.serve(listener));
            if unread.is_empty() && self.now >= resumes_at {
                unread = source.split_to(source.len().min(256 << 10));
                resumes_at = self.now + self.network.source_pause;
            }
            self.sender.fill(&mut unread);
            self.transmit();
            if self.sender.is_over() {
                return;
            }
        }
        panic!("the transfer hangs");
    }

    fn deliver_events(&mut self) {
        while let Some(due) = self.events.first_entry().filter(|entry| *entry.key() <= self.now) {
            for event in due.remove() {
                match event {
                    Event::Datagram { listener, bytes } => {
                        self.listeners[listener].receiver.hear(&mut bytes.to_vec());
                    }
                    Event::Report { listener, report } => {
                        self.sender.report(
                            self.start + self.now,
                            listener,
                            &report,
                            &mut self.pacer,
                        );
                    }
                }
            }
        }
    }

    fn has_joined(&self, listener: usize) -> bool {
        self.now >= self.network.paths[listener].joins_at + self.network.round_trip / 2
            && self.listeners[listener].ending.is_none()
    }

    fn serve(&mut self, listener: usize) {
        if !self.has_joined(listener) {
            return;
        }
        let path = &self.network.paths[listener];
        let Receiving { receiver, busy_until, .. } = &mut self.listeners[listener];
        if busy_until.take_if(|until| *until <= self.now).is_some() {
            receiver.confirm();
        }
        if busy_until.is_none()
            && let Some(block) = receiver.next_block()
        {
            if listener < DECODERS {
                let expected = &self.payload[receiver.delivered_bytes() as usize..];
                assert!(expected.starts_with(&block.decode().unwrap()));
            }
            *busy_until = Some(self.now + path.block_time);
        }
        if let Some(mut report) = receiver.next_report() {
            path.lie.inspect(|lie| lie(&mut report));
            self.control_bytes += report.encoded_len() + CONTROL_BYTES;
            self.schedule(self.now, Event::Report { listener, report });
        }
    }

    fn transmit(&mut self) {
        for datagram in self.sender.transmit(self.start + self.now, &mut self.pacer) {
            assert!(datagram.bytes.len() <= MAX_DATAGRAM_BYTES);
            assert!(self.nonces.insert(datagram.bytes[..8].to_vec()));
            let frame = self.pacer.frame_bytes(datagram.bytes.len());
            self.datagram_bytes += frame;
            if self.bottleneck_free_at <= self.now + self.network.queue {
                let time = Duration::from_secs_f64(8.0 * frame as f64 / self.network.capacity);
                self.bottleneck_free_at = self.bottleneck_free_at.max(self.now) + time;
                let bytes = datagram.bytes.into();
                (0..self.listeners.len()).for_each(|listener| self.carry(listener, &bytes));
            }
        }
        while let Some(verdict) = self.sender.next_verdict() {
            let listener = &mut self.listeners[verdict.listener];
            let counts = listener.receiver.counts();
            listener.ending = Some(Ending { outcome: verdict.outcome, at: self.now, counts });
        }
    }

    fn carry(&mut self, listener: usize, bytes: &Rc<[u8]>) {
        let path = &self.network.paths[listener];
        let deaf = path.deaf_from.is_some_and(|from| self.now >= from);
        if deaf || !self.has_joined(listener) || self.random.random_bool(path.loss) {
            return;
        }
        let mut copies = vec![bytes.clone()];
        if self.random.random_bool(path.mischief) {
            let place = self.random.random_range(0..bytes.len());
            let mut changed = bytes.to_vec();
            changed[place] ^= 1;
            copies.extend([bytes.clone(), changed.into(), bytes[..place].into()]);
        }
        for bytes in copies {
            let leaves = self.bottleneck_free_at + path.jitter.mul_f64(self.random.random());
            self.schedule(leaves, Event::Datagram { listener, bytes });
        }
    }

    fn schedule(&mut self, leaves: Duration, event: Event) {
        self.events.entry(leaves + self.network.round_trip / 2).or_default().push(event);
    }
}

/// Bytes whose period is a prime, so that a shard in the wrong place shows.
pub(crate) fn payload(length: usize) -> Bytes {
    let mut random = StdRng::seed_from_u64(0);
    let period: Vec<u8> = (0..10_007).map(|_| random.random()).collect();
    Bytes::from(period.repeat(length.div_ceil(period.len()))).slice(..length)
}
