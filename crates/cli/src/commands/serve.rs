//! `mupir serve`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use mupir_client::Address;
use mupir_client::internal::dialer;
use mupir_core::internal::Shard;
use mupir_core::limits;
use mupir_pack::{LibraryError, LoadError};
use mupir_server::{MOST_LIBRARIES, ServedLibraries, ServedLibrary, Settings, Shards};
use mupir_wire::internal::{Listener, blocking};
use tokio::signal::unix::Signal;

use crate::commands::pack;
use crate::flags::{Dial, Listen, long_duration};
use crate::library::warn_of_cost;
use crate::process::Usage;
use crate::progress::Bar;
use crate::reload::TlsFiles;
use crate::show;
use crate::signals::Signals;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A packed library, or a folder or ZIM archive to pack into a temporary file first; SIGHUP opens it again
    #[arg(value_name = "DIR_OR_FILE", required_unless_present = "front_of")]
    library: Option<PathBuf>,
    /// Hold and compute only this part of the library, as in 2/4, for a front to add up; the file of a
    /// shard needs no such flag
    #[arg(long, value_name = "I/COUNT", value_parser = parse_shard)]
    shard: Option<Shard>,
    /// Be the front of these shards, in any order; a shard at several addresses has replicas
    #[arg(long, value_name = "ADDR", num_args = 1.., value_delimiter = ',')]
    #[arg(conflicts_with_all = ["library", "shard", "earlier", "threads", "even_work", "keep_old"])]
    front_of: Vec<Address>,
    /// An earlier library to serve too, for --keep-old from the start; it may repeat, the newest first
    #[arg(long, value_name = "FILE.pack")]
    earlier: Vec<PathBuf>,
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
    /// How long to go on serving a library once there is a newer one
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = long_duration)]
    keep_old: Duration,
    #[command(flatten)]
    listen: Listen,
    #[command(flatten)]
    dial: Dial,
}

/// The file that a database serves, and how.
struct LibraryFile {
    path: PathBuf,
    keep_old: Duration,
    libraries: ServedLibraries,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let advice =
        format!("a database serves at most {MOST_LIBRARIES} libraries; give fewer with --earlier");
    ensure!(args.earlier.len() < MOST_LIBRARIES, Usage(advice));
    let mut signals = Signals::catch()?;
    let settings = args.settings();
    let listener = args.listen.bind(args.dial.insecure, None).await?;
    let credentials = listener.credentials();
    let Some(path) = args.library else {
        let dialer = dialer(&args.dial.options())?;
        let shards = Shards::new(args.front_of, dialer.clone());
        tokio::spawn(TlsFiles::new(credentials, Some(dialer)).follow(signals.hangups));
        announce(&listener)?;
        return Ok(mupir_server::serve_front(shards, settings, listener, signals.stop).await?);
    };
    let start = open_all(&path, &args.earlier, args.shard, args.keep_old);
    let Some(libraries) = signals.starting(start).await? else { return Ok(()) };
    let file = LibraryFile { path, keep_old: args.keep_old, libraries: libraries.clone() };
    tokio::spawn(reload(signals.hangups, TlsFiles::new(credentials, None), file));
    announce(&listener)?;
    Ok(mupir_server::serve(libraries, settings, listener, signals.stop).await?)
}

impl Args {
    fn settings(&self) -> Settings {
        let usual = Settings::default();
        Settings {
            operator: self
                .operator
                .as_ref()
                .map(|name| name.trim().to_lowercase())
                .filter(|name| !name.is_empty()),
            max_streams: self.max_streams,
            max_users: self.max_users,
            threads: self
                .threads
                .and_then(|threads| NonZeroUsize::new(threads.into()))
                .unwrap_or(usual.threads),
            even_work_messages: if self.even_work { u32::MAX } else { usual.even_work_messages },
        }
    }
}

/// Says where a server listens, and tells systemd that it has started.
pub(super) fn announce(listener: &Listener) -> Result<()> {
    let mut text = format!("listening on {}", listener.address()?);
    if let Some(address) = listener.metrics_address()? {
        text += &format!("\nmetrics on {address}");
    }
    // A server goes on whether or not anyone reads this.
    let _ = show::print(text);
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        tracing::warn!(%error, "cannot tell systemd that it has started; check NOTIFY_SOCKET");
    }
    Ok(())
}

/// Opens the library again at each of `hangups`, after the TLS files. One that cannot be used leaves the old one.
async fn reload(mut hangups: Signal, mut tls: TlsFiles, file: LibraryFile) {
    let LibraryFile { path, keep_old, libraries } = file;
    while tls.follow_until_hangup(&mut hangups).await.is_some() {
        match open_like(&path, libraries.shard()).await {
            Ok(library) => libraries.replace(library, keep_old),
            Err(error) => {
                tracing::error!(%error, "the library was not reloaded, and the old one stays")
            }
        }
    }
}

/// An earlier library that cannot be used is left out, since the newest still serves.
async fn open_all(
    path: &Path,
    earlier: &[PathBuf],
    shard: Option<Shard>,
    keep_old: Duration,
) -> Result<ServedLibraries> {
    let mut libraries = vec![open(path, shard).await?];
    for path in earlier.iter().filter(|other| *other != path) {
        match open_like(path, libraries[0].shard()).await {
            Ok(library) => libraries.push(library),
            Err(error) => tracing::warn!(%error, "an earlier library is not served"),
        }
    }
    let served = ServedLibraries::new(libraries.pop().expect("the newest is there"));
    for library in libraries.into_iter().rev() {
        served.replace(library, keep_old);
    }
    Ok(served)
}

/// Opens a library that must be served as `shard`, or whole.
async fn open_like(path: &Path, shard: Option<Shard>) -> Result<ServedLibrary> {
    let library = open(path, shard).await?;
    match library.shard().filter(|_| shard.is_none()) {
        Some(stored) => Err(LoadError::Library(path.into(), LibraryError::Shard(stored)).into()),
        None => Ok(library),
    }
}

fn parse_shard(text: &str) -> Result<Shard, String> {
    if let Some((number, count)) = text.split_once('/')
        && let (Ok(number @ 1..), Ok(count)) = (number.trim().parse::<u32>(), count.trim().parse())
        && let Some(shard) = Shard::new(number - 1, count)
    {
        return Ok(shard);
    }
    Err(format!(
        "write the shard's number from 1, and how many there are, as in 2/4; the most is {}",
        limits::SHARDS
    ))
}

async fn open(path: &Path, shard: Option<Shard>) -> Result<ServedLibrary> {
    let bar = Bar::bytes("checking");
    let owned_path = path.to_owned();
    let progress = bar.callback();
    let library =
        blocking(move || ServedLibrary::load(&owned_path, shard, &pack::warn, &*progress)).await?;
    drop(bar);
    if path.is_dir() {
        warn_of_cost(library.manifest())?;
    }
    Ok(library)
}
