//! Where calls wait for a round.

use std::collections::{HashMap, HashSet};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use mupir_wire::internal::lock;
use tokio::sync::Notify;
use tokio::time::timeout;

/// Calls that one user of a coordinator may have waiting.
pub const MOST_WAITING: usize = 64;

/// A user has as many calls waiting as it may.
#[derive(Debug, thiserror::Error)]
#[error("this user is at the limit of {MOST_WAITING} waiting requests; try again later")]
pub struct QueueFull;

/// Something that waits in a [`Queue`].
pub trait Queued {
    /// Its user, from 0.
    fn user(&self) -> u32;

    /// Calls of one user that have the same number here, other than 0, may share a round.
    fn client(&self) -> u64 {
        0
    }

    /// Whether no one waits for its reply any more.
    fn has_left(&self) -> bool;

    /// Whether it has already waited for a window.
    fn is_due(&self) -> bool {
        false
    }
}

/// Calls in the order of their arrival. No call waits on a user: only on the window.
pub struct Queue<T> {
    /// The users of a coordinator's site. Others may come too, but no one waits for them.
    users: Option<u32>,
    calls: Mutex<Vec<T>>,
    arrival: Notify,
}

impl<T: Queued> Queue<T> {
    /// With `users`, a round leaves as soon as they have all called, and each may have only so many
    /// calls waiting.
    pub fn new(users: Option<u32>) -> Self {
        Self { users, calls: Mutex::default(), arrival: Notify::new() }
    }

    /// Queues `calls` together.
    ///
    /// A call whose user has left keeps its place, so that no one waits for that user, until the user
    /// calls again.
    pub fn enter(&self, calls: Vec<T>) -> Result<(), QueueFull> {
        let mut waiting = self.calls();
        for user in calls.iter().map(T::user).filter(|_| self.users.is_some()) {
            waiting.retain(|call| call.user() != user || !call.has_left());
            if waiting.iter().filter(|call| call.user() == user).count() >= MOST_WAITING {
                return Err(QueueFull);
            }
        }
        waiting.extend(calls);
        self.arrival.notify_one();
        Ok(())
    }

    /// Waits for a first call, and then until all users have called or `window` has passed. It takes
    /// each user's first call, with the others of the same client, unless `is_alike` turns one down.
    pub async fn next(&self, window: Duration, mut is_alike: impl FnMut(&T) -> bool) -> Vec<T> {
        self.until(|calls| !calls.is_empty()).await;
        let _ = timeout(window, self.until(|calls| self.is_complete(calls))).await;

        let mut clients: HashMap<u32, u64> = HashMap::new();
        let is_taken = |call: &mut T| {
            let is_first = !clients.contains_key(&call.user());
            let client = *clients.entry(call.user()).or_insert(call.client());
            (is_first || (client != 0 && client == call.client())) && is_alike(call)
        };
        self.calls().extract_if(.., is_taken).collect()
    }

    /// Queues the rest of a call that has had a turn. It has been admitted already.
    pub(crate) fn put_last(&self, call: T) {
        self.calls().push(call);
        self.arrival.notify_one();
    }

    /// Puts calls that a round had no room for before all others.
    pub(crate) fn put_back(&self, calls: Vec<T>) {
        self.calls().splice(..0, calls);
    }

    pub(crate) async fn until(&self, ready: impl Fn(&[T]) -> bool) {
        while !ready(&self.calls()) {
            self.arrival.notified().await;
        }
    }

    pub(crate) fn calls(&self) -> MutexGuard<'_, Vec<T>> {
        lock(&self.calls)
    }

    fn is_complete(&self, calls: &[T]) -> bool {
        if calls.iter().any(T::is_due) {
            return true;
        }
        let Some(users) = self.users.filter(|&users| calls.len() >= users as usize) else {
            return false;
        };
        let callers: HashSet<u32> =
            calls.iter().map(T::user).filter(|&user| user < users).collect();
        callers.len() == users as usize
    }
}
