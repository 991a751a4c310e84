//! Connecting to a host that has several addresses, of which some may be stale or drop every packet.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

/// The head start that each address has on the next, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);

/// How often a name is resolved and tried again, while its first addresses have not answered.
const RETRY_PERIOD: Duration = Duration::from_secs(2);
/// The system probes a connection that is idle for this long. A server pings sooner, so one that is well needs no
/// probes, which would be most of what a stopped clock costs. A call that waits has its own timeout.
const IDLE_TIME: Duration = Duration::from_secs(75);
/// It then probes this often, and ends the connection if so many probes go unanswered.
const PROBE_PERIOD: Duration = Duration::from_secs(5);
const PROBES: u32 = 3;

/// Connects to what `resolve` gives. The first try goes on beside the later ones, since the way may just
/// be long.
pub(crate) async fn connect<F>(resolve: impl Fn() -> F) -> io::Result<TcpStream>
where
    F: Future<Output = io::Result<Vec<SocketAddr>>>,
{
    let attempt = || async { connect_to_any(resolve().await?).await };
    let later = async {
        let mut pause = sleep(RETRY_PERIOD);
        loop {
            pause.await;
            pause = sleep(RETRY_PERIOD);
            if let Ok(Ok(stream)) = timeout(RETRY_PERIOD, attempt()).await {
                return stream;
            }
        }
    };
    tokio::select! {
        biased;
        first = attempt() => first,
        stream = later => Ok(stream),
    }
}

/// Sends without delay, and has the system probe the connection when it is idle.
///
/// Those probes follow only from the packets that the peer has seen. A client's HTTP/2 pings would follow
/// from when it last took an answer, and their replies would queue behind a slow one.
pub(crate) fn prepare(stream: &TcpStream) -> io::Result<()> {
    let probes =
        TcpKeepalive::new().with_time(IDLE_TIME).with_interval(PROBE_PERIOD).with_retries(PROBES);
    SockRef::from(stream).set_tcp_keepalive(&probes)?;
    stream.set_nodelay(true)
}

/// Tries `addresses` side by side, and keeps the first that connects. The others are closed before
/// a byte is sent.
async fn connect_to_any(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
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
    use std::sync::Mutex;

    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    /// Linux drops what comes to a port whose backlog is full, as a host that has gone does.
    #[cfg(target_os = "linux")]
    #[tokio::test]
    async fn a_name_that_was_stale_is_resolved_again_and_the_connection_is_probed() {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let old = socket.listen(0).unwrap();
        let _backlog = TcpStream::connect(old.local_addr().unwrap()).await.unwrap();
        let new = TcpListener::bind("127.0.0.1:0").await.unwrap();

        let record = Mutex::new(old.local_addr().unwrap());
        let resolve = || async {
            Ok(vec![std::mem::replace(&mut *record.lock().unwrap(), new.local_addr()?)])
        };
        let stream = timeout(30 * RETRY_PERIOD, connect(resolve)).await.unwrap().unwrap();
        assert_eq!(stream.peer_addr().unwrap(), new.local_addr().unwrap());

        prepare(&stream).unwrap();
        let socket = SockRef::from(&stream);
        assert!(socket.keepalive().unwrap());
        assert_eq!(socket.tcp_keepalive_time().unwrap(), IDLE_TIME);
    }

    #[test]
    fn families_take_turns_and_keep_their_order() {
        let list = |text: &str| Vec::from_iter(text.split(' ').map(|word| word.parse().unwrap()));
        assert_eq!(
            by_turns(list("[::1]:1 [::1]:2 [::1]:3 127.0.0.1:4 127.0.0.1:5")),
            list("[::1]:1 127.0.0.1:4 [::1]:2 127.0.0.1:5 [::1]:3")
        );
    }
}
