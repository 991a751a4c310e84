//! The UDP socket of a listener.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};

use super::host::{Host, Interface, SocketError};
use super::offload::GroupSocket;
use super::protocol::Fallback;

/// The receive buffer to ask for: 30 ms at 1 Gbit/s. The system may grant less.
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;

/// Opens a listener's socket on each interface that has the address `local`.
pub(super) fn listening(
    address: SocketAddr,
    local: SocketAddr,
) -> Result<GroupSocket, SocketError> {
    let host = Host::read()?;
    host.check(address)?;
    let mut indices: Vec<u32> = host.having(local).map(|entry| entry.index.unwrap_or(0)).collect();
    indices.sort_unstable();
    indices.dedup();
    if indices.is_empty() && address.ip().is_multicast() {
        return Err(SocketError::Interface(Interface::Ip(local.ip())));
    }
    join(address, &indices).map_err(|error| SocketError::Listen(address, error))
}

/// Puts losses down to the receive buffer, if the system has granted `socket` less than it asked for.
pub(super) fn explain(fallback: Fallback, socket: &GroupSocket) -> Fallback {
    match (fallback, SockRef::from(&socket.socket).recv_buffer_size()) {
        (Fallback::Lossy, Ok(bytes)) if bytes < RECEIVE_BUFFER_BYTES => Fallback::Socket(format!(
            "too many datagrams were lost, and this host limits a socket's receive buffer; raise that with \
             `sysctl net.core.rmem_max={RECEIVE_BUFFER_BYTES}`, or lower the broadcast rate"
        )),
        (other, _) => other,
    }
}

pub(super) fn open(address: SocketAddr) -> io::Result<Socket> {
    Socket::new(Domain::for_address(address), Type::DGRAM, None)
}

fn join(mut address: SocketAddr, indices: &[u32]) -> io::Result<GroupSocket> {
    let socket = open(address)?;
    socket.set_reuse_address(true)?;
    // Some systems refuse a size above their limit.
    let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES);
    for &index in indices {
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
    }
    // Bound to the group itself, the socket gets nothing else that is sent to this port.
    socket.bind(&address.into())?;
    GroupSocket::new(socket)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn losses_with_the_stock_receive_buffer_name_the_setting() {
        let socket = join("127.0.0.1:0".parse().unwrap(), &[]).unwrap();
        SockRef::from(&socket.socket).set_recv_buffer_size(212_992).unwrap();
        assert!(explain(Fallback::Lossy, &socket).to_string().contains("rmem_max=4194304"));
        assert_eq!(explain(Fallback::Deaf, &socket), Fallback::Deaf);
    }
}
