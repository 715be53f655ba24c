//! A connection that has been taken from hyper, which cannot tell that a caller has left while
//! it answers.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf, copy, sink};
use tokio::time::timeout;

pub(super) trait Io: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Io for T {}

/// It is given the connection and what has been read past the request, and writes all the rest.
pub(super) type Takeover = Box<dyn FnOnce(Box<dyn Io>, Bytes) -> BoxFuture<'static, ()> + Send>;

/// To close with input unread resets the connection, and the sender may lose its answer.
pub(super) async fn part(stream: &mut impl Io, last_words: &[u8], patience: Duration) {
    let linger = async {
        stream.write_all(last_words).await?;
        stream.shutdown().await?;
        copy(stream, &mut sink()).await
    };
    let _ = timeout(patience, linger).await;
}

/// A count that wraps, of which only a change matters.
#[derive(Default)]
pub(super) struct Progress(AtomicUsize);

impl Progress {
    pub fn add(&self, count: usize) {
        self.0.fetch_add(count, Relaxed);
    }

    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// Gives up on `work` once a whole `patience` has brought no progress.
    pub async fn watch<T>(&self, patience: Duration, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        loop {
            let before = self.get();
            match timeout(patience, &mut work).await {
                Ok(done) => return Some(done),
                Err(_) if self.get() == before => return None,
                Err(_) => {}
            }
        }
    }
}

/// Hears of the bytes that pass a [`Wire`].
pub(super) trait Meter: Send + Sync {
    /// Answers whether there is memory for them.
    fn read(&self, count: usize) -> bool;

    fn wrote(&self, count: usize);
}

pub(super) struct Wire {
    pub io: Box<dyn Io>,
    pub meter: Arc<dyn Meter>,
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.io).poll_read(cx, buffer))?;
        let fits = self.meter.read(buffer.filled().len() - before);
        Poll::Ready(if fits { Ok(()) } else { Err(io::ErrorKind::OutOfMemory.into()) })
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, bytes).map_ok(|count| {
            self.meter.wrote(count);
            count
        })
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
