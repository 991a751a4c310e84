//! What a coordinator counts. None of it depends on a demand.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::registry::Registry;

#[derive(Default)]
pub(super) struct Metrics {
    pub(super) requests: Counter,
    pub(super) rounds: Counter,
    pub(super) failed_rounds: Counter,
    pub(super) payload: Counter,
}

impl Metrics {
    pub(super) fn registry(&self) -> Registry {
        let mut registry = Registry::with_prefix("mupir");
        for (name, help, counter) in [
            ("requests", "Calls to join a round", &self.requests),
            ("rounds", "Rounds downloaded whole", &self.rounds),
            ("failed_rounds", "Rounds that failed", &self.failed_rounds),
            ("payload_bytes", "Answer packets from databases", &self.payload),
        ] {
            registry.register(name, help, counter.clone());
        }
        registry
    }
}
