//! Driving a sender with a real socket and clock.

use std::io;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use tokio::sync::{mpsc, oneshot};

use super::host::SocketError;
use super::protocol::{Cipher, Geometry, Outcome, Pacer, Sender, Verdict};
use super::send_socket::SendSocket;
use super::subscription::Report;
use super::totals::Totals;
use crate::lock::lock;

/// One stream that is ready to be sent. Dropping it makes its listeners fall back.
pub struct Transfer {
    pub(super) link: Arc<SharedLink>,
    pub(super) socket: SendSocket,
    pub(super) geometry: Geometry,
    pub(super) cipher: Cipher,
    pub(super) reports: mpsc::Receiver<Report>,
    /// The way to each subscription that has no outcome yet.
    pub(super) outcomes: Vec<Option<oneshot::Sender<Outcome>>>,
}

/// Why a transfer could not start or go on.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum TransferError {
    #[error("{0} bytes are more than one broadcast can carry; send at most 1 TiB at a time")]
    Length(u64),
    #[error("cannot draw a key; check that this process may use the system's random generator")]
    Key,
    #[error("the data to broadcast ended early; look for an earlier error of its source")]
    Source,
    #[error("cannot send a datagram: {0}; check that the interface is up, and the firewall")]
    Send(io::Error),
    #[error(transparent)]
    Socket(#[from] SocketError),
}

/// What the transfers of a broadcaster share.
pub(super) struct SharedLink {
    pub(super) pacer: Mutex<Pacer>,
    pub(super) totals: Mutex<Totals>,
}

/// A transfer under way.
struct Running {
    link: Arc<SharedLink>,
    socket: SendSocket,
    sender: Sender,
    reports: mpsc::Receiver<Report>,
    outcomes: Vec<Option<oneshot::Sender<Outcome>>>,
    totals: Totals,
}

impl Transfer {
    /// Waits briefly for the listeners to join, and sends `source` until all are done or dropped.
    /// Call it as the offers go out, since the time to join counts from here.
    ///
    /// The source is read only as fast as it is sent, and never beyond the transfer's length. After
    /// an error, all listeners that were left have been told to fall back.
    pub async fn run(self, source: impl Stream<Item = Bytes>) -> Result<Totals, TransferError> {
        let Self { link, socket, geometry, cipher, reports, outcomes } = self;
        let sender = Sender::new(geometry, cipher, outcomes.len(), Instant::now());
        let mut running =
            Running { link, socket, sender, reports, outcomes, totals: Totals::default() };

        let result = running.send(source).await;
        running.sender.stop();
        running.announce_verdicts();
        result.map(|()| running.totals)
    }
}

impl Running {
    async fn send(&mut self, source: impl Stream<Item = Bytes>) -> Result<(), TransferError> {
        let mut source = pin!(source);
        let mut unread = Bytes::new();
        loop {
            self.notice_dropped_seats();
            self.transmit().await.map_err(TransferError::Send)?;
            self.announce_verdicts();
            if self.sender.is_over() {
                return Ok(());
            }

            // If the sender still wants data after this, none is left unread.
            self.sender.fill(&mut unread);
            tokio::select! {
                Some(report) = self.reports.recv() => self.take_reports(report),
                data = source.next(), if self.sender.wants_data() => {
                    unread = data.ok_or(TransferError::Source)?;
                    self.sender.fill(&mut unread);
                    tokio::task::coop::consume_budget().await;
                }
                () = wait_until(self.sender.wake_at()) => {}
            }
        }
    }

    /// Takes the reports that are waiting too, so that none ages behind turns of sending.
    fn take_reports(&mut self, first: Report) {
        let waiting = self.reports.len();
        let others = (0..waiting).filter_map(|_| self.reports.try_recv().ok());
        for Report { listener, feedback } in [first].into_iter().chain(others) {
            self.sender.report(Instant::now(), listener, &feedback, &mut self.link.pacer());
        }
    }

    fn notice_dropped_seats(&mut self) {
        for (listener, subscription) in self.outcomes.iter().enumerate() {
            if subscription.as_ref().is_some_and(oneshot::Sender::is_closed) {
                self.sender.leave(listener);
            }
        }
    }

    async fn transmit(&mut self) -> io::Result<()> {
        let batch = self.sender.transmit(Instant::now(), &mut self.link.pacer());
        self.socket.send(&batch).await?;
        for datagram in batch {
            let bytes = self.link.pacer().frame_bytes(datagram.bytes.len()) as u64;
            self.count(Totals {
                datagrams: 1,
                repairs: datagram.repair.into(),
                bytes,
                fallbacks: 0,
            });
        }
        Ok(())
    }

    fn announce_verdicts(&mut self) {
        while let Some(Verdict { listener, outcome }) = self.sender.next_verdict() {
            self.count(Totals {
                fallbacks: (outcome != Outcome::Done).into(),
                ..Totals::default()
            });
            if let Some(subscription) = self.outcomes[listener].take() {
                let _ = subscription.send(outcome);
            }
        }
    }

    fn count(&mut self, more: Totals) {
        self.totals.add(more);
        self.link.totals().add(more);
    }
}

impl SharedLink {
    pub(super) fn pacer(&self) -> MutexGuard<'_, Pacer> {
        lock(&self.pacer)
    }

    pub(super) fn totals(&self) -> MutexGuard<'_, Totals> {
        lock(&self.totals)
    }
}

/// A timer rounds up to the next millisecond, which a sender that is behind cannot spare.
async fn wait_until(time: Instant) {
    if time > Instant::now() {
        tokio::time::sleep_until(time.into()).await;
    } else {
        tokio::task::yield_now().await;
    }
}
