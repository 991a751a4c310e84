//! The process around a command: runtime, logs and exit status.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use mupir_client::{Error, RequestError};
use mupir_core::PlanError;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use crate::environment::Places;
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

pub(crate) fn run(command: impl Future<Output = Result<()>>, places: &Places) -> ExitCode {
    // A round holds a file for each user, and a coordinator a socket.
    let _ = rlimit::increase_nofile_limit(1 << 16);
    let result = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(async {
            let _caught = signal(SignalKind::from_raw(SIGXFSZ))?;
            command.await
        });
        runtime.shutdown_timeout(if result.is_ok() { Duration::ZERO } else { CLEAN_UP_TIME });
        result
    });
    let Err(error) = result else { return ExitCode::SUCCESS };
    // The reader has all that it wanted.
    if error.is::<show::ClosedPipe>() {
        return ExitCode::SUCCESS;
    }
    let text = error.to_string();
    let lines: Vec<String> = text.lines().map(show::escape).chain(places.notes(&text)).collect();
    show::note(format!("error: {}", lines.join("\n")));
    ExitCode::from(if is_usage(&error) { 2 } else { 1 })
}

fn is_usage(error: &anyhow::Error) -> bool {
    let of_client =
        |error: &Error| matches!(error, Error::Plan(_) | Error::Request(RequestError::User { .. }));
    match error.downcast_ref() {
        Some(mupir_lab::Error::Client(error)) => of_client(error),
        Some(error) => matches!(error, mupir_lab::Error::Plan(_) | mupir_lab::Error::Case(_)),
        None => {
            error.downcast_ref().is_some_and(of_client)
                || error.is::<PlanError>()
                || error.is::<Usage>()
        }
    }
}
