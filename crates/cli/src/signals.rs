//! The signals that stop a command, and the one that makes a server read its files again.
//!
//! Each is caught before any work starts, since as process 1 an uncaught signal is simply lost.

use std::pin::Pin;
use std::time::Duration;
use std::{fs, io, thread};

use anyhow::{Result, anyhow};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;

/// How long a command may take to notice a signal.
const STUCK_TIME: Duration = Duration::from_secs(3);

/// A server's signals.
pub(crate) struct Signals {
    /// Ends at the first SIGINT or SIGTERM.
    pub(crate) stop: Pin<Box<dyn Future<Output = ()>>>,
    pub(crate) hangups: Signal,
}

impl Signals {
    pub(crate) fn catch() -> io::Result<Self> {
        Ok(Self { stop: Box::pin(stop()?), hangups: signal(SignalKind::hangup())? })
    }

    /// What `start` gives, or `None` if the server is told to stop first.
    pub(crate) async fn starting<T>(
        &mut self,
        start: impl Future<Output = Result<T>>,
    ) -> Result<Option<T>> {
        tokio::select! {
            () = &mut self.stop => Ok(None),
            started = start => started.map(Some),
        }
    }
}

/// Drops `work` on a signal, which removes its unfinished files.
pub(crate) async fn interruptible(work: impl Future<Output = Result<()>>) -> Result<()> {
    let stop = stop()?;
    let mut hangups = if hangup_would_kill() { Some(signal(SignalKind::hangup())?) } else { None };
    let (interrupt, interrupted) = oneshot::channel();
    tokio::spawn(async move {
        let _ = interrupt.send(tokio::select! {
            () = stop => anyhow!("interrupted"),
            Some(()) = async { hangups.as_mut()?.recv().await } => anyhow!("interrupted by a hangup"),
        });
        // This task still runs only if `work` is stuck, as on a pipe that no one reads.
        tokio::time::sleep(STUCK_TIME).await;
        std::process::exit(1);
    });
    tokio::select! {
        biased;
        Ok(error) = interrupted => Err(error),
        result = work => result,
    }
}

/// Runs `work`, which writes no file, on a thread that an interrupted process does not wait for.
pub(crate) async fn detached<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, result) = oneshot::channel();
    thread::Builder::new().spawn(move || sender.send(work()).is_ok())?;
    result.await?
}

fn stop() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Under `nohup` SIGHUP is ignored, and must stay so. Where that cannot be seen, it is left alone.
fn hangup_would_kill() -> bool {
    const HANGUP_BIT: u64 = 1;
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = ignored.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    ignored.is_some_and(|mask| mask & HANGUP_BIT == 0)
}
