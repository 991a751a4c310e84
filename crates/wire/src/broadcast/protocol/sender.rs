//! The sending side of a transfer.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::datagram::{Cipher, Content, Datagram};
use super::geometry::Geometry;
use super::listeners::{Listeners, Verdict};
use super::outcome::Fallback;
use super::pacer::{Mark, Pacer};
use super::window::Window;
use crate::pb;

/// How often an idle sender looks at its clock. The first poll comes this long after the last
/// shard, which lets reordered shards arrive and one poll serve several repairs.
const TICK: Duration = Duration::from_millis(5);
/// Polls are repeated in case they are lost, at gaps that double up to this.
const MAX_POLL_GAP: Duration = Duration::from_millis(50);
/// How long the source must pause before listeners are polled. After a shorter pause the next block
/// brings their reports at no extra cost.
const SOURCE_PAUSE: Duration = Duration::from_secs(1);
/// A longer gap between calls means that the sender was held up, which is no listener's fault.
const MAX_STEP: Duration = Duration::from_millis(50);
/// The most datagrams in a turn, which bounds a batch at very high rates.
const TURN_DATAGRAMS: usize = 64;
/// How many datagrams' marks are kept for rate finding. At 1 Gbit/s they cover 0.4 s.
const MARKS: usize = 1 << 15;

/// The sending side of a transfer. It owns the cipher and counts up, so no nonce repeats.
pub struct Sender {
    cipher: Cipher,
    window: Window,
    listeners: Listeners,
    /// The sequence number of the last datagram.
    sequence: u32,
    shards_sent: u32,
    /// The marks of the last datagrams, newest first.
    marks: VecDeque<Mark>,
    last_step: Instant,
    last_shard: Instant,
    /// Since when it has had shards to send, without a break.
    busy_since: Option<Instant>,
    next_turn: Instant,
    next_poll: Instant,
    poll_gap: Duration,
}

/// A datagram to send at once.
pub struct Encrypted {
    /// The UDP payload.
    pub bytes: Vec<u8>,
    /// Whether it makes up for a loss.
    pub repair: bool,
}

impl Sender {
    /// Starts a transfer to listeners that are numbered from 0. The cipher's key must be fresh.
    pub fn new(geometry: Geometry, cipher: Cipher, listeners: usize, now: Instant) -> Self {
        Self {
            cipher,
            window: Window::new(geometry),
            listeners: Listeners::new(geometry, listeners),
            sequence: 0,
            shards_sent: 0,
            marks: VecDeque::new(),
            last_step: now,
            last_shard: now,
            busy_since: None,
            next_turn: now,
            next_poll: now,
            poll_gap: TICK,
        }
    }

    /// Whether there is room for more of the stream.
    pub fn wants_data(&self) -> bool {
        self.window.wants_data()
    }

    /// Takes from the front of `data` as much of the stream as there is room for.
    pub fn fill(&mut self, data: &mut Bytes) {
        self.window.fill(data);
    }

    /// Takes a listener's report, which may say anything.
    pub fn report(
        &mut self,
        now: Instant,
        listener: usize,
        report: &pb::Feedback,
        pacer: &mut Pacer,
    ) {
        let blocks = u64::from(report.delivered) + report.missing.len() as u64;
        if report.leaving {
            return self.listeners.dismiss(listener, Fallback::Left);
        }
        if report.newest > self.sequence || blocks > self.window.sent_blocks().into() {
            return self.listeners.dismiss(listener, Fallback::Confused);
        }

        self.listeners.record(listener, report, &mut self.window);
        if let Some(&sent) = self.marks.get((self.sequence - report.newest) as usize)
            && let Some(sample) = self.listeners.vote(now, listener, report, sent)
        {
            pacer.adapt(now, sample);
        }
    }

    /// Goes on without a listener.
    pub fn leave(&mut self, listener: usize) {
        self.listeners.dismiss(listener, Fallback::Left);
    }

    /// Tells all listeners that are left to fall back.
    pub fn stop(&mut self) {
        self.listeners.dismiss_all(&Fallback::Stopped);
    }

    /// Gives each listener's verdict once.
    pub fn next_verdict(&mut self) -> Option<Verdict> {
        self.listeners.next_verdict()
    }

    /// Whether every listener is done or dropped.
    pub fn is_over(&self) -> bool {
        self.listeners.delivered().is_none()
    }

