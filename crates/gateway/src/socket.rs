//! A connection that is cut if its reader stands still while it is in the way.
//!
//! A reader's own buffers hide its progress: they take a lot at once, and then nothing until much of that
//! has been read. So it stands still only once even a slow reader would have read all that it was sent.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep_until};

/// The rate of the slowest reader that is allowed for.
const SLOWEST_BYTES_PER_SECOND: f64 = 16_000.0;
/// The most time that a reader gets for what it has been sent.
const LONGEST_READING: Duration = Duration::from_secs(60);

/// `F` says why the connection is in the way, if it is.
pub(crate) struct Socket<S, F> {
    stream: S,
    in_the_way: F,
    timeout: Duration,
    /// When the slowest reader would have read all that has been written.
    read_by: Instant,
    /// It runs while a write is blocked.
    timer: Option<Pin<Box<Sleep>>>,
}

/// Makes `stream` send at once, and keep little that it has not sent. The kernel would otherwise hold
/// megabytes, and take no more until a third of them had been read.
pub(crate) fn tune(stream: &TcpStream) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        const UNSENT_BYTES: u32 = 32 << 10;
        // Without it, a reader that stands still only gets more time.
        let _ = socket2::SockRef::from(stream).set_tcp_notsent_lowat(UNSENT_BYTES);
    }
    stream.set_nodelay(true)
}

impl<S, F> Socket<S, F> {
    pub(crate) fn new(stream: S, timeout: Duration, in_the_way: F) -> Self {
        Self { stream, in_the_way, timeout, read_by: Instant::now(), timer: None }
    }

    fn note_written(&mut self, bytes: usize) {
        let now = Instant::now();
        let reading = Duration::from_secs_f64(bytes as f64 / SLOWEST_BYTES_PER_SECOND);
        self.read_by = (self.read_by.max(now) + reading).min(now + LONGEST_READING);
        self.timer = None;
    }
}

impl<S: AsyncWrite + Unpin, F: Fn() -> Option<&'static str> + Unpin> AsyncWrite for Socket<S, F> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if let Poll::Ready(written) = Pin::new(&mut self.stream).poll_write(context, bytes)? {
            self.note_written(written);
            return Poll::Ready(Ok(written));
        }
        loop {
            let deadline = self.read_by.max(Instant::now() + self.timeout);
            let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
            ready!(timer.as_mut().poll(context));
            if let Some(reason) = (self.in_the_way)() {
                tracing::warn!("cut off a reader that stood still while {reason}");
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            self.timer = None;
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl<S: AsyncRead + Unpin, F: Unpin> AsyncRead for Socket<S, F> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
    use tokio::time::sleep;

    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(10);

    #[tokio::test(start_paused = true)]
    async fn a_slow_reader_behind_large_buffers_is_not_cut_off_until_it_stops() {
        const BUFFER_BYTES: usize = 400_000;
        const STEPS: u32 = 8;
        let step = Duration::from_secs_f64(BUFFER_BYTES as f64 / SLOWEST_BYTES_PER_SECOND);
        let (near, mut far) = duplex(BUFFER_BYTES);
        let mut socket = Socket::new(near, TIMEOUT, || Some("others waited"));
        let started = Instant::now();
        let reading = async {
            for _ in 0..STEPS {
                sleep(step - Duration::from_millis(10)).await;
                far.read_exact(&mut vec![0; BUFFER_BYTES]).await.expect("it is not cut");
            }
        };
        let writing = async {
            let written = socket.write_all(&vec![0; 20 * BUFFER_BYTES]).await;
            drop(socket);
            written
        };
        assert!(tokio::join!(reading, writing).1.is_err());
        assert_eq!(started.elapsed().as_secs(), (step * (STEPS + 1)).as_secs());
    }

    #[tokio::test(start_paused = true)]
    async fn a_reader_gets_at_least_the_timeout_and_at_most_the_longest_reading() {
        for (buffer_bytes, time) in [(1000, TIMEOUT), (4 << 20, LONGEST_READING)] {
            let (near, _far) = duplex(buffer_bytes);
            let mut socket = Socket::new(near, TIMEOUT, || Some("others waited"));
            let started = Instant::now();
            assert!(socket.write_all(&vec![0; 2 * buffer_bytes]).await.is_err());
            assert_eq!(started.elapsed(), time);
        }
    }
}
