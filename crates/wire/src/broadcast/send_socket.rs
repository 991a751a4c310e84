//! The UDP socket of a broadcaster.

use std::io;
use std::net::{IpAddr, SocketAddr};

use quinn_udp::Transmit;
use socket2::Socket;
use tokio::io::Interest;

use super::exit::Exit;
use super::host::Interface;
use super::offload::{BUNDLE_BYTES, GroupSocket};
use super::protocol::{Encrypted, MAX_DATAGRAM_BYTES, Rate};
use super::socket::open;

/// The headers of IPv4 and UDP, and those of IPv6 and UDP.
const IPV4_HEADER_BYTES: usize = 28;
const IPV6_HEADER_BYTES: usize = 48;
/// How many datagrams fit in one call beside its headers.
const BUNDLE_DATAGRAMS: usize = BUNDLE_BYTES / MAX_DATAGRAM_BYTES - 1;

/// Where and how fast a broadcaster sends.
#[derive(Debug, Clone)]
pub struct BroadcastSettings {
    /// A multicast group, or the broadcast address of one of this host's subnets.
    pub address: SocketAddr,
    /// Where datagrams leave. Without it, they go where the listeners have connected from.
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
    /// The largest datagram that its link carries.
    pub(super) datagram_bytes: usize,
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

/// Opens a socket that sends to `address` by `exit`. Without that, the routing table decides.
pub(super) fn sending(
    mut address: SocketAddr,
    exit: Option<&Exit>,
    hops: u32,
) -> io::Result<SendSocket> {
    if let (SocketAddr::V6(group), Some(index)) = (&mut address, exit.and_then(|exit| exit.index)) {
        group.set_scope_id(index);
    }
    // Connecting a spare socket sends nothing, and shows a missing route and the link's MTU at once.
    let spare = configure(address, exit, hops)?;
    spare.connect(&address.into())?;
    let headers = if address.is_ipv4() { IPV4_HEADER_BYTES } else { IPV6_HEADER_BYTES };
    let datagram_bytes =
        system::mtu(&spare, address).map_or(MAX_DATAGRAM_BYTES, |mtu| mtu.saturating_sub(headers));
    Ok(SendSocket {
        group: GroupSocket::new(configure(address, exit, hops)?)?,
        address,
        datagram_bytes,
    })
}

fn configure(address: SocketAddr, exit: Option<&Exit>, hops: u32) -> io::Result<Socket> {
    let socket = open(address)?;
    if let SocketAddr::V6(group) = address {
        socket.set_multicast_hops_v6(hops)?;
        socket.set_multicast_if_v6(group.scope_id())?;
    } else {
        socket.set_multicast_ttl_v4(hops)?;
        socket.set_ttl_v4(hops)?;
        socket.set_broadcast(true)?;
        if let Some(IpAddr::V4(source)) = exit.map(Exit::ip) {
            socket.set_multicast_if_v4(&source)?;
            system::keep_to(&socket, exit.and_then(|exit| exit.index));
            socket.bind(&SocketAddr::from((source, 0)).into())?;
        }
    }
    Ok(socket)
}

#[cfg(target_os = "linux")]
mod system {
    use std::net::SocketAddr;
    use std::num::NonZeroU32;

    use rustix::net::sockopt::{ip_mtu, ipv6_mtu};
    use socket2::Socket;

    pub(super) fn mtu(connected: &Socket, address: SocketAddr) -> Option<usize> {
        let mtu = if address.is_ipv4() { ip_mtu(connected) } else { ipv6_mtu(connected) };
        mtu.ok().map(|mtu| mtu as usize)
    }

    /// Before Linux 5.7 this takes a privilege. Without it, the source address picks the interface.
    pub(super) fn keep_to(socket: &Socket, index: Option<u32>) {
        let _ = socket.bind_device_by_index_v4(index.and_then(NonZeroU32::new));
    }
}

/// Elsewhere the listeners' paths give the size, and the source address the interface.
#[cfg(not(target_os = "linux"))]
mod system {
    pub(super) fn mtu(_: &socket2::Socket, _: std::net::SocketAddr) -> Option<usize> {
        None
    }

    pub(super) fn keep_to(_: &socket2::Socket, _: Option<u32>) {}
}
