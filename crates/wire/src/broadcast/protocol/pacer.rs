//! Spacing datagrams in time, at a rate that is given or found.

use std::time::{Duration, Instant};

use super::rate::{BITS_PER_SECOND, Rate};

/// The headers of Ethernet, IPv4 and UDP.
const IPV4_FRAME_BYTES: usize = 14 + 20 + 8;
/// The headers of Ethernet, IPv6 and UDP.
const IPV6_FRAME_BYTES: usize = 14 + 40 + 8;
/// How much lost time is made up in a burst. Timers fire a few milliseconds late, and at 100 Mbit/s
/// this much still fits in a default receive buffer.
const CATCH_UP: Duration = Duration::from_millis(8);
/// A transfer sends for this long before another gets its turn.
const TURN: Duration = Duration::from_millis(1);
/// Where the search starts, in bits per second. It is three doublings from 100 Mbit/s.
const FIRST_RATE: f64 = 16e6;
/// The share of what got through that is sent after congestion, so that the queue drains.
const BACK_OFF: f64 = 0.9;
/// The least step up, taken near the rate that last congested the link.
const LEAST_GROWTH: f64 = 0.02;
/// The largest step up once the link has been congested. Before that the rate doubles.
const MOST_GROWTH: f64 = 0.5;

/// The rate of a broadcaster, which all its transfers share.
#[derive(Debug)]
pub struct Pacer {
    bits_per_second: f64,
    fixed: bool,
    frame_bytes: usize,
    /// When all that was sent so far will have left, at this rate.
    free_at: Instant,
    bits_sent: u64,
    /// How long in all there was nothing to send.
    idle: Duration,
    last_congestion: Option<Congestion>,
}

#[derive(Debug, Clone, Copy)]
struct Congestion {
    at: Instant,
    /// The bits per second that got through.
    capacity: f64,
}

/// The state of a broadcaster as it sent one datagram.
#[derive(Debug, Clone, Copy)]
pub(super) struct Mark {
    pub(super) at: Instant,
    pub(super) bits_sent: u64,
    pub(super) idle: Duration,
}

/// How a run of datagrams fared on its way to a listener.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sample {
    /// When the first of them was sent.
    pub(super) start: Instant,
    /// The bits per second that got through, with the usual random loss counted as getting through.
    pub(super) throughput: f64,
    pub(super) congested: bool,
}

impl Pacer {
    /// Keeps to `rate`, or finds one if there is none.
    pub fn new(rate: Option<Rate>, ipv6: bool, now: Instant) -> Self {
        Self {
            bits_per_second: rate.map_or(FIRST_RATE, |rate| rate.0 as f64),
            fixed: rate.is_some(),
            frame_bytes: if ipv6 { IPV6_FRAME_BYTES } else { IPV4_FRAME_BYTES },
            free_at: now,
            bits_sent: 0,
            idle: Duration::ZERO,
            last_congestion: None,
        }
    }

    /// The rate in force.
    pub fn rate(&self) -> Rate {
        Rate(self.bits_per_second as u64)
    }

    /// The bytes that a datagram of this length takes on the link.
    pub fn frame_bytes(&self, datagram_bytes: usize) -> usize {
        datagram_bytes + self.frame_bytes
    }

    /// Starts a transfer's turn. It may send until [`Self::free_at`] passes the time given back.
    /// Only time in which the transfer had shards waiting is made up, so a pause ends in no burst.
    pub(super) fn start_turn(&mut self, now: Instant, waiting_since: Instant) -> Instant {
        self.idle += waiting_since.saturating_duration_since(self.free_at);
        let earliest = waiting_since.max(now.checked_sub(CATCH_UP).unwrap_or(now));
        self.free_at = self.free_at.max(earliest);
        self.free_at + TURN
    }

    pub(super) fn free_at(&self) -> Instant {
        self.free_at
    }

    /// Accounts for a datagram that is sent now.
    pub(super) fn spend(&mut self, now: Instant, datagram_bytes: usize) -> Mark {
        let bits = 8 * self.frame_bytes(datagram_bytes) as u64;
        self.free_at += Duration::from_secs_f64(bits as f64 / self.bits_per_second);
        self.bits_sent += bits;
        Mark { at: now, bits_sent: self.bits_sent, idle: self.idle }
    }

    /// Moves a rate that is not fixed. It rises only from what was seen to get through, so a slow
    /// source neither raises nor lowers it.
    pub(super) fn adapt(&mut self, now: Instant, sample: Sample) {
        let predates_back_off = self.last_congestion.is_some_and(|last| sample.start < last.at);
        if self.fixed || predates_back_off {
            return;
        }
        let current = self.bits_per_second;
        let next = if sample.congested {
            // A busy host lowers the throughput too, so one sample at most halves the rate.
            let capacity = sample.throughput.clamp(current / 2.0, current);
            self.last_congestion = Some(Congestion { at: now, capacity });
            capacity * BACK_OFF
        } else {
            let proven = sample.throughput.min(current);
            current.max(proven * (1.0 + self.growth(proven)))
        };
        self.bits_per_second = next.clamp(*BITS_PER_SECOND.start(), *BITS_PER_SECOND.end());
    }

    /// Steps are small near the last known capacity, and grow with the distance from it.
    fn growth(&self, throughput: f64) -> f64 {
        let Some(Congestion { capacity, .. }) = self.last_congestion else { return 1.0 };
        let distance = (throughput / capacity - 1.0).abs();
        (distance / 2.0).clamp(LEAST_GROWTH, MOST_GROWTH)
    }
}
