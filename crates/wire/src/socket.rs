//! A socket that counts its bytes.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Bytes that crossed one or more sockets.
#[derive(Debug, Default)]
pub struct Counters {
    received: AtomicU64,
    sent: AtomicU64,
}

impl Counters {
    /// Bytes read.
    pub fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    /// Bytes written.
    pub fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }
}

/// Told of each read and write of a [`Watched`] socket.
pub(crate) trait Observer: Unpin {
    fn read(&self, result: Result<usize, &io::Error>);
    fn wrote(&self, _bytes: usize) {}
    /// A write has to wait.
    fn blocked(&self) {}
    /// It comes before each read and write, and can end the connection.
    fn check(&self, _context: &Context<'_>) -> io::Result<()> {
        Ok(())
    }
}

impl Observer for Arc<Counters> {
    fn read(&self, result: Result<usize, &io::Error>) {
        self.received.fetch_add(result.unwrap_or(0) as u64, Relaxed);
    }

    fn wrote(&self, bytes: usize) {
        self.sent.fetch_add(bytes as u64, Relaxed);
    }
}

/// A plain or a TLS socket.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// A socket and its observer.
pub(crate) struct Watched<S, O>(pub(crate) S, pub(crate) O);

impl<S: Io, O: Observer> AsyncRead for Watched<S, O> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.1.check(context)?;
        let before = buffer.filled().len();
        Pin::new(&mut self.0).poll_read(context, buffer).map(|result| {
            self.1.read(result.as_ref().map(|()| buffer.filled().len() - before));
            result
        })
    }
}

impl<S: Io, O: Observer> AsyncWrite for Watched<S, O> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.1.check(context)?;
        let written = Pin::new(&mut self.0).poll_write_vectored(context, slices);
        match written {
            Poll::Ready(Ok(bytes)) => self.1.wrote(bytes),
            Poll::Ready(Err(_)) => {}
            Poll::Pending => self.1.blocked(),
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
