//! Whether a server can do its work, as its probes report it.

use tokio::sync::watch;

/// A server's condition.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Condition {
    /// Healthy and ready.
    #[default]
    Serving,
    /// A coordinator cannot use its databases, and keeps trying.
    NoDatabases,
    /// A coordinator's last round failed. It is not healthy but stays ready, since only another
    /// round can show that the fault is gone.
    RoundFailed,
    /// It has been told to stop.
    Draining,
}

/// The condition of one server. Clones are the same.
#[derive(Clone, Default)]
pub struct Health(watch::Sender<Condition>);

impl Condition {
    pub(crate) fn is_ready(self) -> bool {
        matches!(self, Self::Serving | Self::RoundFailed)
    }

    pub(crate) fn text(self) -> &'static str {
        match self {
            Self::Serving => "ok",
            Self::NoDatabases => "waiting for its databases",
            Self::RoundFailed => "the last round failed",
            Self::Draining => "draining",
        }
    }
}

impl Health {
    /// Moves to `new` if the condition is now one of `from`, and says whether it did.
    pub fn change(&self, from: &[Condition], new: Condition) -> bool {
        self.0.send_if_modified(|condition| {
            let applies = from.contains(condition);
            *condition = if applies { new } else { *condition };
            applies
        })
    }

    /// Waits until the condition is `wanted`.
    pub async fn until(&self, wanted: Condition) {
        // The sender is `self`, so the channel cannot close.
        let _ = self.0.subscribe().wait_for(|&condition| condition == wanted).await;
    }

    pub(crate) fn drain(&self) {
        self.0.send_replace(Condition::Draining);
    }

    pub(crate) fn watch(&self) -> watch::Receiver<Condition> {
        self.0.subscribe()
    }
}
