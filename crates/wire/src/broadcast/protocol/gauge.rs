//! Telling congestion from random loss, on the way to one listener.

use std::time::{Duration, Instant};

use super::pacer::{Mark, Sample};
use crate::pb;

/// Fewer datagrams than this say too little about a rate.
const LEAST_DATAGRAMS: u32 = 32;
/// Nor does a shorter time than this, which may be a single burst.
const LEAST_SPAN: Duration = Duration::from_millis(4);
/// The random loss that a link is taken to have until its own is known.
const FIRST_USUAL_LOSS: f64 = 0.02;
/// Loss above this is never taken for random, however long it lasts.
const MOST_USUAL_LOSS: f64 = 0.1;
/// The weight of one sample in the usual loss. It is small, so that a filling link stands out.
const LOSS_WEIGHT: f64 = 0.125;
/// Loss this far above the usual means congestion. At 2% it is five standard deviations of a block.
const EXCESS_LOSS: f64 = 0.03;
/// So many more may be lost by chance, which matters in the first, short samples.
const CHANCE_LOSSES: f64 = 3.0;
/// A round trip this far above the shortest means a queue. A busy host's delays are mostly less.
const QUEUE_DELAY: Duration = Duration::from_millis(30);

/// Turns one listener's reports into samples of the link.
pub(super) struct Gauge {
    last: Option<Reading>,
    usual_loss: f64,
    shortest_trip: Duration,
}

#[derive(Clone, Copy)]
struct Reading {
    newest: u32,
    heard: u32,
    sent: Mark,
    reported: Instant,
}

impl Gauge {
    pub(super) fn new() -> Self {
        Self { last: None, usual_loss: FIRST_USUAL_LOSS, shortest_trip: Duration::MAX }
    }

    /// Takes a report, and the mark of the newest datagram in it. Gives a sample if enough was sent
    /// since the last one.
    pub(super) fn read(
        &mut self,
        now: Instant,
        report: &pb::Feedback,
        sent: Mark,
    ) -> Option<Sample> {
        let reading = Reading { newest: report.newest, heard: report.heard, sent, reported: now };
        self.shortest_trip = self.shortest_trip.min(reading.round_trip());
        let last = *self.last.get_or_insert(reading);
        let datagrams = reading.newest.saturating_sub(last.newest);
        if datagrams < LEAST_DATAGRAMS || sent.at - last.sent.at < LEAST_SPAN {
            return None;
        }
        self.last = Some(reading);

        let heard = reading.heard.saturating_sub(last.heard).min(datagrams);
        let loss = 1.0 - f64::from(heard) / f64::from(datagrams);
        let excess_loss = (loss - self.usual_loss).max(0.0);
        let overflowing = excess_loss > EXCESS_LOSS + CHANCE_LOSSES / f64::from(datagrams);
        let queueing = reading.round_trip() > self.shortest_trip + QUEUE_DELAY
            && reading.round_trip() >= last.round_trip();
        self.usual_loss += (loss.min(MOST_USUAL_LOSS) - self.usual_loss) * LOSS_WEIGHT;

        // A queue stretches the run, so the longer of the two spans is the link's. Pauses count
        // against raising the rate, but say nothing of how far to lower it.
        let congested = overflowing || queueing;
        let mut span = (sent.at - last.sent.at).max(now - last.reported);
        if congested {
            span = span.saturating_sub(sent.idle - last.sent.idle).max(LEAST_SPAN);
        }
        let bits = (sent.bits_sent - last.sent.bits_sent) as f64 * (1.0 - excess_loss);
        Some(Sample { start: last.sent.at, throughput: bits / span.as_secs_f64(), congested })
    }
}

impl Reading {
    fn round_trip(&self) -> Duration {
        self.reported - self.sent.at
    }
}
