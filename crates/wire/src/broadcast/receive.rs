//! Driving a receiver with a real socket.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;

use bytes::Bytes;
use futures_util::stream::FuturesUnordered;
use futures_util::{Stream, StreamExt};
use tokio::sync::mpsc;

use super::offload::{BUNDLE_BYTES, GroupSocket};
use super::protocol::{Counts, Fallback, Gathered, Receiver};
use super::socket;
use crate::pb;
use crate::stream::blocking;

/// How listening to a transfer went.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Heard {
    /// Why the rest must come by other means, or `None` if the whole stream arrived.
    pub fallback: Option<Fallback>,
    /// How many bytes from the start of the stream went into the sink.
    pub delivered: u64,
    /// What arrived at the socket.
    pub counts: Counts,
}

/// Hears one transfer, and puts its bytes into `sink` in order, a block at a time.
///
/// `local` is this end of the control connection, and picks the interface to join the group on.
/// A source may pause for any time, so there is no timeout here: end `notices` when the control
/// connection fails. Closing `sink` leaves the transfer.
pub async fn listen(
    offer: pb::Offer,
    local: SocketAddr,
    notices: impl Stream<Item = pb::Notice>,
    feedback: mpsc::Sender<pb::Feedback>,
    sink: mpsc::Sender<Bytes>,
) -> Heard {
    let mut notices = pin!(notices);
    let mut listener = match Receiving::join(&offer, local) {
        Ok(listener) => listener,
        Err(reason) => {
            leave(&feedback, notices.next()).await;
            return Heard { fallback: Some(reason), ..Heard::default() };
        }
    };

    let fallback = tokio::select! {
        notice = notices.next() => Some(notice.map_or(Fallback::Stopped, Fallback::from)),
        result = listener.receive(&feedback, &sink) => {
            if result.is_err() {
                leave(&feedback, notices.next()).await;
            }
            result.err()
        }
    };
    let fallback = fallback.map(|fallback| socket::explain(fallback, &listener.socket));
    let receiver = listener.receiver;
    Heard {
        fallback: fallback.filter(|_| !receiver.is_complete()),
        delivered: receiver.delivered_bytes(),
        counts: receiver.counts(),
    }
}

/// Tells the sender not to wait for this listener, unless a notice shows that it knows.
async fn leave(feedback: &mpsc::Sender<pb::Feedback>, notice: impl Future) {
    tokio::select! {
        biased;
        _ = feedback.send(pb::Feedback { leaving: true, ..Default::default() }) => {}
        _ = notice => {}
    }
}

struct Receiving {
    socket: GroupSocket,
    receiver: Receiver,
}

impl Receiving {
    fn join(offer: &pb::Offer, local: SocketAddr) -> Result<Self, Fallback> {
        let receiver = Receiver::new(offer)?;
        let address =
            offer.address.parse().map_err(|_| Fallback::Offer("an unreadable address"))?;
        let socket = socket::listening(address, local);
        Ok(Self { socket: socket.map_err(|error| Fallback::Socket(error.to_string()))?, receiver })
    }

    async fn receive(
        &mut self,
        feedback: &mpsc::Sender<pb::Feedback>,
        sink: &mpsc::Sender<Bytes>,
    ) -> Result<(), Fallback> {
        // The socket is read while a block is decoded or waits for the sink, since its buffer may
        // hold only a millisecond of datagrams. One block at a time keeps them in order.
        let mut delivery = FuturesUnordered::new();
        let mut buffer = vec![0; BUNDLE_BYTES];
        loop {
            if let Some(report) = self.receiver.next_report() {
                feedback.send(report).await.map_err(|_| Fallback::Stopped)?;
            }
            if self.receiver.is_complete() {
                return Ok(());
            }
            if delivery.is_empty() {
                delivery.extend(self.receiver.next_block().map(|block| deliver(block, sink)));
            }

            tokio::select! {
                Some(result) = delivery.next() => {
                    result?;
                    self.receiver.confirm();
                }
                datagrams = self.socket.receive(&mut buffer) => {
                    for datagram in datagrams.map_err(unreadable)? {
                        self.receiver.hear(datagram);
                    }
                }
                () = sink.closed() => return Err(Fallback::Left),
            }
        }
    }
}

async fn deliver(block: Gathered, sink: &mpsc::Sender<Bytes>) -> Result<(), Fallback> {
    let bytes = blocking(|| block.decode()).await.ok_or(Fallback::Confused)?;
    sink.send(bytes).await.map_err(|_| Fallback::Left)
}

fn unreadable(error: io::Error) -> Fallback {
    Fallback::Socket(format!("cannot read the broadcast socket: {error}; check the interface"))
}
