//! A gateway's metrics and probes. Anyone who reaches their port can read them, so they follow only its timers
//! and what its databases see anyway.

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::{SystemTime, UNIX_EPOCH};

use mupir_wire::internal::{ExpiryGauge, Health, encode_counts, encode_faults, encode_gauges};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::registry::Registry;

use crate::service::Service;

/// The metrics of a service, once there is one.
struct Metrics(Arc<OnceLock<Arc<Service>>>);

pub(crate) fn registry(service: Arc<OnceLock<Arc<Service>>>) -> Registry {
    let mut registry = Registry::with_prefix("mupir");
    registry.register_collector(Box::new(Metrics(service.clone())));
    registry.register_collector(Box::new(ExpiryGauge(move || service.get()?.client.signature())));
    registry
}

/// An outage leaves a gateway ready, since it still serves what it holds, and tells its readers what is wrong.
pub(crate) fn judge(service: Option<&Service>, health: &Health) {
    let Some(service) = service else {
        health.set_lack(Some("waiting for its servers"));
        return;
    };
    let failure = service.current.borrow().failure.as_ref().map(|trouble| trouble.detail.clone());
    health.set_trouble(failure.or(service.client.condition().shortfall).as_deref());
    health.set_lack(service.reader.is_halted().then_some("halted after a failed check"));
}

impl Collector for Metrics {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let Some(service) = self.0.get() else { return Ok(()) };
        let current = service.current.borrow().clone();
        let help =
            "When the library was last found to be the servers' newest, in seconds since 1970.";
        let checked = ("library_checked_timestamp_seconds", help, seconds(current.checked));
        encode_gauges(&mut encoder, &[checked])?;
        let updates = ("library_updates", "Newer libraries taken up.", current.updates);
        encode_counts(&mut encoder, &[updates])?;
        if service.settings.has_coordinator {
            return Ok(());
        }
        let condition = service.client.condition();
        let rounds = [
            ("late_rounds", "Steady rounds that left late.", condition.late_rounds),
            ("left_out_rounds", "Steady rounds that did not leave.", condition.left_out_rounds),
        ];
        encode_counts(&mut encoder, &rounds)?;
        encode_faults(&mut encoder, condition.faults)
    }
}

impl fmt::Debug for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Metrics").finish_non_exhaustive()
    }
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}
