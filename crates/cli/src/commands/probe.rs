//! `mupir health`, and the kernel's counters for the test bed.

use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use mupir_client::Address;
use mupir_client::internal::dialer;
use mupir_wire::internal::LinkError;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::flags::Dial;
use crate::show;

#[derive(clap::Args)]
pub(crate) struct HealthArgs {
    /// The server
    #[arg(value_name = "ADDR")]
    address: Address,
    #[command(flatten)]
    dial: Dial,
}

pub(crate) async fn health(HealthArgs { address, dial }: HealthArgs) -> Result<()> {
    let failed = |error: LinkError| anyhow!("{address}: {error}");
    let connection =
        dialer(&dial.options())?.dial(&address, &Arc::default()).await.map_err(failed)?;
    let mut client = HealthClient::new(connection.channel.clone());
    let response =
        connection.wait(client.check(HealthCheckRequest::default())).await.map_err(failed)?;
    ensure!(
        response.get_ref().status() == ServingStatus::Serving,
        "{address} is not serving: it is draining, its certificate has expired, it lacks a database or a \
         shard, its links are too slow, or its last round failed; its log says which"
    );
    show::print("serving")
}

pub(crate) fn interfaces() -> Result<()> {
    show::print(std::fs::read_to_string("/proc/net/dev")?.trim_end())
}
