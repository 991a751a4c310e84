//! Sending and receiving many datagrams in one system call, where the system can.
//!
//! With one call for each datagram, a core carries only a few hundred Mbit/s.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;

use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use socket2::Socket;
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::protocol::{Encrypted, MAX_DATAGRAM_BYTES};

/// The most that one call can carry, which is the largest IP packet.
pub(super) const BUNDLE_BYTES: usize = 64 << 10;
/// How many datagrams fit in that beside its headers.
const BUNDLE_DATAGRAMS: usize = BUNDLE_BYTES / MAX_DATAGRAM_BYTES - 1;

/// A socket for one multicast group or broadcast address.
pub(super) struct GroupSocket {
    socket: UdpSocket,
    state: UdpSocketState,
    address: SocketAddr,
}

impl GroupSocket {
    pub(super) fn new(socket: Socket, address: SocketAddr) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        Ok(Self { socket: UdpSocket::from_std(socket.into())?, state, address })
    }

    /// Sends datagrams that are all of one length.
    pub(super) async fn send(&self, mut datagrams: &[Encrypted]) -> io::Result<()> {
        while !datagrams.is_empty() {
            let most = self.state.max_gso_segments().clamp(1, BUNDLE_DATAGRAMS);
            let (bundle, rest) = datagrams.split_at(most.min(datagrams.len()));
            match self.send_bundle(bundle).await {
                Ok(()) => datagrams = rest,
                // The driver cannot split bundles, so from now on datagrams go one by one.
                Err(_) if self.state.max_gso_segments() < bundle.len() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    async fn send_bundle(&self, bundle: &[Encrypted]) -> io::Result<()> {
        let datagrams: Vec<_> = bundle.iter().map(|datagram| &datagram.bytes[..]).collect();
        let transmit = Transmit {
            destination: self.address,
            ecn: None,
            contents: &datagrams.concat(),
            segment_size: datagrams.first().map(|datagram| datagram.len()),
            src_ip: None,
        };
        let send = || self.state.try_send((&self.socket).into(), &transmit);
        self.socket.async_io(Interest::WRITABLE, send).await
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
