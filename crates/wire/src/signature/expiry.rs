//! Telling an operator that a signature is about to expire.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::signed::Signature;
use crate::lock::lock;

const WARNING_PERIOD: Duration = Duration::from_secs(24 * 3600);

/// Logs a signature that needs renewal: at once, when it expires, and daily.
#[derive(Default)]
pub struct ExpiryWarner(Mutex<Option<Warned>>);

struct Warned {
    serial: u64,
    was_expired: bool,
    time: Instant,
}

impl ExpiryWarner {
    /// It may be called as often as one likes.
    pub fn look_at(&self, signature: &Signature) {
        let (serial, is_expired) = (signature.serial(), signature.is_expired());
        let mut last = lock(&self.0);
        let is_known = last.as_ref().is_some_and(|last| {
            (last.serial, last.was_expired) == (serial, is_expired)
                && last.time.elapsed() < WARNING_PERIOD
        });
        if is_known || !signature.needs_renewal() {
            return;
        }
        *last = Some(Warned { serial, was_expired: is_expired, time: Instant::now() });
        tracing::warn!(
            "the library is signed as {signature}; unless this host's clock is wrong, its publisher \
             must renew the signature with `mupir sign`"
        );
    }
}

/// The metric of when the signature that a function gives expires.
#[cfg(feature = "server")]
pub struct ExpiryGauge<F>(pub F);

#[cfg(feature = "server")]
mod gauge {
    use std::fmt;
    use std::time::UNIX_EPOCH;

    use prometheus_client::collector::Collector;
    use prometheus_client::encoding::DescriptorEncoder;
    use prometheus_client::metrics::MetricType;

    use super::{ExpiryGauge, Signature};

    impl<F: Fn() -> Option<Signature> + Send + Sync + 'static> Collector for ExpiryGauge<F> {
        fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
            let name = "signature_expiry_timestamp_seconds";
            let help = "When the library's signature expires, in seconds since 1970, or else 0.";
            let expiry = self.0().and_then(|signature| signature.expiry()).unwrap_or(UNIX_EPOCH);
            let seconds = expiry.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
            let mut gauge = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            gauge.encode_gauge(&(seconds as i64))
        }
    }

    impl<F> fmt::Debug for ExpiryGauge<F> {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.debug_struct("ExpiryGauge").finish_non_exhaustive()
        }
    }
}
