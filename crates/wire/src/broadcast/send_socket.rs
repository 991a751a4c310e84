//! The UDP socket of a broadcaster.

use std::io;
use std::net::{IpAddr, SocketAddr};

use quinn_udp::Transmit;
use socket2::Socket;
use tokio::io::Interest;

use super::offload::{BUNDLE_BYTES, GroupSocket};
use super::protocol::{Encrypted, MAX_DATAGRAM_BYTES, Rate};
use super::socket::{Host, Interface, SocketError, open};

/// How many datagrams fit in one call beside its headers.
const BUNDLE_DATAGRAMS: usize = BUNDLE_BYTES / MAX_DATAGRAM_BYTES - 1;

/// Where and how fast a broadcaster sends.
#[derive(Debug, Clone)]
pub struct BroadcastSettings {
    /// A multicast group, or the broadcast address of one of this host's subnets.
    pub address: SocketAddr,
    /// Where datagrams leave. Without it, the routing table decides.
    pub interface: Option<Interface>,
    /// The rate of all transfers together. Without it, one is found.
    pub rate: Option<Rate>,
    /// The hop limit. With 1, no router passes a datagram on.
    pub hops: u8,
}

/// A socket, and the group or broadcast address that it sends to.
pub(super) struct SendSocket {
    group: GroupSocket,
    address: SocketAddr,
}

impl BroadcastSettings {
    /// Sends to `address` on the local network only, and finds the rate.
    pub fn new(address: SocketAddr) -> Self {
        Self { address, interface: None, rate: None, hops: 1 }
    }
}

impl SendSocket {
    /// Sends datagrams that are all of one length.
    pub(super) async fn send(&self, mut datagrams: &[Encrypted]) -> io::Result<()> {
        while !datagrams.is_empty() {
            let most = self.group.state.max_gso_segments().clamp(1, BUNDLE_DATAGRAMS);
            let (bundle, rest) = datagrams.split_at(most.min(datagrams.len()));
            match self.send_bundle(bundle).await {
                Ok(()) => datagrams = rest,
                // The driver cannot split bundles, so from now on datagrams go one by one.
                Err(_) if self.group.state.max_gso_segments() < bundle.len() => {}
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
        let send = || self.group.state.try_send((&self.group.socket).into(), &transmit);
        self.group.socket.async_io(Interest::WRITABLE, send).await
    }
}

/// Opens a broadcaster's socket.
pub(super) fn sending(settings: &BroadcastSettings) -> Result<SendSocket, SocketError> {
    let address = settings.address;
    let host = Host::read()?;
    host.check(address)?;
    if settings.hops == 0 {
        return Err(SocketError::Hops);
    }
    let exit = settings.interface.as_ref().map(|wanted| host.find(wanted, address)).transpose()?;
    aim(address, exit, settings.hops.into()).map_err(|error| SocketError::Send(address, error))
}

fn aim(
    mut address: SocketAddr,
    exit: Option<&if_addrs::Interface>,
    hops: u32,
) -> io::Result<SendSocket> {
    if let (SocketAddr::V6(group), Some(index)) = (&mut address, exit.and_then(|exit| exit.index)) {
        group.set_scope_id(index);
    }
    // Connecting a spare socket sends nothing, and shows a missing route at once.
    configure(address, exit, hops)?.connect(&address.into())?;
    Ok(SendSocket { group: GroupSocket::new(configure(address, exit, hops)?)?, address })
}

fn configure(
    address: SocketAddr,
    exit: Option<&if_addrs::Interface>,
    hops: u32,
) -> io::Result<Socket> {
    let socket = open(address)?;
    if let SocketAddr::V6(group) = address {
        socket.set_multicast_hops_v6(hops)?;
        socket.set_multicast_if_v6(group.scope_id())?;
    } else {
        socket.set_multicast_ttl_v4(hops)?;
        socket.set_ttl_v4(hops)?;
        socket.set_broadcast(true)?;
        if let Some(IpAddr::V4(source)) = exit.map(if_addrs::Interface::ip) {
            socket.set_multicast_if_v4(&source)?;
            socket.bind(&SocketAddr::from((source, 0)).into())?;
        }
    }
    Ok(socket)
}
