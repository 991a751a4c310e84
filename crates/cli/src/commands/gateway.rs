//! `mupir gateway`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use mupir_client::internal::dialer;
use mupir_client::{
    Address, Builder, Cache, CacheError, Client, Error, Pace, Queries, RequestError, ServerError,
};
use mupir_core::internal::Trust;
use mupir_gateway::{Gateway, Port, Settings};
use mupir_wire::internal::{Dialer, Listener, Protocol, ServerSettings};
use tokio::net::lookup_host;
use tokio::time::sleep;

use super::prefetch::library_id;
use super::serve::announce;
use crate::failure::Advised;
use crate::flags::{
    self, Dial, NO_BROADCAST_HELP, PortFlags, QUERIES_HELP, SHOW_SIZE_HELP, TrustFlags, USER_HELP,
};
use crate::process::Usage;
use crate::publisher::PublisherFlags;
use crate::reload::TlsFiles;
use crate::show;
use crate::signals::Signals;
use crate::steady::ClockFlags;
use crate::store::StoreFlags;
use crate::upstream::Upstream;

/// How long a round on demand waits for the other files of a page.
pub(super) const ON_DEMAND_WINDOW: Duration = Duration::from_millis(20);
/// How long it waits before it tries its servers again, until it has started.
const RETRY_PAUSE: Duration = Duration::from_secs(2);

const CHOICE: &str = "choose what the databases may see:
  --steady RATE       Rounds run all the time at this rate, as in 8Mbit. The
                      databases learn nothing of what is read, or when.
  --on-demand         Nothing is fetched until it is read. The databases see when
                      and how much, and that can name a page or a package.
  --coordinator ADDR  In place of --db, follow the rounds of your site.";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to serve HTTP; port 0 picks a free one, and any address off loopback needs --tls-cert or --insecure
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    listen: Address,
    /// A database; repeat it for each, in order [default: the servers that the cache was filled from]
    #[arg(
        long = "db",
        value_name = "ADDR",
        value_delimiter = ',',
        required_unless_present_any = ["coordinator", "cache"]
    )]
    databases: Vec<Address>,
    /// The site's coordinator, whose rounds it follows
    #[arg(long, value_name = "ADDR")]
    #[arg(conflicts_with_all = ["databases", "standbys", "steady", "window", "linger", "on_demand", "queries"])]
    coordinator: Option<Address>,
    /// This user's cache, which it keeps up to date; without one, M = 0, as a coordinator's site must then have
    #[arg(long, value_name = "FILE")]
    cache: Option<PathBuf>,
    #[arg(long, value_name = "U", help = USER_HELP)]
    user: Option<u32>,
    #[command(flatten)]
    store: StoreFlags,
    #[arg(skip)]
    kept: Option<(PathBuf, u64)>,
    #[arg(long, help = SHOW_SIZE_HELP)]
    show_size: bool,
    #[command(flatten)]
    clock: ClockFlags,
    #[command(flatten)]
    trust: TrustFlags,
    /// Run a round only when a file is read; the databases then see when and how much is read
    #[arg(long, conflicts_with_all = ["steady", "linger"])]
    on_demand: bool,
    #[arg(long, value_name = "bits|keys", help = QUERIES_HELP)]
    queries: Option<Queries>,
    /// A further database, which is asked only to take over from one that stays down
    #[arg(long = "standby", value_name = "ADDR", value_delimiter = ',')]
    standbys: Vec<Address>,
    /// Serve no library but that with this id, which `mupir pack` prints
    #[arg(long, value_name = "ID", value_parser = library_id)]
    expect_library: Option<String>,
    /// Answer to this host name too, beside localhost, its own addresses and the names in its certificate; it may repeat. Over
    /// plain HTTP, other sites can test what was read under any name that does not end in .localhost
    #[arg(long = "allow-host", value_name = "NAME", value_delimiter = ',', value_parser = host)]
    hosts: Vec<String>,
    /// Let pages lead to other sites; a page can then tell any site that it is being read, with no
    /// click
    #[arg(long)]
    outside_links: bool,
    #[arg(long, help = NO_BROADCAST_HELP)]
    no_broadcast: bool,
    #[command(flatten, next_help_heading = "Listening")]
    port: PortFlags,
    #[arg(skip)]
    is_shared: bool,
    #[command(flatten)]
    publisher: PublisherFlags,
    #[command(flatten)]
    dial: Dial,
}

