//! The way to a listener, as its control connection shows it.

use std::io;
use std::net::SocketAddr;

use socket2::SockRef;
use tokio::net::TcpStream;

/// A datagram's header is this much shorter than the shortest header of a TCP segment.
const HEADER_SAVING: usize = 12;

/// What a broadcast should know of a listener's link. The default knows nothing.
#[derive(Debug, Clone, Copy, Default)]
pub struct ListenerPath {
    /// This host's end of the connection, and then the listener's.
    pub(super) ends: Option<(SocketAddr, SocketAddr)>,
    /// The largest datagram that is sure to fit the links of both.
    pub(super) datagram_bytes: Option<usize>,
}

impl ListenerPath {
    pub(crate) fn of(tcp: &TcpStream) -> io::Result<Self> {
        let segment_bytes = SockRef::from(tcp).tcp_mss().ok();
        Ok(Self {
            ends: Some((tcp.local_addr()?, tcp.peer_addr()?)),
            datagram_bytes: segment_bytes.map(|bytes| bytes as usize + HEADER_SAVING),
        })
    }

    /// The path of the client that has made `request`.
    pub fn of_request<T>(request: &tonic::Request<T>) -> Self {
        request.extensions().get().copied().unwrap_or_default()
    }
}
