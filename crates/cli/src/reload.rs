//! Reading a server's TLS files again: at SIGHUP, and whenever one of them changes.

use std::time::Duration;

use mupir_wire::internal::{Credentials, Dialer, TlsError};
use tokio::signal::unix::Signal;
use tokio::time::{Instant, sleep};

/// How often the files are looked at. A change is read one period after it is seen, so that a certificate and
/// its key are read together.
const LOOK_PERIOD: Duration = Duration::from_secs(2);
/// Files that were refused are tried again after this time, since a certificate may have become valid.
const RETRY_PAUSE: Duration = Duration::from_secs(60);

/// What a server shows its clients, and what it shows its own servers.
pub(crate) struct TlsFiles {
    credentials: Credentials,
    dialer: Option<Dialer>,
    retry_at: Option<Instant>,
}

impl TlsFiles {
    pub(crate) fn new(credentials: Credentials, dialer: Option<Dialer>) -> Self {
        Self { credentials, dialer, retry_at: None }
    }

    /// Keeps them up to date for ever.
    pub(crate) async fn follow(mut self, mut hangups: Signal) {
        while self.follow_until_hangup(&mut hangups).await.is_some() {}
    }

    /// Keeps them up to date until the next of `hangups`, at which it reads them too.
    pub(crate) async fn follow_until_hangup(&mut self, hangups: &mut Signal) -> Option<()> {
        loop {
            tokio::select! {
                hangup = hangups.recv() => {
                    self.reload();
                    return hangup;
                }
                () = self.until_due() => self.reload(),
            }
        }
    }

    async fn until_due(&self) {
        while !self.have_changed() && self.retry_at.is_none_or(|time| Instant::now() < time) {
            sleep(LOOK_PERIOD).await;
        }
        sleep(LOOK_PERIOD).await;
    }

    fn have_changed(&self) -> bool {
        self.credentials.have_changed() || self.dialer.as_ref().is_some_and(Dialer::has_changed)
    }

    /// Whatever cannot be used stays as it was, and holds no other back.
    fn reload(&mut self) {
        self.retry_at = None;
        if let Some(errors) = self.dialer.as_ref().map(Dialer::reload) {
            self.note("for servers", &errors);
        }
        self.note("for clients", &self.credentials.reload());
    }

    fn note(&mut self, files: &str, errors: &[TlsError]) {
        if errors.is_empty() {
            tracing::info!(files, "reloaded");
        }
        for error in errors {
            tracing::error!(files, %error, "not reloaded, so the old one stays");
            if matches!(error, TlsError::Certificate(..) | TlsError::Read(..)) {
                self.retry_at = Some(Instant::now() + RETRY_PAUSE);
            }
        }
    }
}
