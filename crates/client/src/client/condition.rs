//! How a client's rounds and updates are going, for a gateway to show.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use mupir_wire::internal::lock;

use crate::client::handle::Client;
use crate::client::route::Route;

/// None of it depends on a demand. A coordinator's user learns nothing here of its site's rounds.
#[derive(Clone, Default)]
#[allow(missing_docs)]
pub struct Condition {
    /// Whether it is fetching a newer library.
    pub is_updating: bool,
    /// How its links fall short of the steady rate, if they do.
    pub shortfall: Option<String>,
    pub late_rounds: u64,
    pub left_out_rounds: u64,
    /// Each database's address, and how often it was silent and seemed to lie.
    pub faults: Vec<(String, u64, u64)>,
}

/// Counts the updates that are under way.
#[derive(Default)]
pub(crate) struct Updates(Arc<()>);

impl Updates {
    /// One lasts until this is dropped.
    pub(crate) fn begin(&self) -> Arc<()> {
        self.0.clone()
    }

    fn are_under_way(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

impl Client {
    /// It sends nothing.
    #[doc(hidden)]
    pub fn condition(&self) -> Condition {
        let mut condition = Condition::default();
        if let Route::Direct(direct) = &self.inner.route {
            let clock = lock(&direct.host.clock);
            condition.shortfall.clone_from(&clock.shortfall);
            condition.late_rounds = clock.late_rounds;
            condition.left_out_rounds = clock.left_out_rounds;
            for (address, standing) in direct.host.connections.servers.standings() {
                let (silences, lies) = (&standing.silences, &standing.lies);
                condition.faults.push((
                    address.to_string(),
                    silences.load(Relaxed),
                    lies.load(Relaxed),
                ));
            }
        }
        condition.is_updating = self.inner.updates.are_under_way();
        condition
    }
}
