//! `mupir demo --browse`.

use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::Result;
use mupir_client::{Client, Steady};
use mupir_gateway::{Gateway, Settings};
use mupir_lab::Bed;
use tokio::net::TcpListener;

use crate::flags::TrustFlags;
use crate::show;
use crate::signals::Signals;

const MEGABITS_PER_SECOND: u64 = 16;

pub(super) async fn run(library: &Path, databases: u32, trust: TrustFlags) -> Result<()> {
    let mut signals = Signals::catch()?;
    let Some((_bed, gateway)) = signals.starting(start(library, databases, trust)).await? else {
        return Ok(());
    };
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    show::print(format!(
        "listening on {address}\n\n\
         Open the library at   http://{address}/\n\
         and its status at     http://{address}/?status\n\n\
         Its files come from {}, in steady rounds of {MEGABITS_PER_SECOND} Mbit/s.\n\
         One host gives no privacy, since it sees every query. For that, each database\n\
         needs its own operator: see `mupir gateway --help`. Ctrl-C stops it all.",
        show::count(databases, "database"),
    ))?;
    tokio::select! {
        () = gateway.serve(listener) => {}
        () = signals.stop => {}
        _ = signals.hangups.recv() => {}
    }
    Ok(())
}

async fn start(library: &Path, databases: u32, trust: TrustFlags) -> Result<(Bed, Gateway)> {
    show::note(format!("preparing {}", show::quote(library.display())));
    let bed = Bed::start_in_pieces(library, databases).await?;
    let steady = Steady::new(MEGABITS_PER_SECOND * 1_000_000);
    let client = trust.apply(Client::direct(bed.addresses())).steady(steady).connect().await?;
    Ok((bed, Gateway::new(client, Settings::default()).await?))
}
