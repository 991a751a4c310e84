//! Sending and receiving many datagrams in one system call, where the system can.
//!
//! With one call for each datagram, a core carries only a few hundred Mbit/s.

use std::io::{self, IoSliceMut};

use quinn_udp::{RecvMeta, UdpSocketState};
use socket2::Socket;
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// The most that one call can carry, which is the largest IP packet.
pub(super) const BUNDLE_BYTES: usize = 64 << 10;

/// A socket for one multicast group or broadcast address.
pub(super) struct GroupSocket {
    pub(super) socket: UdpSocket,
    pub(super) state: UdpSocketState,
}

impl GroupSocket {
    pub(super) fn new(socket: Socket) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        Ok(Self { socket: UdpSocket::from_std(socket.into())?, state })
    }

    /// Waits for one or more datagrams. The buffer must have [`BUNDLE_BYTES`] bytes.
    pub(super) async fn receive<'a>(
        &self,
        buffer: &'a mut [u8],
    ) -> io::Result<impl Iterator<Item = &'a mut [u8]> + use<'a>> {
        let mut meta = [RecvMeta::default()];
        let receive =
            || self.state.recv((&self.socket).into(), &mut [IoSliceMut::new(buffer)], &mut meta);
        self.socket.async_io(Interest::READABLE, receive).await?;
        Ok(buffer[..meta[0].len].chunks_mut(meta[0].stride.max(1)))
    }
}