pub(crate) async fn run(mut args: Args) -> Result<()> {
    let upstream = Upstream::new(
        &args.databases,
        args.coordinator.as_ref(),
        &args.dial,
        args.cache.as_deref(),
    )?;
    let has_pace = args.on_demand || args.clock.steady().is_some();
    upstream.check_direct(
        has_pace || !args.standbys.is_empty() || args.queries.is_some(),
        "--steady, --on-demand, --queries and --standby are",
    )?;
    ensure!(has_pace || upstream.coordinator.is_some(), Usage(CHOICE.to_owned()));
    Upstream { databases: args.databases, coordinator: args.coordinator, dial: args.dial } =
        upstream;
    args.kept = args.store.store(&args.databases, args.coordinator.as_ref())?;
    let mut signals = Signals::catch()?;
    let listener = args.bind().await?;
    args.is_shared = !listener.address()?.ip().to_canonical().is_loopback();
    let dialer = dialer(&args.dial.options())?;
    let port = Port::new(args.settings());
    // After a first try that succeeds, no reader is ever told to wait.
    let Some(first_try) = signals.starting(args.try_start(&dialer, &port)).await? else {
        return Ok(());
    };
    let first_try = first_try.map(|gateway| gateway.open(&port));

    tokio::spawn(
        TlsFiles::new(listener.credentials(), Some(dialer.clone())).follow(signals.hangups),
    );
    let url = args.url(&listener)?;
    tracing::info!("the library is at {url}, and {url}?status says what else others can learn");
    announce(&listener)?;
    let following = async {
        match first_try {
            Some(following) => following.await,
            None => args.start_later(&dialer, &port).await?.open(&port).await,
        }
        Ok(())
    };
    tokio::select! {
        result = following => result,
        result = port.listen(listener, dialer.clone()) => Ok(result?),
        () = signals.stop => Ok(()),
    }
}

impl Args {
    async fn bind(&self) -> Result<Listener> {
        let address = &self.listen;
        let has_tls = self.port.has_tls();
        let failed =
            |error| anyhow!("cannot listen on {address}: {error}; choose another with --listen");
        let text = address.to_string();
        let found: Vec<SocketAddr> = match address.literal().map_err(failed)? {
            Some(literal) => vec![literal],
            None => lookup_host(text.rsplit("://").next().unwrap_or_default())
                .await
                .map_err(failed)?
                .collect(),
        };
        ensure!(
            has_tls || self.dial.insecure || found.iter().all(|address| address.ip().is_loopback()),
            Usage(format!(
                "on {address}, other hosts could use the gateway and watch what is read; listen on \
                 127.0.0.1, give --tls-cert and --tls-key, or pass --insecure"
            ))
        );
        // That check also knows the other names of loopback.
        let settings = self.port.settings(address.clone());
        flags::bind(ServerSettings { protocol: Protocol::Http, insecure: true, ..settings }).await
    }

    /// Where a reader finds the library.
    fn url(&self, listener: &Listener) -> Result<String> {
        let address = listener.address()?;
        let scheme = if self.port.has_tls() { "https" } else { "http" };
        let certified = listener.credentials().own_names();
        let name = certified.as_slice().iter().find(|name| host(name).is_ok());
        Ok(match name {
            Some(name) => format!("{scheme}://{name}:{}/", address.port()),
            // It answers to no such address as 0.0.0.0.
            None if address.ip().is_unspecified() => {
                format!("{scheme}://localhost:{}/", address.port())
            }
            None => format!("{scheme}://{address}/"),
        })
    }

    /// Tries again on a timer, and never because of a request, which would show the servers a reader.
    async fn start_later(&self, dialer: &Dialer, port: &Port) -> Result<Gateway> {
        loop {
            sleep(RETRY_PAUSE).await;
            if let Some(gateway) = self.try_start(dialer, port).await? {
                return Ok(gateway);
            }
        }
    }

    /// The gateway, unless it must wait for a server. The log and `port` are then told why.
    async fn try_start(&self, dialer: &Dialer, port: &Port) -> Result<Option<Gateway>> {
        let error = match self.start(dialer).await {
            Ok(gateway) => return Ok(Some(gateway)),
            Err(error) => error,
        };
        let Some(outage) = error.downcast_ref::<Error>().filter(|error| error.is_retry_safe())
        else {
            return Err(error);
        };
        let reason = show::escape(&outage.to_string());
        if port.set_awaited(&reason) {
            tracing::warn!("waiting for its servers: {reason}");
        }
        Ok(None)
    }

