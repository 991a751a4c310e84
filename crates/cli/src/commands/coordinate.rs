//! `mupir coordinate`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow};
use mupir_client::internal::dialer;
use mupir_client::{Address, Error, Queries, Scheme};
use mupir_coordinator::{CoordinatorSettings, Service, StartError};
use mupir_core::internal::parse_size;
use mupir_wire::broadcast::{self, Broadcaster, Interface, Rate};

use super::serve::announce;
use crate::flags::{Dial, Listen, QUERIES_HELP, SCHEME_HELP, SKIP_ABSENT_HELP};
use crate::publisher::PublisherFlags;
use crate::reload::TlsFiles;
use crate::signals::Signals;
use crate::site::PlanFlags;
use crate::steady::ClockFlags;
use crate::store::folder_in;

/// How long a round on demand, or a shared fill, waits for the other users.
pub(super) const USUAL_WINDOW: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A database; repeat it for each, in order
    #[arg(long = "db", value_name = "ADDR", required = true, value_delimiter = ',')]
    databases: Vec<Address>,
    /// A further database, which is asked only to take over from one that stays down
    #[arg(long = "standby", value_name = "ADDR", value_delimiter = ',')]
    standbys: Vec<Address>,
    #[command(flatten)]
    plan: PlanFlags,
    #[arg(long, value_name = "S", help = SCHEME_HELP, default_value = "best")]
    scheme: Scheme,
    #[arg(long, help = SKIP_ABSENT_HELP, conflicts_with = "steady")]
    skip_absent: bool,
    #[arg(long, value_name = "bits|keys", help = QUERIES_HELP)]
    queries: Option<Queries>,
    #[command(flatten)]
    clock: ClockFlags,
    /// Where answers are spooled [default: the temporary folder]
    #[arg(long, value_name = "DIR")]
    spool_dir: Option<PathBuf>,
    /// The most bytes spooled at once; a call whose answers are more takes several rounds
    #[arg(long, value_name = "BYTES", default_value = "256GiB", value_parser = parse_size)]
    spool_limit: u64,
    /// Where the plan of steady rounds and a publisher's serial are kept for a restart [default: $STATE_DIRECTORY, or
    /// mupir in $XDG_STATE_HOME or ~/.local/state, or the spool's folder]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    broadcast: Broadcast,
    #[command(flatten)]
    listen: Listen,
    #[command(flatten)]
    publisher: PublisherFlags,
    #[command(flatten)]
    dial: Dial,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Broadcasting")]
struct Broadcast {
    /// Send rounds and shared fills once for all users, to this multicast group or broadcast
    /// address, as in 239.255.0.1:7100
    #[arg(long, value_name = "ADDR:PORT", value_parser = group)]
    broadcast: Option<SocketAddr>,
    /// The most that broadcasts may send, as in 100Mbit [default: found by trying]
    #[arg(long, value_name = "RATE", requires = "broadcast")]
    broadcast_rate: Option<Rate>,
    /// The interface that reaches the users [default: the one that they connect to]
    #[arg(long, value_name = "NAME_OR_IP", requires = "broadcast")]
    broadcast_interface: Option<Interface>,
    /// The hop limit; with 1, no router passes a broadcast on
    #[arg(long, value_name = "COUNT", default_value = "1")]
    broadcast_hops: u8,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let mut signals = Signals::catch()?;
    let broadcaster = args.broadcast.open()?;
    let site = args.plan.settings(args.scheme)?;
    let listener = args.listen.bind(args.dial.insecure, Some(site.users)).await?;
    let steady = args.clock.steady();
    if site.asking.is_some_and(|asking| asking < site.users)
        && !args.skip_absent
        && steady.is_none()
    {
        tracing::warn!(
            "without --skip-absent every round is full, and --asking makes it cost more"
        );
    }
    let mut options = args.dial.options();
    options.skip_absent = args.skip_absent;
    let credentials = listener.credentials();
    let dialer = dialer(&options)?;
    let window = args.clock.rate.window.unwrap_or(USUAL_WINDOW);
    let needs_compact = steady.is_some() || args.queries == Some(Queries::Keys);
    let site = if needs_compact { site.for_steady_rounds() } else { site };
    let spool_dir = args.spool_dir.unwrap_or_else(std::env::temp_dir);
    let settings = CoordinatorSettings {
        search: site.search(args.databases.len() as u32)?,
        memory: site.memory,
        databases: args.databases,
        standbys: args.standbys,
        dialer: dialer.clone(),
        pacing: options.pacing(steady, window)?,
        queries: args.queries,
        fill_window: if steady.is_some() { USUAL_WINDOW } else { window },
        state_dir: args.state_dir.or_else(usual_state_dir).unwrap_or_else(|| spool_dir.clone()),
        spool_dir,
        spool_limit: args.spool_limit,
        publishers: args.publisher.read()?,
        broadcaster,
    };
    let start = async { Service::new(settings).await.map_err(typed) };
    let Some(service) = signals.starting(start).await? else { return Ok(()) };

    tokio::spawn(TlsFiles::new(credentials, Some(dialer)).follow(signals.hangups));
    announce(&listener)?;
    service.serve(listener, signals.stop).await.map_err(typed)
}

/// The folder that systemd gives a service, or else the one that the XDG specification names.
fn usual_state_dir() -> Option<PathBuf> {
    let of_user =
        folder_in("XDG_STATE_HOME").or_else(|| Some(folder_in("HOME")?.join(".local/state")));
    folder_in("STATE_DIRECTORY").or_else(|| Some(of_user?.join("mupir")))
}

/// Keeps the types that decide the exit status.
fn typed(failure: StartError) -> anyhow::Error {
    match failure {
        StartError::Site(error) => anyhow!(Error::from(error)),
        other => anyhow!(other),
    }
}

impl Broadcast {
    fn open(self) -> Result<Option<Broadcaster>> {
        let Some(address) = self.broadcast else { return Ok(None) };
        let Self {
            broadcast_interface: interface, broadcast_rate: rate, broadcast_hops: hops, ..
        } = self;
        Ok(Some(Broadcaster::open(broadcast::BroadcastSettings {
            address,
            interface,
            rate,
            hops,
        })?))
    }
}

fn group(text: &str) -> Result<SocketAddr, String> {
    let form = "write an IP address and a port, as in 239.255.0.1:7100 or [ff15::1]:7100";
    let address: Address = text.parse().map_err(|_| form)?;
    address.literal().map_err(|error| error.to_string())?.ok_or_else(|| form.to_owned())
}
