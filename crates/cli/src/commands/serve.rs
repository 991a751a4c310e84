//! `mupir serve`.

use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use mupir_server::{Library, LibraryError, Settings};
use mupir_wire::internal::{Listener, map};

use super::pack;
use crate::flags::Listen;
use crate::process::stop_signal;
use crate::progress::Bar;
use crate::show;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A packed library, or a folder to pack into a temporary file first
    #[arg(value_name = "DIR_OR_FILE")]
    library: PathBuf,
    /// A name that all your replicas share, so that clients count them as one server
    #[arg(long, value_name = "NAME")]
    operator: Option<String>,
    /// Calls served at once
    #[arg(long, value_name = "COUNT", default_value = "256", value_parser = clap::value_parser!(u16).range(1..))]
    max_streams: u16,
    /// Users in one query, which bounds its work
    #[arg(long, value_name = "COUNT", default_value = "4096", value_parser = clap::value_parser!(u32).range(1..=4096))]
    max_users: u32,
    /// Threads that compute answers [default: one for each core]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(1..))]
    threads: Option<u8>,
    /// Allow plain text off loopback; whoever reads the links learns the demands
    #[arg(long)]
    insecure: bool,
    /// Exit when standard input closes
    #[arg(long, hide = true)]
    until_input_ends: bool,
    #[command(flatten)]
    listen: Listen,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    if args.until_input_ends {
        std::thread::spawn(|| {
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
            std::process::exit(0)
        });
    }
    let listener = args.listen.bind(args.insecure, false).await?;
    let library = open(&args.library).await?;
    let threads = args.threads.and_then(|threads| NonZeroUsize::new(threads.into()));
    let threads =
        threads.or(std::thread::available_parallelism().ok()).unwrap_or(NonZeroUsize::MIN);
    let Args { operator, max_streams, max_users, .. } = args;
    let settings = Settings { operator, max_streams, max_users, threads };
    let stop = ready(&listener)?;
    Ok(mupir_server::serve(library, settings, listener, stop).await?)
}

/// Says where a server listens, and gives the signal that stops it.
pub(super) fn ready(listener: &Listener) -> Result<impl Future<Output = ()> + use<>> {
    let (stop, mut text) = (stop_signal()?, format!("listening on {}", listener.address()?));
    text.extend(listener.metrics_address()?.map(|address| format!("\nmetrics on {address}")));
    // A server goes on whether or not anyone reads this.
    let _ = show::print(text);
    Ok(stop)
}

async fn open(path: &Path) -> Result<Library> {
    let unreadable = |error: io::Error| {
        anyhow!("cannot read {path:?}: {error}; check the path and its permissions")
    };
    let metadata = path.metadata().map_err(unreadable)?;
    let file = if metadata.is_dir() {
        let file = tempfile::tempfile();
        let file =
            file.map_err(|error| anyhow!("cannot make a temporary file: {error}; set TMPDIR"))?;
        pack::to_file(pack::scan(path, None).await?, file.try_clone()?).await?;
        file
    } else if metadata.is_file() {
        File::open(path).map_err(unreadable)?
    } else {
        bail!("library {path:?}: {}", LibraryError::Foreign)
    };
    let bar = Bar::bytes("checking");
    Library::open(map(&file).map_err(unreadable)?, &*bar.callback())
        .map_err(|error| anyhow!("library {path:?}: {error}"))
}
