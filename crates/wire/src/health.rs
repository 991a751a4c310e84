//! Whether a server can do its work, as its probes report it.

use std::sync::Arc;

use tokio::sync::watch;

/// The health of one server. Clones are the same.
#[derive(Clone, Default)]
pub struct Health(watch::Sender<Condition>);

#[derive(Clone, Default)]
pub(crate) struct Condition {
    is_draining: bool,
    /// What a coordinator, a front or a gateway waits for.
    lack: Option<Arc<str>>,
    round_failed: bool,
    /// What is wrong while it still serves, such as links that fall short of the steady rate.
    trouble: Option<Arc<str>>,
    /// Whether its own certificate has expired, or is not valid yet.
    is_uncertified: bool,
}

impl Health {
    /// Notes whether a coordinator can use its databases, and says whether that is news.
    pub fn set_databases(&self, are_usable: bool) -> bool {
        self.set_lack((!are_usable).then_some("waiting for its databases"))
    }

    /// Notes what keeps a server from being ready, if anything does, and says whether that is news.
    pub fn set_lack(&self, lack: Option<&str>) -> bool {
        let lack = lack.map(Arc::from);
        self.0.send_if_modified(|now| std::mem::replace(&mut now.lack, lack.clone()) != lack)
    }

    /// Whether it could when it last tried.
    pub fn has_databases(&self) -> bool {
        self.0.borrow().lack.is_none()
    }

    /// Notes how a coordinator's last round went.
    pub fn set_round(&self, succeeded: bool) {
        self.0.send_modify(|now| now.round_failed = !succeeded);
    }

    /// Notes what is wrong while it still serves, if anything is.
    pub fn set_trouble(&self, trouble: Option<&str>) {
        self.0.send_modify(|now| now.trouble = trouble.map(Arc::from));
    }

    /// Waits until a coordinator cannot use its databases.
    pub async fn until_databases_are_lost(&self) {
        self.until(|now| now.lack.is_some()).await;
    }

    pub(crate) fn set_certificate(&self, holds: bool) {
        self.0.send_if_modified(|now| std::mem::replace(&mut now.is_uncertified, !holds) == holds);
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
    pub(crate) fn is_ready(&self) -> bool {
        !self.is_draining && !self.is_uncertified && self.lack.is_none()
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.is_ready() && !self.round_failed && self.trouble.is_none()
    }

    pub(crate) fn text(&self) -> &str {
        match self {
            Self { is_draining: true, .. } => "draining",
            Self { is_uncertified: true, .. } => "its certificate has expired, or is not valid yet",
            Self { lack: Some(lack), .. } => lack,
            Self { trouble: Some(trouble), .. } => trouble,
            Self { round_failed: true, .. } => "the last round failed",
            _ => "ok",
        }
    }
}
