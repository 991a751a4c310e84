//! The plain HTTP port for Prometheus, and for probes that cannot present a certificate.

use std::future::pending;
use std::sync::Arc;
use std::{fmt, io};

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, watch};

use crate::accept::{Accepted, Incoming, accept};
use crate::health::Condition;
use crate::socket::Counters;
use crate::tls::Credentials;

/// Enough for any scrapers and probes.
const MOST_CONNECTIONS: usize = 256;

/// The port's connections, as they are accepted.
struct Sockets(mpsc::Receiver<Accepted>);

impl axum::serve::Listener for Sockets {
    type Io = Accepted;
    type Addr = ();

    async fn accept(&mut self) -> (Accepted, ()) {
        match self.0.recv().await {
            Some(socket) => (socket, ()),
            None => pending().await,
        }
    }

    fn local_addr(&self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) async fn serve(
    listener: TcpListener,
    mut registry: Registry,
    condition: watch::Receiver<Condition>,
) {
    registry.register_collector(Box::new(Probes(condition.clone())));
    let registry = Arc::new(registry);
    let metrics = async move || {
        let mut page = String::new();
        text::encode(&mut page, &registry).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
        let format = "application/openmetrics-text; version=1.0.0; charset=utf-8";
        Ok::<_, StatusCode>(([(CONTENT_TYPE, format)], page))
    };
    let probe = |passes: fn(&Condition) -> bool| {
        let condition = condition.clone();
        get(async move || {
            let now = condition.borrow().clone();
            let code = if passes(&now) { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
            (code, format!("{}\n", now.text()))
        })
    };
    let routes = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", probe(Condition::is_healthy))
        .route("/readyz", probe(Condition::is_ready))
        .route("/livez", probe(|_| true));
    let (accepted, sockets) = mpsc::channel(1);
    let incoming = Incoming::Tcp(listener);
    tokio::select! {
        () = accept(incoming, MOST_CONNECTIONS, Credentials::default(), Arc::default(), accepted) => {}
        Err(error) = axum::serve(Sockets(sockets), routes).into_future() => {
            tracing::error!(%error, "the metrics server stopped");
        }
    }
}

/// What `/readyz` and `/healthz` say, as metrics.
struct Probes(watch::Receiver<Condition>);

impl Collector for Probes {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let now = self.0.borrow().clone();
        let gauges = [
            ("ready", "Whether /readyz passes.", now.is_ready().into()),
            ("healthy", "Whether /healthz passes.", now.is_healthy().into()),
        ];
        encode_gauges(&mut encoder, &gauges)
    }
}

impl fmt::Debug for Probes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Probes").finish_non_exhaustive()
    }
}

/// The counters of all a server's gRPC sockets, as metrics.
#[derive(Debug)]
pub(crate) struct Wire {
    /// Without them, the totals are left out too.
    pub(crate) clients: Option<Arc<Counters>>,
    /// A coordinator's links to its databases.
    pub(crate) databases: Option<Arc<Counters>>,
}

impl Collector for Wire {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let both = |counters: &Arc<Counters>| (counters.received(), counters.sent());
        let (received, sent) = self.databases.as_ref().map(both).unwrap_or_default();
        let mut counts = Vec::new();
        if let Some((from_clients, to_clients)) = self.clients.as_ref().map(both) {
            counts.push(("wire_received_bytes", "Bytes read, below TLS.", from_clients + received));
            counts.push(("wire_sent_bytes", "Bytes written, below TLS.", to_clients + sent));
        }
        if self.databases.is_some() {
            counts.push(("database_wire_received_bytes", "Bytes read from databases.", received));
            counts.push(("database_wire_sent_bytes", "Bytes written to databases.", sent));
        }
        encode_counts(&mut encoder, &counts)
    }
}

/// Writes counters that are kept elsewhere, each given by its name, its help and its value.
pub fn encode_counts(
    encoder: &mut DescriptorEncoder<'_>,
    counts: &[(&str, &str, u64)],
) -> fmt::Result {
    for (name, help, value) in counts {
        let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
        metric.encode_counter::<NoLabelSet, _, u64>(value, None)?;
    }
    Ok(())
}

/// [`encode_counts`] for gauges.
pub fn encode_gauges(
    encoder: &mut DescriptorEncoder<'_>,
    gauges: &[(&str, &str, u64)],
) -> fmt::Result {
    for (name, help, value) in gauges {
        let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
        metric.encode_gauge(&i64::try_from(*value).unwrap_or(i64::MAX))?;
    }
    Ok(())
}

/// Writes the faults of databases, each given by its address, its silences and its lies.
pub fn encode_faults(
    encoder: &mut DescriptorEncoder<'_>,
    faults: impl IntoIterator<Item = (String, u64, u64)>,
) -> fmt::Result {
    let help = "Rounds and tries in which a database was silent or seemed to lie.";
    let mut family =
        encoder.encode_descriptor("database_faults", help, None, MetricType::Counter)?;
    for (address, silences, lies) in faults {
        for (kind, count) in [("silent", silences), ("lied", lies)] {
            let labels = [("database", address.as_str()), ("kind", kind)];
            family.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(&count, None)?;
        }
    }
    Ok(())
}
