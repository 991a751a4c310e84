//! `mupir serve`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use mupir_server::{Library, ServedLibraries, Settings};
use mupir_wire::internal::{Credentials, Listener, TlsError, blocking};
use tokio::signal::unix::Signal;

use crate::commands::pack;
use crate::flags::{Listen, long_duration};
use crate::library::warn_of_cost;
use crate::progress::Bar;
use crate::show;
use crate::signals::Signals;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A packed library, or a folder to pack into a temporary file first; SIGHUP opens it again
    #[arg(value_name = "DIR_OR_FILE")]
    library: PathBuf,
    /// A name that all your replicas share, so that clients count them as one server
    #[arg(long, value_name = "NAME")]
    operator: Option<String>,
    /// Calls served at once
    #[arg(long, value_name = "COUNT", default_value = "256", value_parser = clap::value_parser!(u16).range(1..))]
    max_streams: u16,
    /// Requests in one query, which bounds its work
    #[arg(long, value_name = "COUNT", default_value = "4096", value_parser = clap::value_parser!(u32).range(1..=4096))]
    max_users: u32,
    /// Threads that compute answers [default: one for each core]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(1..))]
    threads: Option<u8>,
    /// Read every message for every query, so that timing shows no selector; a class or lane of up to
    /// 256 messages is always served so
    #[arg(long)]
    even_work: bool,
    /// How long to go on serving a library after SIGHUP has brought a newer one
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = long_duration)]
    keep_old: Duration,
    /// Allow plain text off loopback; whoever reads the links learns the demands
    #[arg(long)]
    insecure: bool,
    #[command(flatten)]
    listen: Listen,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let mut signals = Signals::catch()?;
    let listener = args.listen.bind(args.insecure, false).await?;
    let Some(library) = signals.starting(open(&args.library)).await? else { return Ok(()) };
    let libraries = ServedLibraries::new(library);
    let credentials = listener.credentials();
    tokio::spawn(reload(
        signals.hangups,
        credentials,
        args.library,
        libraries.clone(),
        args.keep_old,
    ));
    let threads = args.threads.and_then(|threads| NonZeroUsize::new(threads.into()));
    let usual = Settings::default();
    let threads = threads.unwrap_or(usual.threads);
    let even_work_messages = if args.even_work { u32::MAX } else { usual.even_work_messages };
    let Args { operator, max_streams, max_users, .. } = args;
    let operator = operator.map(|name| name.trim().to_lowercase()).filter(|name| !name.is_empty());
    let settings = Settings { operator, max_streams, max_users, threads, even_work_messages };
    announce(&listener)?;
    Ok(mupir_server::serve(libraries, settings, listener, signals.stop).await?)
}

/// Says where a server listens.
pub(super) fn announce(listener: &Listener) -> Result<()> {
    let mut text = format!("listening on {}", listener.address()?);
    text.extend(listener.metrics_address()?.map(|address| format!("\nmetrics on {address}")));
    // A server goes on whether or not anyone reads this.
    let _ = show::print(text);
    Ok(())
}

/// Logs how the reading of `files` went.
pub(super) fn log_reload(files: &str, result: Result<(), TlsError>) {
    match result {
        Ok(()) => tracing::info!(files, "reloaded"),
        Err(error) => tracing::error!(files, %error, "not reloaded, so the old ones stay"),
    }
}

/// Reads the TLS files and opens `path` again at each of `hangups`. The library in service stays there
/// meanwhile, and after a failure.
async fn reload(
    mut hangups: Signal,
    credentials: Credentials,
    path: PathBuf,
    libraries: ServedLibraries,
    keep_old: Duration,
) {
    while hangups.recv().await.is_some() {
        log_reload("for clients", credentials.reload());
        match open(&path).await {
            Ok(library) => libraries.replace(library, keep_old),
            Err(error) => {
                tracing::error!(%error, "the library was not reloaded, and the old one stays")
            }
        }
    }
}

async fn open(path: &Path) -> Result<Library> {
    let bar = Bar::bytes("checking");
    let owned_path = path.to_owned();
    let progress = bar.callback();
    let library = blocking(move || Library::load(&owned_path, &pack::warn, &*progress)).await?;
    drop(bar);
    if path.is_dir() {
        warn_of_cost(library.manifest())?;
    }
    Ok(library)
}