    /// When to call [`Self::transmit`] next, if no data or report comes first.
    pub fn wake_at(&self) -> Instant {
        let tick = self.last_step + TICK;
        if self.has_shards() { tick.min(self.next_turn) } else { tick }
    }

    /// Lets time pass, and gives the datagrams that are due. They are all of one length.
    pub fn transmit(&mut self, now: Instant, pacer: &mut Pacer) -> Vec<Encrypted> {
        let step = (now - self.last_step).min(MAX_STEP);
        self.last_step = now;
        self.listeners.advance(step);
        let Some(delivered) = self.listeners.delivered() else { return Vec::new() };
        self.window.release(delivered);

        let patience = if self.window.wants_data() { SOURCE_PAUSE } else { TICK };
        let waits_for_listeners = !self.has_shards()
            && delivered < self.window.sent_blocks()
            && now >= self.last_shard + patience;
        if waits_for_listeners {
            self.listeners.charge_wait(step, &self.window);
        }

        let batch = if now < self.next_turn {
            Some(Vec::new())
        } else if self.has_shards() {
            self.send_shards(now, pacer)
        } else if now >= self.next_poll && (waits_for_listeners || self.listeners.may_have_deaf()) {
            self.send_poll(now, pacer)
        } else {
            Some(Vec::new())
        };
        if batch.is_none() {
            self.stop();
        }
        batch.unwrap_or_default()
    }

    fn has_shards(&self) -> bool {
        self.window.owes_shards() && self.listeners.is_ready()
    }

    /// Takes one turn. Gives `None` if the transfer cannot go on, as when no nonce is left.
    fn send_shards(&mut self, now: Instant, pacer: &mut Pacer) -> Option<Vec<Encrypted>> {
        let end = pacer.start_turn(now, *self.busy_since.get_or_insert(now));
        let mut batch = Vec::new();
        while self.window.owes_shards() && pacer.free_at() < end && batch.len() < TURN_DATAGRAMS {
            let sequence = self.next_sequence()?;
            let next = self.window.next(sequence)?;
            let bytes = self.cipher.seal(Datagram { sequence, content: next.content })?;
            let sealed = Encrypted { bytes, repair: next.repair };
            self.account(now, &sealed, pacer);
            self.shards_sent += 1;
            batch.push(sealed);
        }
        self.busy_since = self.busy_since.filter(|_| self.window.owes_shards());
        self.last_shard = now;
        self.next_poll = now + TICK;
        self.poll_gap = TICK;
        Some(batch)
    }

    fn send_poll(&mut self, now: Instant, pacer: &mut Pacer) -> Option<Vec<Encrypted>> {
        pacer.start_turn(now, now);
        let sequence = self.next_sequence()?;
        let content = Content::Poll { blocks: self.window.sent_blocks(), shards: self.shards_sent };
        let poll =
            Encrypted { bytes: self.cipher.seal(Datagram { sequence, content })?, repair: false };
        self.account(now, &poll, pacer);
        self.next_poll = now + self.poll_gap;
        self.poll_gap = (2 * self.poll_gap).min(MAX_POLL_GAP);
        Some(vec![poll])
    }

    fn next_sequence(&mut self) -> Option<u32> {
        self.sequence = self.sequence.checked_add(1)?;
        Some(self.sequence)
    }

    fn account(&mut self, now: Instant, sealed: &Encrypted, pacer: &mut Pacer) {
        self.marks.truncate(MARKS - 1);
        self.marks.push_front(pacer.spend(now, sealed.bytes.len()));
        self.next_turn = pacer.free_at();
    }
}

#[cfg(test)]
mod tests {
    use super::super::{KEY_BYTES, Outcome};
    use super::*;

    #[test]
    fn a_sender_stops_before_a_nonce_repeats() {
        let now = Instant::now();
        let mut pacer = Pacer::new(None, false, now);
        let cipher = Cipher::new(1, &[0; KEY_BYTES]).unwrap();
        let mut sender = Sender::new(Geometry::new(1, 1000).unwrap(), cipher, 1, now);
        sender.report(now, 0, &pb::Feedback::default(), &mut pacer);
        sender.sequence = u32::MAX;

        assert!(sender.transmit(now, &mut pacer).is_empty());
        let stopped = Outcome::FellBack { reason: Fallback::Stopped, confirmed: 0 };
        assert_eq!(sender.next_verdict().unwrap().outcome, stopped);
    }
}
