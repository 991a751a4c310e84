//! The plain HTTP port for Prometheus, and for probes that cannot present a certificate.

use std::fmt;
use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::socket::Counters;

pub(crate) async fn serve(
    listener: TcpListener,
    registry: Registry,
    stopping: watch::Receiver<bool>,
) {
    let registry = Arc::new(registry);
    let metrics = async move || {
        let mut page = String::new();
        text::encode(&mut page, &registry).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
        let format = "application/openmetrics-text; version=1.0.0; charset=utf-8";
        Ok::<_, StatusCode>(([(CONTENT_TYPE, format)], page))
    };
    let health = async move || match *stopping.borrow() {
        true => (StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
        false => (StatusCode::OK, "ok\n"),
    };
    let routes = Router::new().route("/metrics", get(metrics)).route("/healthz", get(health));
    if let Err(error) = axum::serve(listener, routes).await {
        tracing::error!(%error, "the metrics server stopped");
    }
}

/// The gRPC port's socket counters, as metrics.
#[derive(Debug)]
pub(crate) struct Wire(pub(crate) Arc<Counters>);

impl Collector for Wire {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let counts = [
            ("wire_received_bytes", "Bytes read from clients, below TLS.", self.0.received()),
            ("wire_sent_bytes", "Bytes written to clients, below TLS.", self.0.sent()),
        ];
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
