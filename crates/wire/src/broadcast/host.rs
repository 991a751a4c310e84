//! This host's interfaces. Two of them may have the same address, so they are told apart by their indices.

use std::convert::Infallible;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::{fmt, io};

use if_addrs::IfAddr;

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
    #[error(
        "several interfaces of this host have the address {0}; name the one that reaches the listeners"
    )]
    Ambiguous(IpAddr),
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

/// The addresses of this host, each with its interface.
pub(super) struct Host(pub(super) Vec<if_addrs::Interface>);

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

    /// The interfaces that have the address `local`, within its scope if it has one.
    pub(super) fn having(&self, local: SocketAddr) -> impl Iterator<Item = &if_addrs::Interface> {
        let scope = match local {
            SocketAddr::V6(local) => Some(local.scope_id()).filter(|&scope| scope > 0),
            SocketAddr::V4(_) => None,
        };
        // Loopback has its whole subnet.
        let has =
            move |own: IpAddr, ip: IpAddr| own == ip || (own.is_loopback() && ip.is_loopback());
        self.0.iter().filter(move |entry| {
            has(entry.ip(), local.ip().to_canonical())
                && scope.is_none_or(|scope| entry.index == Some(scope))
        })
    }
}
