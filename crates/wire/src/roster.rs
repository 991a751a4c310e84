//! A server's open connections: how many there may be, and when a silent one is closed.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::task::Context;
use std::time::Duration;

use futures_util::task::AtomicWaker;
use tokio::time::{Instant, sleep};

use crate::lock::lock;
use crate::socket::Observer;
use crate::stream::{SLOWEST_READER, WINDOW};

/// The times below are counted in looks, so a pause of this process closes nothing.
const LOOK_PERIOD: Duration = Duration::from_secs(1);
/// A client has this long for its first byte.
const FIRST_BYTE_LOOKS: u32 = 10;
/// A client that is there answers a ping, which it gets after half of this time.
const SILENT_LOOKS: u32 = 120;
pub(crate) const PING_INTERVAL: Duration = Duration::from_secs(SILENT_LOOKS as u64 / 2);
/// A connection that has been idle for this long may have to make room for a new one.
const IDLE_LOOKS: u32 = 5;
const WARNING_PERIOD: Duration = Duration::from_secs(60);

/// The connections of one port.
pub(crate) struct Roster {
    most: usize,
    open: Mutex<Vec<Weak<Seat>>>,
    /// When the limit was last warned of.
    warned: Mutex<Option<Instant>>,
}

/// The place of one connection, which is free again once this is dropped.
#[derive(Default)]
pub(crate) struct Seat {
    activity: Mutex<Activity>,
    is_closed: AtomicBool,
    task: AtomicWaker,
}

#[derive(Default)]
struct Activity {
    has_spoken: bool,
    /// Looks since a byte came, less those in which the client may have had bytes to read.
    silent_looks: u32,
    /// Looks since a byte went either way.
    idle_looks: u32,
    /// The bytes written since one came.
    burst: u32,
    /// What the slowest client would still have to read of the longest burst. Those bytes can lie in a
    /// relay's buffers, with a ping behind them.
    unread: u32,
}

impl Roster {
    pub(crate) fn new(most: usize) -> Self {
        Self { most, open: Mutex::default(), warned: Mutex::default() }
    }

    /// Waits for a place. At the limit it takes that of the connection that has been idle for longest.
    pub(crate) async fn seat(&self) -> Arc<Seat> {
        while !self.make_room() {
            sleep(LOOK_PERIOD).await;
        }
        let seat = Arc::default();
        lock(&self.open).push(Arc::downgrade(&seat));
        seat
    }

    /// Closes silent connections, for ever.
    pub(crate) async fn watch(&self) {
        loop {
            sleep(LOOK_PERIOD).await;
            for seat in self.seats() {
                if lock(&seat.activity).look() {
                    tracing::debug!("closed a silent connection");
                    seat.close();
                }
            }
        }
    }

    fn make_room(&self) -> bool {
        if lock(&self.open).len() < self.most {
            return true;
        }
        let seats = self.seats();
        if seats.len() < self.most {
            return true;
        }
        self.warn();
        let idle_looks = |seat: &Arc<Seat>| lock(&seat.activity).idle_looks;
        match seats.into_iter().max_by_key(idle_looks) {
            Some(idlest) if idle_looks(&idlest) >= IDLE_LOOKS => {
                idlest.close();
                true
            }
            _ => false,
        }
    }

    /// Forgets the connections that have ended, and gives the others.
    fn seats(&self) -> Vec<Arc<Seat>> {
        let mut open = lock(&self.open);
        open.retain(|seat| seat.upgrade().is_some_and(|seat| !seat.is_closed.load(Relaxed)));
        open.iter().filter_map(Weak::upgrade).collect()
    }

    fn warn(&self) {
        let mut warned = lock(&self.warned);
        if warned.is_none_or(|time| time.elapsed() >= WARNING_PERIOD) {
            *warned = Some(Instant::now());
            tracing::warn!(
                limit = self.most,
                "a port has all the connections that it may, so idle ones are closed and new ones \
                 wait; for gRPC, raise --max-connections"
            );
        }
    }
}

impl Seat {
    fn close(&self) {
        self.is_closed.store(true, Relaxed);
        self.task.wake();
    }
}

impl Activity {
    /// Counts one period, and says whether the client has now been silent for too long.
    fn look(&mut self) -> bool {
        self.idle_looks = self.idle_looks.saturating_add(1);
        self.burst = self.burst.saturating_sub(SLOWEST_READER);
        self.unread = self.unread.saturating_sub(SLOWEST_READER);
        if self.unread == 0 {
            self.silent_looks += 1;
        }
        self.silent_looks > if self.has_spoken { SILENT_LOOKS } else { FIRST_BYTE_LOOKS }
    }
}

impl Observer for Arc<Seat> {
    fn check(&self, context: &Context<'_>) -> io::Result<()> {
        self.task.register(context.waker());
        match self.is_closed.load(Relaxed) {
            true => Err(io::ErrorKind::TimedOut.into()),
            false => Ok(()),
        }
    }

    fn read(&self, result: Result<usize, &io::Error>) {
        if result.is_ok_and(|bytes| bytes > 0) {
            let mut activity = lock(&self.activity);
            *activity =
                Activity { has_spoken: true, unread: activity.unread, ..Activity::default() };
        }
    }

    fn wrote(&self, bytes: usize) {
        let mut activity = lock(&self.activity);
        activity.idle_looks = 0;
        activity.burst = (activity.burst as usize + bytes).min(WINDOW as usize) as u32;
        activity.unread = activity.unread.max(activity.burst);
    }
}
