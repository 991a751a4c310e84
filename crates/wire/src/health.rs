//! Whether a server can do its work, as its probes report it.

use tokio::sync::watch;

/// The health of one server. Clones are the same.
#[derive(Clone, Default)]
pub struct Health(watch::Sender<Condition>);

#[derive(Clone, Copy, Default)]
pub(crate) struct Condition {
    is_draining: bool,
    lacks_databases: bool,
    round_failed: bool,
}

impl Health {
    /// Notes whether a coordinator can use its databases, and says whether that is news.
    pub fn set_databases(&self, are_usable: bool) -> bool {
        self.0.send_if_modified(|now| {
            std::mem::replace(&mut now.lacks_databases, !are_usable) == are_usable
        })
    }

    /// Whether it could when it last tried.
    pub fn has_databases(&self) -> bool {
        !self.0.borrow().lacks_databases
    }

    /// Notes how a coordinator's last round went.
    pub fn set_round(&self, succeeded: bool) {
        self.0.send_modify(|now| now.round_failed = !succeeded);
    }

    /// Waits until a coordinator cannot use its databases.
    pub async fn until_databases_are_lost(&self) {
        self.until(|now| now.lacks_databases).await;
    }

    pub(crate) fn drain(&self) {
        self.0.send_modify(|now| now.is_draining = true);
    }

    pub(crate) async fn until_draining(&self) {
        self.until(|now| now.is_draining).await;
    }

    pub(crate) fn watch(&self) -> watch::Receiver<Condition> {
        self.0.subscribe()
    }

    async fn until(&self, holds: fn(&Condition) -> bool) {
        // The sender is `self`, so the channel cannot close.
        let _ = self.watch().wait_for(holds).await;
    }
}

impl Condition {
    /// A failed round leaves a coordinator ready, since only another can show that the fault is gone.
    pub(crate) fn is_ready(self) -> bool {
        !self.is_draining && !self.lacks_databases
    }

    pub(crate) fn is_healthy(self) -> bool {
        self.is_ready() && !self.round_failed
    }

    pub(crate) fn text(self) -> &'static str {
        match self {
            Self { is_draining: true, .. } => "draining",
            Self { lacks_databases: true, .. } => "waiting for its databases",
            Self { round_failed: true, .. } => "the last round failed",
            _ => "ok",
        }
    }
}
