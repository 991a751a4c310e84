//! Connecting to a host that has several addresses, of which some may drop every packet.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

/// The head start that each address has on the next, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);

/// Tries `addresses` side by side, and keeps the first that connects. The others are closed before
/// a byte is sent.
pub(crate) async fn connect(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let mut waiting = by_turns(addresses).into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut failure = None;
    loop {
        attempts.extend(waiting.next().map(TcpStream::connect));
        match timeout(HEAD_START, attempts.next()).await {
            Ok(Some(Ok(stream))) => return Ok(stream),
            Ok(Some(Err(error))) => failure = Some(error),
            Ok(None) => {
                return Err(failure.unwrap_or_else(|| io::Error::other("it has no address")));
            }
            Err(_) => {}
        }
    }
}

/// Lets IPv6 and IPv4 take turns, so that one broken family costs one head start.
fn by_turns(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let mut counts = [0_usize; 2];
    let turn = |address: SocketAddr| {
        let count = &mut counts[usize::from(address.is_ipv6())];
        *count += 1;
        (*count, address)
    };
    let mut turns: Vec<(usize, SocketAddr)> = addresses.into_iter().map(turn).collect();
    turns.sort_by_key(|(turn, _)| *turn);
    turns.into_iter().map(|(_, address)| address).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_take_turns_and_keep_their_order() {
        let list = |text: &str| Vec::from_iter(text.split(' ').map(|word| word.parse().unwrap()));
        assert_eq!(
            by_turns(list("[::1]:1 [::1]:2 [::1]:3 127.0.0.1:4 127.0.0.1:5")),
            list("[::1]:1 127.0.0.1:4 [::1]:2 127.0.0.1:5 [::1]:3")
        );
    }
}
