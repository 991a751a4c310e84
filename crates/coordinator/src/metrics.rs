//! What a coordinator counts. None of it shows what is read.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use mupir_rounds::{Servers, Session};
use mupir_wire::broadcast::Broadcaster;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::registry::Registry;

#[derive(Default)]
pub(crate) struct Metrics {
    pub(crate) requests: Counter,
    pub(crate) rounds: Counter,
    pub(crate) failed_rounds: Counter,
    pub(crate) late_rounds: Counter,
    pub(crate) left_out_rounds: Counter,
    pub(crate) payload: Counter,
    pub(crate) fill_requests: Counter,
    pub(crate) fill_bytes: Counter,
}

/// A broadcaster's totals, as metrics.
struct Broadcasts(Broadcaster);

/// The faults of each database, as metrics.
struct Faults(Servers);

impl Metrics {
    /// What the databases know already.
    pub(crate) fn registry(&self, servers: Servers) -> Registry {
        let mut registry = Registry::with_prefix("mupir");
        for (name, help, counter) in [
            ("rounds", "Rounds downloaded whole", &self.rounds),
            ("failed_rounds", "Rounds that failed", &self.failed_rounds),
            ("late_rounds", "Steady rounds that left late", &self.late_rounds),
            ("left_out_rounds", "Steady rounds that did not leave", &self.left_out_rounds),
            ("payload_bytes", "Answer packets from databases", &self.payload),
            ("fill_requests", "Calls to share a fill", &self.fill_requests),
            (
                "fill_bytes",
                "Messages from databases for shared fills and updates",
                &self.fill_bytes,
            ),
        ] {
            registry.register(name, help, counter.clone());
        }
        registry.register_collector(Box::new(Faults(servers)));
        registry
    }

    /// Counts the messages that `session` has brought.
    pub(crate) fn count_fill(&self, session: &Session) {
        self.fill_bytes.inc_by(session.new_traffic().iter().map(|traffic| traffic.payload).sum());
    }

    /// Adds what shows when users read, and how much.
    pub(crate) fn register_reads(&self, registry: &mut Registry, broadcaster: Option<Broadcaster>) {
        registry.register("requests", "Calls to join a round", self.requests.clone());
        if let Some(broadcaster) = broadcaster {
            registry.register_collector(Box::new(Broadcasts(broadcaster)));
        }
    }
}

impl Collector for Broadcasts {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let totals = self.0.totals();
        let counts = [
            ("broadcast_datagrams", "Datagrams sent.", totals.datagrams),
            ("broadcast_repairs", "Datagrams that made up for a loss.", totals.repairs),
            ("broadcast_bytes", "Bytes of datagrams, with their headers.", totals.bytes),
            ("broadcast_fallbacks", "Recipients that fell back to unicast.", totals.fallbacks),
        ];
        mupir_wire::internal::encode_counts(&mut encoder, &counts)
    }
}

impl fmt::Debug for Broadcasts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Broadcasts").finish_non_exhaustive()
    }
}

impl Collector for Faults {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let faults = self.0.standings().map(|(address, standing)| {
            (address.to_string(), standing.silences.load(Relaxed), standing.lies.load(Relaxed))
        });
        mupir_wire::internal::encode_faults(&mut encoder, faults)
    }
}

impl fmt::Debug for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Faults").finish_non_exhaustive()
    }
}
