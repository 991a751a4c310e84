//! Watching the dates of a server's certificates.

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;
use tokio::time::interval;

use crate::dial::Dialer;
use crate::health::Health;
use crate::tls::{Credentials, Presented};

const LOOK_PERIOD: Duration = Duration::from_secs(1);
const WARNING_PERIOD: Duration = Duration::from_secs(24 * 3600);

/// The certificate that a server shows its clients, and the one that it shows its databases or shards.
#[derive(Clone)]
pub(crate) struct Certificates(pub(crate) Credentials, pub(crate) Option<Dialer>);

impl Certificates {
    /// Warns daily of one that is about to expire, and keeps `health` down while no client would take the first.
    pub(crate) async fn watch(self, health: Health) {
        let mut looks = interval(LOOK_PERIOD);
        let mut warnings = interval(WARNING_PERIOD);
        // Loading them has just warned.
        warnings.tick().await;
        while self.all().next().is_some() {
            health
                .set_certificate(self.0.presented().is_none_or(|served| served.fault().is_none()));
            tokio::select! {
                _ = looks.tick() => {}
                _ = warnings.tick() => self.all().for_each(|(_, one)| one.warn_of_expiry()),
            }
        }
    }

    fn all(&self) -> impl Iterator<Item = (&'static str, Presented)> {
        let both = [
            ("server", self.0.presented()),
            ("client", self.1.as_ref().and_then(Dialer::presented)),
        ];
        both.into_iter().filter_map(|(role, one)| Some((role, one?)))
    }
}

impl Collector for Certificates {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let help = "When the certificate in use expires, in seconds since 1970.";
        let mut family = encoder.encode_descriptor(
            "certificate_expiry_timestamp_seconds",
            help,
            None,
            MetricType::Gauge,
        )?;
        for (role, Presented { validity, .. }) in self.all() {
            let end = validity
                .and_then(|validity| validity.end.duration_since(UNIX_EPOCH).ok())
                .unwrap_or_default();
            family.encode_family(&[("role", role)])?.encode_gauge(&(end.as_secs() as i64))?;
        }
        Ok(())
    }
}

impl fmt::Debug for Certificates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Certificates").finish_non_exhaustive()
    }
}
