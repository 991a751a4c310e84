//! Where users wait for a round.

use std::collections::HashSet;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Notify, oneshot};
use tokio::time::timeout;
use tonic::Status;

/// Calls that one user may have waiting.
const QUEUE: usize = 64;

/// A round takes the first call of each user. So a second call waits for the next round, and no call
/// waits on a user: only on the window.
pub(super) struct Lobby<T, R> {
    /// The users of the site. Others may come too, but no one waits for them.
    users: u32,
    /// In the order of arrival.
    queue: Mutex<Vec<Guest<T, R>>>,
    arrival: Notify,
}

/// A waiting call, and the way to answer it.
pub(super) struct Guest<T, R> {
    user: u32,
    pub(super) wish: T,
    reply: oneshot::Sender<Result<R, Status>>,
}

impl<T, R> Lobby<T, R> {
    pub(super) fn new(users: u32) -> Self {
        Self { users, queue: Mutex::default(), arrival: Notify::new() }
    }

    /// Queues a call, and gives the wait for its reply.
    ///
    /// A call whose user has left keeps its place, so that no one waits for that user, until the
    /// user calls again.
    pub(super) fn enter(
        &self,
        user: u32,
        wish: T,
    ) -> Result<impl Future<Output = Result<R, Status>> + use<T, R>, Status> {
        let mut queue = self.queue();
        queue.retain(|guest| guest.user != user || !guest.reply.is_closed());
        if queue.iter().filter(|guest| guest.user == user).count() == QUEUE {
            let text =
                format!("this user is at the limit of {QUEUE} waiting requests; try again later");
            return Err(Status::resource_exhausted(text));
        }
        let (reply, replied) = oneshot::channel();
        queue.push(Guest { user, wish, reply });
        self.arrival.notify_one();
        Ok(async { replied.await.map_err(stopped)? })
    }

    /// Waits for a first call, and then until all users have called or `window` has passed. A call
    /// that `has_room` turns down keeps its place for a later round.
    pub(super) async fn next(
        &self,
        window: Duration,
        mut has_room: impl FnMut(&T) -> bool,
    ) -> Vec<Guest<T, R>> {
        self.until(|queue| !queue.is_empty()).await;
        let all_called = |queue: &[Guest<T, R>]| {
            let of_site = queue.iter().map(|guest| guest.user).filter(|&user| user < self.users);
            queue.len() >= self.users as usize
                && of_site.collect::<HashSet<u32>>().len() == self.users as usize
        };
        let _ = timeout(window, self.until(all_called)).await;
        let mut seen: HashSet<u32> = HashSet::new();
        let is_taken = |guest: &mut Guest<T, R>| seen.insert(guest.user) && has_room(&guest.wish);
        self.queue().extract_if(.., is_taken).collect()
    }

    async fn until(&self, ready: impl Fn(&[Guest<T, R>]) -> bool) {
        while !ready(&self.queue()) {
            self.arrival.notified().await;
        }
    }

    fn queue(&self) -> MutexGuard<'_, Vec<Guest<T, R>>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T, R> Guest<T, R> {
    /// It does not matter whether the user is still there.
    pub(super) fn reply(self, reply: Result<R, Status>) {
        let _ = self.reply.send(reply);
    }
}

pub(super) fn stopped<E>(_: E) -> Status {
    Status::unavailable("the coordinator is stopping; ask again")
}
