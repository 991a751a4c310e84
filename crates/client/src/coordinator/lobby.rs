//! Where requests wait for a round.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::timeout;
use tonic::Status;

/// Requests that one user may have waiting.
const QUEUE: usize = 64;

/// A queue for each user. A round takes the head of each, so a second request waits for the next
/// round, and no request waits on a user: only on the window.
pub(super) struct Lobby<T> {
    queues: Mutex<Vec<VecDeque<T>>>,
    arrival: Notify,
}

impl<T> Lobby<T> {
    pub(super) fn new(users: u32) -> Self {
        let queues = (0..users).map(|_| VecDeque::new()).collect();
        Self { queues: Mutex::new(queues), arrival: Notify::new() }
    }

    /// A request whose user has left keeps its place, so that no one waits for that user, until
    /// the user asks again.
    pub(super) fn enter(
        &self,
        user: u32,
        request: T,
        has_left: fn(&T) -> bool,
    ) -> Result<(), Status> {
        let mut queues = self.queues();
        let no_user = || Status::failed_precondition("the site's plan has no such user");
        let queue = queues.get_mut(user as usize).ok_or_else(no_user)?;
        queue.retain(|request| !has_left(request));
        if queue.len() == QUEUE {
            let text =
                format!("this user is at the limit of {QUEUE} waiting requests; try again later");
            return Err(Status::resource_exhausted(text));
        }
        queue.push_back(request);
        self.arrival.notify_one();
        Ok(())
    }

    /// Waits for a first request, and then until all users have asked or `window` has passed.
    pub(super) async fn next(&self, window: Duration) -> Vec<Option<T>> {
        self.until(|queues| !queues.iter().all(VecDeque::is_empty)).await;
        let _ = timeout(window, self.until(|queues| !queues.iter().any(VecDeque::is_empty))).await;
        self.queues().iter_mut().map(VecDeque::pop_front).collect()
    }

    async fn until(&self, ready: fn(&[VecDeque<T>]) -> bool) {
        while !ready(&self.queues()) {
            self.arrival.notified().await;
        }
    }

    fn queues(&self) -> MutexGuard<'_, Vec<VecDeque<T>>> {
        self.queues.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
