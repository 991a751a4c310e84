//! This host's interfaces, and the UDP socket of a listener.

use std::convert::Infallible;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::{fmt, io};

use if_addrs::IfAddr;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use super::offload::GroupSocket;

/// The receive buffer to ask for: 30 ms at 1 Gbit/s. The system may grant less.
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;
/// A subnet with a longer prefix has no broadcast address.
const MAX_BROADCAST_PREFIX: u8 = 30;

/// A network interface of this host.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Interface {
    /// Its name, such as `eth0`.
    Name(String),
    /// One of its addresses.
    Ip(IpAddr),
}

/// Why a socket cannot be opened.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum SocketError {
    #[error(
        "{0} is neither a multicast group nor the broadcast address of a subnet of this host; use \
         a group such as 239.255.0.1"
    )]
    Unicast(IpAddr),
    #[error("a broadcast needs a port from 1 to 65535, as in 239.255.0.1:7100")]
    Port,
    #[error("a hop limit of 0 reaches no other host; use 1 or more")]
    Hops,
    #[error("this host has no interface {0} with a usable address; `ip address` lists them")]
    Interface(Interface),
    #[error("cannot list this host's interfaces: {0}; allow this process to use netlink sockets")]
    List(io::Error),
    #[error("cannot send to {0}: {1}; name an interface that is up and reaches the listeners")]
    Send(SocketAddr, io::Error),
    #[error("cannot listen on {0}: {1}; free the port, or have the sender use another address")]
    Listen(SocketAddr, io::Error),
}

impl FromStr for Interface {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(text.parse().map_or_else(|_| Self::Name(text.to_owned()), Self::Ip))
    }
}

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(f),
            Self::Ip(ip) => ip.fmt(f),
        }
    }
}

/// Opens a listener's socket on the interface that has `local_ip`.
pub(super) fn listening(address: SocketAddr, local_ip: IpAddr) -> Result<GroupSocket, SocketError> {
    let host = Host::read()?;
    host.check(address)?;
    let mut index = 0;
    if address.ip().is_multicast() {
        index = host.find(&Interface::Ip(local_ip), address)?.index.unwrap_or(0);
    }
    join(address, index).map_err(|error| SocketError::Listen(address, error))
}

fn join(mut address: SocketAddr, index: u32) -> io::Result<GroupSocket> {
    let socket = open(address)?;
    socket.set_reuse_address(true)?;
    // Some systems refuse a size above their limit. The default buffer only costs repairs.
    let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES);
    match &mut address {
        SocketAddr::V4(group) if group.ip().is_multicast() => {
            socket.join_multicast_v4_n(group.ip(), &InterfaceIndexOrAddress::Index(index))?;
        }
        SocketAddr::V4(_) => {}
        SocketAddr::V6(group) => {
            socket.join_multicast_v6(group.ip(), index)?;
            group.set_scope_id(index);
        }
    }
    // Bound to the group itself, the socket gets nothing else that is sent to this port.
    socket.bind(&address.into())?;
    GroupSocket::new(socket)
}

pub(super) fn open(address: SocketAddr) -> io::Result<Socket> {
    Socket::new(Domain::for_address(address), Type::DGRAM, None)
}

/// The addresses of this host, each with its interface.
pub(super) struct Host(Vec<if_addrs::Interface>);

impl Host {
    pub(super) fn read() -> Result<Self, SocketError> {
        if_addrs::get_if_addrs().map(Self).map_err(SocketError::List)
    }

    pub(super) fn check(&self, address: SocketAddr) -> Result<(), SocketError> {
        let broadcast = matches!(address.ip(), IpAddr::V4(ip) if self.is_broadcast(ip));
        if !broadcast && !address.ip().is_multicast() {
            return Err(SocketError::Unicast(address.ip()));
        }
        if address.port() == 0 {
            return Err(SocketError::Port);
        }
        Ok(())
    }

    fn is_broadcast(&self, ip: Ipv4Addr) -> bool {
        let ends_subnet = |entry: &if_addrs::Interface| match &entry.addr {
            IfAddr::V4(own) => own.prefixlen <= MAX_BROADCAST_PREFIX && ip == own.ip | !own.netmask,
            IfAddr::V6(_) => false,
        };
        ip.is_broadcast() || self.0.iter().any(ends_subnet)
    }

    /// Finds an address of the wanted interface that is of the same family as `target`.
    pub(super) fn find(
        &self,
        wanted: &Interface,
        target: SocketAddr,
    ) -> Result<&if_addrs::Interface, SocketError> {
        let named = self.0.iter().find(|entry| match wanted {
            Interface::Name(name) => entry.name == *name,
            Interface::Ip(ip) => entry.ip() == ip.to_canonical(),
        });
        let siblings = self.0.iter().filter(|entry| named.is_some_and(|it| it.name == entry.name));
        let mut candidates = named.into_iter().chain(siblings);
        let found = candidates.find(|entry| entry.ip().is_ipv4() == target.is_ipv4());
        found.ok_or_else(|| SocketError::Interface(wanted.clone()))
    }
}