    async fn start(&self, dialer: &Dialer) -> Result<Gateway> {
        let client = self.connect(dialer).await.map_err(|error| self.remedy(error))?;
        match client.refresh().await {
            // The databases may still hold the library that it is pinned to.
            Err(
                Error::Cache(_, CacheError::Pinned(_))
                | Error::Server(ServerError::UnexpectedLibrary { .. }),
            ) if self.cache.is_some() => {}
            // Its own library may still have a good signature.
            Err(refusal @ Error::Publisher(_)) if self.cache.is_some() => {
                if client.check_publisher().await.is_err() {
                    return Err(refusal.into());
                }
            }
            refreshed => _ = refreshed.map_err(|error| self.remedy(error))?,
        }
        let library = client.cache().await?.library();
        if let Some(expected) = &self.expect_library {
            ensure!(
                library.to_string().starts_with(expected),
                "the library is {library}, and not the expected {expected}; check the id and the servers"
            );
        }

        let pace = client.pace().await?;
        let gateway = Gateway::new(client, self.settings()).await?;
        let summary = gateway.disclosure().lines().next().unwrap_or_default();
        match pace {
            Pace::Steady(_) => tracing::info!("{summary}"),
            _ => tracing::warn!("{summary}"),
        }
        Ok(gateway)
    }

    fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        settings.timeout = self.dial.timeout;
        settings.hosts = self.hosts.clone();
        settings.has_coordinator = self.coordinator.is_some();
        settings.has_tls = self.port.has_tls();
        settings.is_shared = self.is_shared;
        settings.shows_size = self.show_size;
        settings.allows_outside_links = self.outside_links;
        settings
    }

    async fn connect(&self, dialer: &Dialer) -> Result<Client, Error> {
        if let Some(address) = &self.coordinator {
            let builder = Client::coordinator(address)
                .user(self.user.unwrap_or(1))
                .broadcast(!self.no_broadcast);
            return self.apply(builder, dialer).connect().await;
        }
        let mut builder = Client::direct(&self.databases).standbys(&self.standbys);
        if let Some(queries) = self.queries {
            builder = builder.queries(queries);
        }
        let builder = match self.clock.steady() {
            Some(steady) => builder.steady(steady),
            None => builder.window(self.clock.rate.window.unwrap_or(ON_DEMAND_WINDOW)),
        };
        self.apply(builder, dialer).connect().await
    }

    /// Sets what both routes have.
    fn apply<R>(&self, builder: Builder<R>, dialer: &Dialer) -> Builder<R> {
        let mut builder = self.trust.apply(self.dial.apply(builder)).dialer(dialer.clone());
        if let Some(cache) = &self.cache {
            builder = builder.cache(cache);
        }
        if let Some((folder, bytes)) = &self.kept {
            builder = builder.keep(folder, *bytes);
        }
        if let Some(id) = &self.expect_library {
            builder = builder.expect_library(id);
        }
        self.publisher.apply(builder).show_size(self.show_size)
    }

    /// Adds a command to an error that it could cure.
    fn remedy(&self, error: Error) -> anyhow::Error {
        let is_unsteady = matches!(error, Error::Request(RequestError::Steady(_)));
        let command =
            self.cache.as_deref().filter(|_| is_unsteady).and_then(|path| self.refill(path));
        if let Some(command) = command {
            return Advised { text: format!("{error}\nFill it again with:\n  {command}"), error }
                .into();
        }
        Upstream {
            databases: self.databases.clone(),
            coordinator: self.coordinator.clone(),
            dial: self.dial.clone(),
        }
        .remedy(error)
    }

    /// The command that gives the cache at `path` a code with lanes, unless its library is at fault.
    fn refill(&self, path: &Path) -> Option<String> {
        let cache = Cache::open(path).ok()?;
        let plan = cache.plan();
        let is_code_at_fault = !cache.manifest().root().has_classes()
            && plan.parts().iter().any(|part| !part.point().code().has_lanes());
        ((is_code_at_fault && plan.site().trust() == Trust::USUAL) || plan.is_sealed()).then(|| {
            format!(
                "mupir prefetch {} --users {} --user {} --memory {} --scheme compact --cache {}{}",
                self.dial.flags(&self.databases, None),
                plan.site().users(),
                cache.user(),
                plan.memory(),
                show::quote(path.display()),
                if plan.is_sealed() { " --force" } else { "" },
            )
        })
    }
}

fn host(text: &str) -> Result<String, &'static str> {
    let is_host = format!("{text}:80").parse::<Address>().is_ok() && !text.contains('/');
    is_host
        .then(|| text.trim().to_owned())
        .ok_or("write a host name with no port, as in docs.example.org")
}
