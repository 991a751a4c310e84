//! What a database counts. No count depends on a selector. The time for an answer can, unless its work is even.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

#[derive(Clone)]
pub(crate) struct Metrics {
    pub(crate) sent: Counter,
    /// Only even work counts here, since the bytes that other work reads depend on the selectors.
    pub(crate) touched: Counter,
    pub(crate) jobs: Counter,
    pub(crate) shared_jobs: Counter,
    pub(crate) refused: Counter,
    pub(crate) seconds: Histogram,
    pub(crate) streams: Gauge,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        Self {
            sent: Counter::default(),
            touched: Counter::default(),
            jobs: Counter::default(),
            shared_jobs: Counter::default(),
            refused: Counter::default(),
            seconds: Histogram::new(exponential_buckets(0.001, 4.0, 10)),
            streams: Gauge::default(),
        }
    }

    pub(crate) fn registry(&self) -> Registry {
        let mut registry = Registry::with_prefix("mupir");
        for (name, help, counter) in [
            ("answer_bytes", "Answer packets sent", &self.sent),
            ("even_work_bytes", "Library bytes read for answers with even work", &self.touched),
            ("jobs", "Parts of the library that were scanned", &self.jobs),
            ("shared_jobs", "Those that served several queries at once", &self.shared_jobs),
            ("refused", "Calls refused as invalid, stale or too many", &self.refused),
        ] {
            registry.register(name, help, counter.clone());
        }
        registry.register("answer_seconds", "Time to send a whole answer", self.seconds.clone());
        registry.register("streams", "Calls being served", self.streams.clone());
        registry
    }
}
