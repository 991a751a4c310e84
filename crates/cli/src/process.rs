//! The process around a command: its runtime and its logs.

use std::time::Duration;

use anyhow::Result;

use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use crate::show;

/// How long threads get to remove their unfinished files after a failure.
const CLEAN_UP_TIME: Duration = Duration::from_secs(2);
/// Raised by a write past the limit on file size. Caught, it lets the write fail as on a full disk.
const SIGXFSZ: i32 = 25;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

/// Wrong usage that the argument parser cannot see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(pub(crate) String);

pub(crate) fn log(format: LogFormat, server: bool) {
    let filter = EnvFilter::try_from_default_env();
    let filter = filter.unwrap_or_else(|_| EnvFilter::new(if server { "info" } else { "warn" }));
    let logs = tracing_subscriber::fmt().log_internal_errors(false).with_env_filter(filter);
    match format {
        LogFormat::Text => logs.with_writer(show::stderr).init(),
        LogFormat::Json => logs.with_writer(show::stderr).json().init(),
    }
}

pub(crate) fn run(command: impl Future<Output = Result<()>>) -> Result<()> {
    // A round holds a file for each user, and a coordinator a socket.
    let _ = rlimit::increase_nofile_limit(1 << 16);
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(async {
        let _caught = signal(SignalKind::from_raw(SIGXFSZ))?;
        command.await
    });
    runtime.shutdown_timeout(if result.is_ok() { Duration::ZERO } else { CLEAN_UP_TIME });
    result
}
